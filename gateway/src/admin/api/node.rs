//! One node as a whole: draining it, its config and its actors.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Json;
use housegate_actors::{ActorStatus, Node, Phase};
use serde::Serialize;
use utoipa::ToSchema;

use crate::admin::request::{NoParams, Params, Problem, Reply};
use crate::admin::{Admin, open};

#[derive(Serialize, ToSchema)]
pub(super) struct Service {
    node: String,
    /// `starting`, `ready` or `draining`.
    state: &'static str,
    /// How many are still open.
    sessions: usize,
}

fn service(node: &Node) -> Json<Service> {
    Json(Service {
        node: node.id().to_owned(),
        state: open::state_of(node),
        sessions: node.totals().sessions,
    })
}

/// Drain the node
///
/// `/readyz` fails, peers send it no new session, and sessions without state leave. The process stays.
#[utoipa::path(post, path = "/drain", tag = "node", responses((status = OK, body = Service)))]
pub(super) async fn drain(State(admin): State<Admin>, _: Params<NoParams>) -> Json<Service> {
    admin.node.set_drained(true);
    service(&admin.node)
}

/// Put a drained node back in service
#[utoipa::path(post, path = "/undrain", tag = "node", responses((status = OK, body = Service)))]
pub(super) async fn undrain(State(Admin { node, .. }): State<Admin>, _: Params<NoParams>) -> Reply<Service> {
    if node.phase() >= Phase::Leaving {
        let problem = format!("node {} is shutting down, which cannot be undone", node.id());
        return Err(Problem::new(StatusCode::CONFLICT, problem));
    }
    node.set_drained(false);
    Ok(service(&node))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Reloaded {
    node: String,
    /// Keys that have changed, and that only a restart applies.
    needs_restart: Vec<String>,
}

/// Read the config and the certificates again
///
/// A config with mistakes is refused whole, with status 422.
#[utoipa::path(post, path = "/reload", tag = "node", responses((status = OK, body = Reloaded)))]
pub(super) async fn reload(
    State(Admin { gateway, node, .. }): State<Admin>,
    _: Params<NoParams>,
) -> Reply<Reloaded> {
    let reloading = tokio::task::spawn_blocking(move || gateway.load_again()).await;
    let needs_restart = reloading
        .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?
        .map_err(|error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error))?;
    Ok(Json(Reloaded { node: node.id().to_owned(), needs_restart }))
}

#[derive(Serialize, ToSchema)]
pub(super) struct MaskedConfig {
    node: String,
    /// As `housegate check` prints it.
    yaml: String,
}

/// The config as last loaded, with its defaults and with secrets masked
#[utoipa::path(get, path = "/config", tag = "node", responses((status = OK, body = MaskedConfig)))]
pub(super) async fn config(State(admin): State<Admin>, _: Params<NoParams>) -> Reply<MaskedConfig> {
    let yaml = admin.gateway.config().to_masked_yaml();
    let yaml = yaml.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(Json(MaskedConfig { node: admin.node.id().to_owned(), yaml }))
}

#[derive(Serialize, ToSchema)]
pub(super) struct SupervisionTree {
    node: String,
    children: Vec<ActorStatus>,
}

/// The supervision tree, with restarts
#[utoipa::path(get, path = "/supervision", tag = "node", responses((status = OK, body = SupervisionTree)))]
pub(super) async fn supervision(
    State(Admin { node, .. }): State<Admin>,
    _: Params<NoParams>,
) -> Json<SupervisionTree> {
    Json(SupervisionTree { node: node.id().to_owned(), children: node.supervision_tree() })
}

/// Make every actor of a kind panic
///
/// Only a build with the `crash-actors` feature has this route, and all that is behind it.
#[cfg(feature = "crash-actors")]
#[utoipa::path(post, path = "/crash/{kind}", tag = "node",
    params(("kind" = String, Path)), responses((status = OK, body = Object)))]
pub(super) async fn crash(
    State(admin): State<Admin>,
    crate::admin::request::Subject(kind): crate::admin::request::Subject<String>,
    _: Params<NoParams>,
) -> Json<serde_json::Value> {
    Json(serde_json::json!({ "crashed": admin.node.crash(&kind) }))
}
