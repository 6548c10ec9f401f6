//! The routes that need no token: `/metrics`, `/livez`, `/readyz` and `/health`.

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Json, Response};
use axum::routing::get;
use housegate_actors::{Node, Phase};
use prometheus::{TEXT_FORMAT, TextEncoder};
use serde_json::json;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Admin;

pub(super) fn routes() -> OpenApiRouter<Admin> {
    OpenApiRouter::new()
        .routes(routes!(liveness))
        .routes(routes!(readiness))
        .routes(routes!(health))
        .routes(routes!(metrics))
}

pub(super) fn router(admin: &Admin) -> Router {
    // The Go proxy serves metrics on every path, and scrape configs rely on that.
    Router::from(routes()).fallback(get(metrics)).with_state(admin.clone())
}

/// `starting`, `ready` or `draining`.
pub(super) fn state_of(node: &Node) -> &'static str {
    match node.phase() {
        _ if node.is_draining() => "draining",
        Phase::Starting => "starting",
        _ => "ready",
    }
}

/// Whether the process answers
#[utoipa::path(get, path = "/livez", tag = "probes", responses((status = OK, body = String)))]
async fn liveness() -> &'static str {
    "ok\n"
}

/// Whether to send the node new sessions
#[utoipa::path(get, path = "/readyz", tag = "probes", responses(
    (status = OK, body = String),
    (status = SERVICE_UNAVAILABLE, body = String, description = "It is starting or draining"),
))]
async fn readiness(State(admin): State<Admin>) -> (StatusCode, String) {
    let state = state_of(&admin.node);
    (if state == "ready" { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, format!("{state}\n"))
}

/// What ails the node
///
/// Always 200: a gateway whose ClickHouse or Redis is down still serves what it can.
#[utoipa::path(get, path = "/health", tag = "probes", responses((status = OK, body = Object)))]
async fn health(State(Admin { node, .. }): State<Admin>) -> Json<serde_json::Value> {
    let (replicas, network_state) = (node.replicas(), node.network_state());
    let is_degraded = replicas.iter().any(|replica| !replica.healthy)
        || network_state.as_ref().is_some_and(|state| !state.loaded || state.error.is_some());
    let status = match state_of(&node) {
        "ready" if is_degraded => "degraded",
        "ready" => "ok",
        state => state,
    };
    Json(json!({ "status": status, "node": node.id(), "replicas": replicas, "network_state": network_state }))
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "probes", responses((status = OK, body = String)))]
async fn metrics(State(Admin { node, registry, .. }): State<Admin>) -> Response {
    node.refresh_gauges();
    match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(text) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => super::refusal(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}
