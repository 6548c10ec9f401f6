//! Which addresses, host names and web pages may use the endpoint.

use std::net::IpAddr;

use axum::response::{IntoResponse, Response};
use housegate_actors::settings::{HttpUrl, Network};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_REQUEST_HEADERS, HOST, ORIGIN, VARY,
};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, StatusCode};

use crate::Config;
use crate::mcp::settings::McpSettings;

/// Gives the origin of a request that may go on, if it has one.
pub(super) fn check(config: &Config, address: IpAddr, head: &Parts) -> Result<Option<HeaderValue>, String> {
    let settings = &config.mcp;
    if !config.allowed_networks.is_empty() && !Network::any_contains(&config.allowed_networks, address) {
        return Err(format!("{address} is not in allowed_networks"));
    }
    if !authority(head).is_some_and(|authority| is_our_host(settings, authority.host())) {
        return Err("the Host header is not in mcp.allowed_hosts".to_owned());
    }
    let Some(origin) = head.headers.get(ORIGIN) else { return Ok(None) };
    let given = origin.to_str().ok().and_then(|origin| origin.to_ascii_lowercase().parse::<HttpUrl>().ok());
    let mut allowed = settings.allowed_origins.iter().chain(&settings.public_url);
    match given {
        Some(given) if allowed.any(|it| it.to_ascii_lowercase().parse().as_ref() == Ok(&given)) => {
            Ok(Some(origin.clone()))
        }
        _ => Err("the Origin header is not in mcp.allowed_origins".to_owned()),
    }
}

pub(super) fn authority(head: &Parts) -> Option<Authority> {
    let authority = Authority::try_from(head.headers.get(HOST)?.as_bytes()).ok()?;
    (!authority.as_str().contains('@')).then_some(authority)
}

/// DNS rebinding needs a name that an outsider controls, so any IP address will do.
fn is_our_host(settings: &McpSettings, host: &str) -> bool {
    let is_named = |name: &str| name == "*" || name.eq_ignore_ascii_case(host);
    let public = || settings.public_url.as_ref()?.parse::<HttpUrl>().ok();
    host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || is_named("localhost")
        || settings.allowed_hosts.iter().any(|name| is_named(name))
        || settings.listen.as_ref().is_some_and(|listen| is_named(&listen.host))
        || public().is_some_and(|url| is_named(&url.address.host))
}

/// Lets the page at an allowed origin read the response.
pub(super) fn share_with(origin: Option<HeaderValue>, mut response: Response) -> Response {
    if let Some(origin) = origin {
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("WWW-Authenticate"));
        headers.insert(VARY, HeaderValue::from_static("Origin"));
    }
    response
}

pub(super) fn preflight(head: &Parts) -> Response {
    let asked = head.headers.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    let headers = asked.map(|asked| [(ACCESS_CONTROL_ALLOW_HEADERS, asked)]);
    (StatusCode::NO_CONTENT, [(ACCESS_CONTROL_ALLOW_METHODS, "GET, POST")], headers, ()).into_response()
}
