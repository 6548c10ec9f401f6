//! The HTTP side: metrics, probes and the console's page for anyone, and `/admin/` for administrators.

mod api;
mod console;
mod keeper;
mod login;
mod open;
mod openapi;
mod peers;
mod request;
mod server;
mod token;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use housegate_actors::Node;
use prometheus::Registry;

pub(crate) use self::keeper::Keeper;
use self::request::Problem;
pub(crate) use self::server::HttpServer;
use self::token::Guard;
pub(crate) use self::token::default_token_path;
use crate::Gateway;

/// What the routes work on.
#[derive(Clone)]
struct Admin {
    gateway: Gateway,
    node: Arc<Node>,
    keeper: Arc<Keeper>,
    registry: Registry,
}

/// Starts serving peers, and the listeners that there are. `/admin/` is on `admin` if given, else on `metrics`.
pub(crate) fn serve(
    gateway: &Gateway,
    node: &Arc<Node>,
    keeper: Arc<Keeper>,
    registry: Registry,
    metrics: Option<&TcpListener>,
    admin: Option<&TcpListener>,
) -> io::Result<HttpServer> {
    let state = Admin { gateway: gateway.clone(), node: Arc::clone(node), keeper, registry };
    let (api, open) = (api::router(&state), open::router(&state));
    let mut server = HttpServer::default();
    server.run_until_stopped(peers::answer_calls(node.admin_calls(), api.clone()));
    server.run_until_stopped(Arc::clone(&state.keeper).follow());

    let Some(admin_listener) = admin.or(metrics) else { return Ok(server) };
    let guard = Guard::new(&state, admin_listener.local_addr()?);
    let all = open.clone().merge(console::routes()).nest_service("/admin", guard.protect(api));
    server.serve(admin_listener, all)?;
    if let (Some(metrics), Some(admin)) = (metrics, admin) {
        let elsewhere = any(async || refusal(StatusCode::NOT_FOUND, "the admin API is on admin.listen"));
        let elsewhere = Router::new().fallback(elsewhere);
        server.serve(
            metrics,
            open.nest_service("/admin", elsewhere.clone()).nest_service("/console", elsewhere),
        )?;
        tracing::info!(addr = %admin.local_addr()?, "admin API listening");
    }
    if let Some(metrics) = metrics {
        tracing::info!(addr = %metrics.local_addr()?, "metrics listening");
    }
    Ok(server)
}

fn refusal(status: StatusCode, message: &str) -> Response {
    Problem::new(status, message).into_response()
}
