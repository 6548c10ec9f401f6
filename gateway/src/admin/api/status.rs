//! Each node's own account of itself, which the console and `housegate status` show.

use axum::extract::State;
use axum::response::Json;
use housegate_actors::{Node, PoolStatus};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use super::cluster::itself;
use super::placement::{Conflict, conflicts};
use crate::admin::peers::Silent;
use crate::admin::request::{Asked, Params, Scope};
use crate::admin::{Admin, open};

const RATE_SECONDS: u64 = 5;
const NAMED_DATABASES: usize = 24;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Reach {
    #[param(inline)]
    scope: Option<Scope>,
}

#[derive(Serialize, ToSchema)]
struct NodeStatus {
    id: String,
    indexer_id: u64,
    /// `starting`, `ready` or `draining`.
    state: &'static str,
    version: &'static str,
    uptime_seconds: u64,
    sessions: usize,
    /// Over the last five seconds, with those that peers passed on.
    queries_per_second: f64,
    /// Of all its actors, since it started.
    restarts: u64,
    database_count: usize,
    /// The first 24 by name.
    databases: Vec<String>,
    pools: Vec<PoolStatus>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(super) struct Status {
    /// The node that answers.
    node: String,
    /// By id.
    #[schema(value_type = Vec<NodeStatus>)]
    nodes: Vec<Value>,
    conflicts: Vec<Conflict>,
    silent: Vec<Silent>,
}

/// The state, load, pools and databases of each node
#[utoipa::path(get, path = "/status", tag = "cluster", params(Reach), responses((status = OK, body = Status)))]
pub(super) async fn status(
    State(admin): State<Admin>,
    asked: Asked,
    Params(reach): Params<Reach>,
) -> Json<Status> {
    let (parts, silent) = admin.gather::<Status>(&asked, reach.scope.unwrap_or_default()).await;
    let mut nodes: Vec<_> = parts.into_iter().flat_map(|part| part.nodes).collect();
    nodes.push(json!(own_status(&admin.node)));
    nodes.sort_by(|left, right| left["id"].as_str().cmp(&right["id"].as_str()));
    Json(Status { node: admin.node.id().to_owned(), nodes, conflicts: conflicts(&admin.node.view()), silent })
}

fn own_status(node: &Node) -> NodeStatus {
    let mut databases = itself(node, &node.view()).databases;
    let database_count = databases.len();
    databases.truncate(NAMED_DATABASES);
    let queries: u64 =
        node.traffic(RATE_SECONDS).iter().map(|second| second.queries + second.forwarded).sum();
    NodeStatus {
        id: node.id().to_owned(),
        indexer_id: node.indexer_id(),
        state: open::state_of(node),
        version: env!("CARGO_PKG_VERSION"),
        uptime_seconds: node.uptime().as_secs(),
        sessions: node.totals().sessions,
        queries_per_second: queries as f64 / RATE_SECONDS as f64,
        restarts: node.supervision_tree().iter().map(|actors| actors.restarts).sum(),
        database_count,
        databases,
        pools: node.pools(),
    }
}
