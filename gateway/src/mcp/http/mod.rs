//! Stateless Streamable HTTP on `mcp.listen`.
//!
//! A request is checked in this order: its address, Host and Origin; its path; its credentials; its size. Only
//! then does rmcp see it.

mod credentials;
mod guard;
mod messages;
mod metadata;
mod server;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::SystemTime;

use axum::response::{IntoResponse, Json, Response};
use housegate_actors::{ToolClient, forwarded_client};
use http::header::RETRY_AFTER;
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use serde_json::json;

pub(crate) use self::server::McpServer;
use super::{Agent, Mcp, Setup};

const ENDPOINT: &str = "/mcp";

async fn answer(mcp: &Arc<Mcp>, mut client: ToolClient, request: Request<Incoming>) -> Response {
    let (head, body) = request.into_parts();
    let setup = mcp.setup();
    let lists = head.headers.get_all("x-forwarded-for").iter().map(HeaderValue::as_bytes);
    client.address.set_ip(forwarded_client(lists, client.address.ip(), &setup.config.http.trusted_networks));
    let response = match guard::check(&setup.config, client.address.ip(), &head) {
        _ if client.lacks_tls => refusal(
            StatusCode::BAD_REQUEST,
            "invalid_request",
            "this port speaks TLS only; connect with https",
        ),
        Ok(origin) => guard::share_with(origin, route(mcp, setup, client, head, body).await),
        Err(problem) => refusal(StatusCode::FORBIDDEN, "forbidden", &problem),
    };
    mcp.metrics.requests.with_label_values(&[response.status().as_str()]).inc();
    response
}

async fn route(
    mcp: &Arc<Mcp>,
    setup: Arc<Setup>,
    client: ToolClient,
    head: Parts,
    body: Incoming,
) -> Response {
    let (settings, path) = (setup.settings(), head.uri.path());
    match (&head.method, path) {
        (&Method::OPTIONS, _) => return guard::preflight(&head),
        (&Method::GET, "/livez") => return status("alive"),
        (&Method::GET, "/health") if !mcp.node.is_draining() => return status("healthy"),
        (&Method::GET, "/health") => {
            return (StatusCode::SERVICE_UNAVAILABLE, status("draining")).into_response();
        }
        (&Method::GET, _) => {
            if let Some(resource) = metadata::resource_of(path)
                && (resource.is_empty() || cluster_at(&setup, resource).is_some())
            {
                return metadata::document(&setup.config, &head, resource);
            }
        }
        _ => {}
    }
    let Some(cluster) = cluster_at(&setup, path) else {
        let problem = if settings.routing().is_some() { "unknown cluster" } else { "the endpoint is /mcp" };
        return refusal(StatusCode::NOT_FOUND, "not_found", problem);
    };
    let login = match credentials::log_in(&mcp.node, &setup.config, client, &head).await {
        Ok(login) => login,
        Err(denial) => return denial.into_response(&setup.config, &head),
    };
    let limit = settings.max_concurrent_requests;
    let Some(_place) = Place::take(&mcp.requests, limit) else {
        let problem = format!("{limit} requests are under way (mcp.max_concurrent_requests)");
        return ([(RETRY_AFTER, "1")], refusal(StatusCode::TOO_MANY_REQUESTS, "busy", &problem))
            .into_response();
    };
    let routed = head.headers.iter().filter(|(name, _)| setup.routed_headers.contains(name));
    let headers = routed.map(|(name, value)| (name.clone(), value.clone())).collect();
    messages::answer(Agent { mcp: Arc::clone(mcp), setup, login, cluster, headers }, head, body).await
}

/// Counts a request for as long as it is under way.
struct Place<'a>(&'a AtomicUsize);

impl<'a> Place<'a> {
    fn take(count: &'a AtomicUsize, limit: usize) -> Option<Self> {
        count.fetch_update(Relaxed, Relaxed, |taken| (taken < limit).then_some(taken + 1)).ok()?;
        Some(Self(count))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// `None` if the path is no endpoint. An endpoint may leave the cluster to the routers.
fn cluster_at(setup: &Setup, path: &str) -> Option<Option<String>> {
    match setup.settings().routing() {
        Some(routing) => {
            routing.name_in(path).filter(|name| setup.has_cluster(name)).map(|name| Some(name.into()))
        }
        None => (path.strip_suffix('/').unwrap_or(path) == ENDPOINT).then(|| setup.sole_cluster()),
    }
}

/// ClickHouse is not asked: there is no one answer for many clusters and logins.
fn status(status: &str) -> Response {
    let timestamp = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    Json(json!({ "status": status, "timestamp": timestamp, "version": env!("CARGO_PKG_VERSION") }))
        .into_response()
}

/// In the shape of OAuth's errors.
fn refusal(status: StatusCode, error: &str, description: &str) -> Response {
    (status, Json(json!({ "error": error, "error_description": description }))).into_response()
}
