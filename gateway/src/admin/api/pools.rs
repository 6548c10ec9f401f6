//! Pools and their replicas.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Json;
use housegate_actors::{Node, PoolRefusal, PoolStatus};
use serde::Serialize;
use utoipa::ToSchema;

use crate::admin::Admin;
use crate::admin::request::{NoParams, Params, Problem, Reply, Subject};

#[derive(Serialize, ToSchema)]
pub(super) struct Pools {
    node: String,
    pools: Vec<PoolStatus>,
}

fn pools_of(node: &Node) -> Json<Pools> {
    Json(Pools { node: node.id().to_owned(), pools: node.pools() })
}

/// Show the pools
#[utoipa::path(get, path = "/pools", tag = "pools", responses((status = OK, body = Pools)))]
pub(super) async fn pools(State(admin): State<Admin>, _: Params<NoParams>) -> Json<Pools> {
    pools_of(&admin.node)
}

/// Pause a pool
///
/// Running queries finish. New logins and queries wait, each for up to `pool.wait_timeout`.
#[utoipa::path(post, path = "/pools/{name}/pause", tag = "pools",
    params(("name" = String, Path)), responses((status = OK, body = Pools)))]
pub(super) async fn pause(
    State(admin): State<Admin>,
    Subject(name): Subject<String>,
    _: Params<NoParams>,
) -> Reply<Pools> {
    report(&admin.node, &name, admin.node.set_paused(&name, true))
}

/// Resume a pool
#[utoipa::path(post, path = "/pools/{name}/resume", tag = "pools",
    params(("name" = String, Path)), responses((status = OK, body = Pools)))]
pub(super) async fn resume(
    State(admin): State<Admin>,
    Subject(name): Subject<String>,
    _: Params<NoParams>,
) -> Reply<Pools> {
    report(&admin.node, &name, admin.node.set_paused(&name, false))
}

/// Disable a replica
///
/// It finishes its queries and keeps its pinned sessions, and gets nothing new.
#[utoipa::path(post, path = "/replicas/{address}/disable", tag = "pools",
    params(("address" = String, Path, description = "host:port")), responses((status = OK, body = Pools)))]
pub(super) async fn disable(
    State(admin): State<Admin>,
    Subject(address): Subject<String>,
    _: Params<NoParams>,
) -> Reply<Pools> {
    report(&admin.node, &address, admin.node.set_replica_enabled(&address, false))
}

/// Enable a replica
#[utoipa::path(post, path = "/replicas/{address}/enable", tag = "pools",
    params(("address" = String, Path, description = "host:port")), responses((status = OK, body = Pools)))]
pub(super) async fn enable(
    State(admin): State<Admin>,
    Subject(address): Subject<String>,
    _: Params<NoParams>,
) -> Reply<Pools> {
    report(&admin.node, &address, admin.node.set_replica_enabled(&address, true))
}

fn report(node: &Node, subject: &str, outcome: Result<(), PoolRefusal>) -> Reply<Pools> {
    let Err(refusal) = outcome else { return Ok(pools_of(node)) };
    let status = match refusal {
        PoolRefusal::NoSuchPool | PoolRefusal::NoSuchReplica => StatusCode::NOT_FOUND,
        PoolRefusal::LastReplica => StatusCode::CONFLICT,
    };
    Err(Problem::new(status, format!("{subject:?} on node {}: {refusal}", node.id())))
}
