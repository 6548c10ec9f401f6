//! Admin requests across the cluster: `?node=`, `?scope=cluster`, and answering the requests of peers.
//!
//! A peer's request runs through the same routes as one over HTTP, so each route works from any node.

use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Query, Request, State};
use axum::http::{Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use housegate_actors::{AdminAnswer, AdminCall, IncomingCall, MAX_ADMIN_REPLY_BYTES};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tower::ServiceExt;
use utoipa::ToSchema;

use super::request::{Asked, PassedOn, Problem, Scope, read_body};
use super::{Admin, refusal};

/// How long an answer for the whole cluster waits for its slowest node.
const GATHER_PATIENCE: Duration = Duration::from_secs(2);
/// How long a request for one node waits. It leaves time for a cancel to report its outcome.
const RELAY_PATIENCE: Duration = Duration::from_secs(10);
const MAX_CALLS_AT_ONCE: usize = 64;

/// A node whose part is missing from an answer.
#[derive(Serialize, Deserialize, ToSchema)]
pub(super) struct Silent {
    pub node: String,
    pub reason: String,
}

impl Admin {
    /// What the other nodes answer to the same request, if its scope is the cluster.
    pub(super) async fn gather<T: DeserializeOwned>(
        &self,
        asked: &Asked,
        scope: Scope,
    ) -> (Vec<T>, Vec<Silent>) {
        let (mut parts, mut silent) = (Vec::new(), Vec::new());
        if scope == Scope::Cluster && !asked.is_passed_on {
            for (node, answer) in self.node.ask_all(&self.signed(&asked.call), GATHER_PATIENCE).await {
                match answer.and_then(|answer| read(&answer)) {
                    Ok(part) => parts.push(part),
                    Err(reason) => silent.push(Silent { node, reason }),
                }
            }
        }
        (parts, silent)
    }

    /// The answer of another node, as it is.
    pub(super) async fn relay(&self, node: &str, call: &AdminCall) -> Response {
        match self.node.ask(node, self.signed(call), RELAY_PATIENCE).await {
            None => refusal(StatusCode::NOT_FOUND, &format!("there is no node {node:?}")),
            Some(Err(reason)) => {
                refusal(StatusCode::BAD_GATEWAY, &format!("node {node} did not confirm: {reason}"))
            }
            Some(Ok(AdminAnswer { status, body })) => {
                let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
                (status, [(header::CONTENT_TYPE, "application/json")], body).into_response()
            }
        }
    }

    pub(super) fn signed(&self, call: &AdminCall) -> AdminCall {
        AdminCall { by: format!("{} through node {}", call.by, self.node.id()), ..call.clone() }
    }
}

pub(super) fn read<T: DeserializeOwned>(answer: &AdminAnswer) -> Result<T, String> {
    let unreadable = |error| format!("its answer, with status {}, is unreadable: {error}", answer.status);
    if answer.status == StatusCode::OK {
        return serde_json::from_slice(&answer.body).map_err(unreadable);
    }
    Err(serde_json::from_slice::<Problem>(&answer.body).map_err(unreadable)?.error)
}

#[derive(Deserialize)]
struct Target {
    node: Option<String>,
}

/// Takes `node` out of a request, and sends the rest to the node that it names.
pub(super) async fn follow_node(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    let node = match Query::try_from_uri(request.uri()) {
        Ok(Query(Target { node: Some(node) })) => node,
        Ok(_) => return next.run(request).await,
        Err(error) => return Problem::bad_request(error.body_text()).into_response(),
    };
    let (mut parts, body) = request.into_parts();
    let pairs = parts.uri.query().unwrap_or_default().split('&');
    let others: Vec<_> = pairs.filter(|pair| !pair.starts_with("node=")).collect();
    let is_here = node == admin.node.id();
    if others.contains(&"scope=cluster") {
        return Problem::bad_request("give either node or scope=cluster").into_response();
    }
    match format!("{}?{}", parts.uri.path(), others.join("&")).trim_end_matches('?').parse() {
        Ok(uri) => parts.uri = uri,
        Err(error) => return Problem::bad_request(error).into_response(),
    }
    parts.extensions.insert(Named);
    match Asked::of(&parts) {
        Asked { call, is_passed_on: false } if !is_here => match read_body(body).await {
            Ok(body) => admin.relay(&node, &AdminCall { body, ..call }).await,
            Err(problem) => problem.into_response(),
        },
        Asked { .. } if !is_here => Problem::bad_request("a request is passed on only once").into_response(),
        Asked { .. } => next.run(Request::from_parts(parts, body)).await,
    }
}

/// Marks a request that named this node, and so is about no other.
#[derive(Clone)]
pub(super) struct Named;

/// Logs each change with who asked, on the node that was asked and on the one that made it.
pub(super) async fn log_changes(request: Request, next: Next) -> Response {
    let (parts, body) = request.into_parts();
    let (AdminCall { is_change, uri, by, .. }, request) =
        (Asked::of(&parts).call, Request::from_parts(parts, body));
    // This POST only asks.
    if !is_change || request.uri().path() == "/route/explain" {
        return next.run(request).await;
    }
    // A task, so that a client that hangs up leaves no change half made or unlogged.
    let changing = tokio::spawn(async move {
        let response = next.run(request).await;
        let (action, status) = (format!("/admin{uri}"), response.status().as_u16());
        if response.status().is_success() {
            tracing::warn!(action, by, "admin change");
        } else {
            tracing::warn!(action, by, status, "admin change failed");
        }
        response
    });
    changing.await.unwrap_or_else(|error| refusal(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()))
}

/// Answers the requests that peers pass on. They need no admin token: the cluster's secret sealed them.
pub(super) async fn answer_calls(mut calls: mpsc::Receiver<IncomingCall>, routes: Router) {
    let mut answering = JoinSet::new();
    loop {
        let incoming = tokio::select! {
            incoming = calls.recv(), if answering.len() < MAX_CALLS_AT_ONCE => incoming,
            Some(_) = answering.join_next() => continue,
        };
        let Some((call, reply)) = incoming else { return };
        let routes = routes.clone();
        answering.spawn(async move {
            // The peer may have given up.
            let _ = reply.send(answer(routes, call).await);
        });
    }
}

async fn answer(routes: Router, call: AdminCall) -> AdminAnswer {
    let method = if call.is_change { Method::POST } else { Method::GET };
    let request = Request::builder().method(method).uri(call.uri).extension(PassedOn(call.by));
    let Ok(response) = match request.body(Body::from(call.body)) {
        Ok(request) => routes.oneshot(request).await,
        Err(error) => Ok(Problem::bad_request(error).into_response()),
    };
    let status = response.status().as_u16();
    // Half of the limit leaves room for the envelope.
    match to_bytes(response.into_body(), MAX_ADMIN_REPLY_BYTES / 2).await {
        Ok(body) => AdminAnswer { status, body: body.into() },
        Err(_) => AdminAnswer {
            status: StatusCode::INTERNAL_SERVER_ERROR.as_u16(),
            body: br#"{"error":"its answer is too large to pass on; lower the limit"}"#.into(),
        },
    }
}
