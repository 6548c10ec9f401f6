//! The HTTP side: metrics and probes for anyone, and `/admin/` for whoever has the token.

mod api;
mod open;
mod server;
mod token;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Json, Response};
use axum::routing::any;
use housegate_actors::Node;
use prometheus::Registry;
use serde_json::json;

pub(crate) use self::server::HttpServer;
use self::token::Guard;
use crate::Config;

/// Starts serving on the listeners that there are. `/admin/` is on `admin` if given, else on `metrics`.
pub(crate) fn serve(
    config: &Config,
    node: &Arc<Node>,
    registry: Registry,
    metrics: Option<&TcpListener>,
    admin: Option<&TcpListener>,
) -> io::Result<HttpServer> {
    let mut server = HttpServer::default();
    let Some(admin_listener) = admin.or(metrics) else { return Ok(server) };
    let guard = Guard::new(&config.admin, admin_listener.local_addr()?);
    let open = open::routes(Arc::clone(node), registry);
    server.serve(
        admin_listener,
        open.clone().nest_service("/admin", guard.protect(api::routes(Arc::clone(node)))),
    )?;
    if let (Some(metrics), Some(admin)) = (metrics, admin) {
        let elsewhere = any(async || refusal(StatusCode::NOT_FOUND, "the admin API is on admin.listen"));
        server.serve(metrics, open.nest_service("/admin", Router::new().fallback(elsewhere)))?;
        tracing::info!(addr = %admin.local_addr()?, "admin API listening");
    }
    if let Some(metrics) = metrics {
        tracing::info!(addr = %metrics.local_addr()?, "metrics listening");
    }
    Ok(server)
}

fn refusal(status: StatusCode, message: &str) -> Response {
    (status, Json(json!({ "error": message }))).into_response()
}
