//! The routes that need no token: `/metrics`, `/livez`, `/readyz` and `/health`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Json, Response};
use axum::routing::get;
use housegate_actors::{Node, Phase};
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use serde_json::json;

pub(super) fn routes(node: Arc<Node>, registry: Registry) -> Router {
    Router::new()
        .route("/livez", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/health", get(health))
        // The Go proxy serves metrics on every path, and scrape configs rely on that.
        .fallback(get(async move |State(node): State<Arc<Node>>| metrics(&node, &registry)))
        .with_state(node)
}

async fn readiness(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    match node.phase() {
        Phase::Ready => (StatusCode::OK, "ready\n"),
        Phase::Starting => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        Phase::Leaving | Phase::Draining => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
    }
}

/// Always 200: a gateway whose ClickHouse or Redis is down still serves what it can, and says what ails it.
async fn health(State(node): State<Arc<Node>>) -> Json<serde_json::Value> {
    let (replicas, network_state) = (node.replicas(), node.network_state());
    let is_degraded = replicas.iter().any(|replica| !replica.healthy)
        || network_state.as_ref().is_some_and(|state| !state.loaded || state.error.is_some());
    let status = match node.phase() {
        Phase::Starting => "starting",
        Phase::Ready if is_degraded => "degraded",
        Phase::Ready => "ok",
        Phase::Leaving | Phase::Draining => "draining",
    };
    Json(json!({ "status": status, "node": node.id(), "replicas": replicas, "network_state": network_state }))
}

fn metrics(node: &Node, registry: &Registry) -> Response {
    node.refresh_gauges();
    match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(text) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        Err(error) => super::refusal(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}
