//! The web console's files. They hold no data, so they need no token; the page asks for one.

use axum::Router;
use axum::http::header;
use axum::response::Redirect;
use axum::routing::get;

/// Nothing inline, nothing from elsewhere, and no way for a script to turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 10] = [
    ("", "text/html; charset=utf-8", include_str!("console/index.html")),
    ("style.css", "text/css; charset=utf-8", include_str!("console/style.css")),
    ("icon.svg", "image/svg+xml", include_str!("console/icon.svg")),
    ("main.js", SCRIPT, include_str!("console/main.js")),
    ("api.js", SCRIPT, include_str!("console/api.js")),
    ("dom.js", SCRIPT, include_str!("console/dom.js")),
    ("format.js", SCRIPT, include_str!("console/format.js")),
    ("charts.js", SCRIPT, include_str!("console/charts.js")),
    ("map.js", SCRIPT, include_str!("console/map.js")),
    ("tables.js", SCRIPT, include_str!("console/tables.js")),
];

pub(super) fn routes() -> Router {
    // Relative, as are the page's own links, so that it works under a reverse proxy's prefix.
    let mut routes = Router::new().route("/console", get(async || Redirect::temporary("console/")));
    for (name, content_type, content) in FILES {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        routes = routes.route(&format!("/console/{name}"), get(async move || (headers, content)));
    }
    routes
}
