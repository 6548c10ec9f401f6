//! The routes under `/admin/`.
//!
//! Lists that span the cluster hold peers' entries as plain JSON, so a newer node's fields pass an older one.

mod cluster;
mod clusters;
mod explain;
mod node;
mod placement;
mod pools;
mod queries;
mod sessions;
mod status;
mod tuples;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{from_fn, from_fn_with_state, map_response};
use axum::response::Response;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Admin, openapi, peers, refusal};

pub(super) fn routes() -> OpenApiRouter<Admin> {
    let routes = OpenApiRouter::new()
        .routes(routes!(sessions::sessions))
        .routes(routes!(sessions::cancel))
        .routes(routes!(sessions::close))
        .routes(routes!(queries::queries))
        .routes(routes!(queries::traffic))
        .routes(routes!(cluster::cluster))
        .routes(routes!(status::status))
        .routes(routes!(placement::placement))
        .routes(routes!(pools::pools))
        .routes(routes!(pools::pause))
        .routes(routes!(pools::resume))
        .routes(routes!(pools::disable))
        .routes(routes!(pools::enable))
        .routes(routes!(explain::explain))
        .routes(routes!(tuples::tuples, tuples::change))
        .routes(routes!(clusters::clusters))
        .routes(routes!(clusters::change_cluster, clusters::patch_cluster))
        .routes(routes!(clusters::reset_cluster))
        .routes(routes!(clusters::cluster_changes))
        .routes(routes!(clusters::fetch_cluster_changes))
        .routes(routes!(node::drain))
        .routes(routes!(node::undrain))
        .routes(routes!(node::reload))
        .routes(routes!(node::config))
        .routes(routes!(node::supervision))
        .routes(routes!(openapi::openapi));
    #[cfg(feature = "crash-actors")]
    let routes = routes.routes(routes!(node::crash));
    routes
}

pub(super) fn router(admin: &Admin) -> Router {
    let unknown = async |State(admin): State<Admin>| {
        refusal(StatusCode::NOT_FOUND, &format!("no such admin route on node {}", admin.node.id()))
    };
    let other_method =
        async || refusal(StatusCode::METHOD_NOT_ALLOWED, "a change takes POST, and a look GET");
    let routes = Router::from(routes()).fallback(unknown).method_not_allowed_fallback(other_method);
    // An outer router, since `follow_node` changes the request before it is routed.
    Router::new()
        .fallback_service(routes.with_state(admin.clone()))
        .layer(from_fn_with_state(admin.clone(), peers::follow_node))
        .layer(from_fn(peers::log_changes))
        .layer(map_response(keep_private))
}

async fn keep_private(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
