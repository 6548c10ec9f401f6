//! The routes under `/admin/`.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Json, Response};
use axum::routing::get;
use housegate_actors::settings::HostPort;
use housegate_actors::{Node, Phase};
use housegate_membership::{Member, NodeState};
use serde_json::{Value, json};

use super::refusal;

pub(super) fn routes(node: Arc<Node>) -> Router {
    let routes = Router::new().route("/sessions", get(sessions)).route("/cluster", get(cluster));
    #[cfg(feature = "crash-actors")]
    let routes = routes.route("/crash/{kind}", axum::routing::post(crash));
    routes.fallback(async || refusal(StatusCode::NOT_FOUND, "no such admin route")).with_state(node)
}

async fn sessions(State(node): State<Arc<Node>>) -> Response {
    match node.sessions(housegate_actors::SessionFilter { limit: usize::MAX, ..Default::default() }).await {
        Some(sessions) => Json(json!({ "sessions": sessions.sessions })).into_response(),
        None => refusal(StatusCode::SERVICE_UNAVAILABLE, "the session registry is restarting; ask again"),
    }
}

async fn cluster(State(node): State<Arc<Node>>) -> Json<Value> {
    let view = node.view();
    let members = view.members().map_or(&[][..], |members| &members.nodes);
    let mut nodes: Vec<_> = members.iter().map(|member| describe(member)).collect();
    // Nodes that do not gossip, this one perhaps among them, are as network state has them.
    let listed = |id: &str, indexer_id: u64, state: NodeState, address: Option<HostPort>| {
        let databases = view.network().into_iter().flat_map(|network| network.databases());
        let mut names: Vec<_> = databases
            .filter(|database| database.indexer_id == indexer_id)
            .map(|database| &*database.name)
            .collect();
        names.sort_unstable();
        json!({
            "id": id, "indexer_id": indexer_id, "state": state, "databases": names,
            "self": address.is_none(), "gossips": false, "address": address,
        })
    };
    if !members.iter().any(|member| member.is_self) {
        let state = if node.phase() >= Phase::Leaving { NodeState::Draining } else { NodeState::Ready };
        nodes.push(listed(node.id(), node.indexer_id(), state, None));
    }
    for peer in view.peers().iter().filter(|peer| !peer.gossips) {
        nodes.push(listed(&peer.id, peer.indexer_id, peer.state, Some(HostPort::new(&peer.host, peer.port))));
    }
    Json(json!({ "nodes": nodes, "conflicts": view.conflicts() }))
}

fn describe(member: &Member) -> Value {
    let advertised = &member.advertisement;
    json!({
        "id": member.id,
        "indexer_id": advertised.indexer_id,
        "state": member.state,
        "databases": *advertised.databases,
        "self": member.is_self,
        "gossips": true,
        "address": HostPort::new(&advertised.internal_host, advertised.internal_port),
        "generation": member.generation,
        "revision": advertised.revision,
        "has_clickhouse": advertised.has_clickhouse,
    })
}

/// Makes every actor of a kind panic. Without the feature, neither this route nor what is behind it exists.
#[cfg(feature = "crash-actors")]
async fn crash(
    State(node): State<Arc<Node>>,
    axum::extract::Path(kind): axum::extract::Path<String>,
) -> Json<Value> {
    Json(json!({ "crashed": node.crash(&kind) }))
}
