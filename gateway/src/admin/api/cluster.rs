//! The nodes of the cluster as this node knows them, without asking any.

use axum::extract::State;
use axum::response::Json;
use housegate_actors::Node;
use housegate_actors::settings::HostPort;
use housegate_membership::{Member, NodeState, PlacementView};
use serde::Serialize;
use utoipa::ToSchema;

use super::placement::{Conflict, conflicts};
use crate::admin::Admin;
use crate::admin::request::{NoParams, Params};

#[derive(Serialize, ToSchema)]
pub(super) struct ClusterNode {
    pub id: String,
    pub indexer_id: u64,
    /// `ready`, `draining` or `dead`.
    pub state: &'static str,
    pub databases: Vec<String>,
    #[serde(rename = "self")]
    is_self: bool,
    /// False for a node that is known from network state alone.
    gossips: bool,
    /// Where peers dial it.
    address: Option<String>,
    /// Rises each time it starts.
    generation: Option<u64>,
    /// The lowest protocol revision of its ClickHouse servers.
    revision: Option<u64>,
    has_clickhouse: Option<bool>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Cluster {
    nodes: Vec<ClusterNode>,
    conflicts: Vec<Conflict>,
}

/// List the nodes, this one included
#[utoipa::path(get, path = "/cluster", tag = "cluster", responses((status = OK, body = Cluster)))]
pub(super) async fn cluster(State(Admin { node, .. }): State<Admin>, _: Params<NoParams>) -> Json<Cluster> {
    let view = node.view();
    let members = view.members().map_or(&[][..], |members| &members.nodes);
    let mut nodes: Vec<_> = members.iter().map(|member| gossiping(member)).collect();
    if !members.iter().any(|member| member.is_self) {
        nodes.push(itself(&node, &view));
    }
    for peer in view.peers().iter().filter(|peer| !peer.gossips) {
        let address = HostPort::new(&peer.host, peer.port).to_string();
        nodes.push(listed(&view, &peer.id, peer.indexer_id, peer.state, Some(address)));
    }
    Json(Cluster { nodes, conflicts: conflicts(&view) })
}

/// This node, whether it gossips or not.
pub(super) fn itself(node: &Node, view: &PlacementView) -> ClusterNode {
    let members = view.members().map_or(&[][..], |members| &members.nodes);
    let state = if node.is_draining() { NodeState::Draining } else { NodeState::Ready };
    match members.iter().find(|member| member.is_self) {
        Some(member) => gossiping(member),
        None => listed(view, node.id(), node.indexer_id(), state, None),
    }
}

fn gossiping(member: &Member) -> ClusterNode {
    let advertised = &member.advertisement;
    ClusterNode {
        id: member.id.clone(),
        indexer_id: advertised.indexer_id,
        state: member.state.as_str(),
        databases: advertised.databases.iter().map(str::to_owned).collect(),
        is_self: member.is_self,
        gossips: true,
        address: Some(HostPort::new(&advertised.internal_host, advertised.internal_port).to_string()),
        generation: Some(member.generation),
        revision: advertised.revision,
        has_clickhouse: Some(advertised.has_clickhouse),
    }
}

/// A node that does not gossip, as network state has it.
fn listed(
    view: &PlacementView,
    id: &str,
    indexer_id: u64,
    state: NodeState,
    address: Option<String>,
) -> ClusterNode {
    let all = view.network().into_iter().flat_map(|network| network.databases());
    let owned = all.filter(|database| database.indexer_id == indexer_id);
    let mut databases: Vec<_> = owned.map(|database| database.name.to_string()).collect();
    databases.sort_unstable();
    ClusterNode {
        id: id.to_owned(),
        indexer_id,
        state: state.as_str(),
        databases,
        is_self: address.is_none(),
        gossips: false,
        address,
        generation: None,
        revision: None,
        has_clickhouse: None,
    }
}
