//! Protected resource metadata (RFC 9728): tells a client where to get a token.

use axum::response::{IntoResponse, Json, Response};
use http::StatusCode;
use http::request::Parts;
use serde_json::json;

use super::{ENDPOINT, guard, refusal};
use crate::Config;

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

/// The path of the resource whose metadata `path` asks for. Clients put the suffix before it or after it.
pub(super) fn resource_of(path: &str) -> Option<&str> {
    path.strip_prefix(WELL_KNOWN).or_else(|| path.strip_suffix(WELL_KNOWN))
}

/// Where the metadata is for the endpoint that a request went to.
pub(super) fn url(config: &Config, head: &Parts) -> String {
    format!("{}{WELL_KNOWN}{}", base(config, head), head.uri.path().trim_end_matches('/'))
}

pub(super) fn document(config: &Config, head: &Parts, resource: &str) -> Response {
    let settings = &config.mcp;
    let mut servers: Vec<_> = settings.authorization_servers.iter().map(String::as_str).collect();
    if servers.is_empty() {
        servers.extend(config.oidc_issuer());
    }
    if servers.is_empty() {
        return refusal(StatusCode::NOT_FOUND, "not_found", "no authorization server is configured");
    }
    let resource = if resource.is_empty() && settings.routing().is_none() { ENDPOINT } else { resource };
    let mut document = json!({
        "resource": format!("{}{resource}", base(config, head)),
        "authorization_servers": servers,
        "bearer_methods_supported": ["header"],
    });
    if !settings.scopes.is_empty() {
        document["scopes_supported"] = json!(settings.scopes);
    }
    Json(document).into_response()
}

fn base(config: &Config, head: &Parts) -> String {
    if let Some(url) = &config.mcp.public_url {
        return url.trim().trim_end_matches('/').to_owned();
    }
    let scheme = if config.tls.is_some() { "https" } else { "http" };
    format!(
        "{scheme}://{}",
        guard::authority(head).as_ref().map_or("localhost", |authority| authority.as_str())
    )
}
