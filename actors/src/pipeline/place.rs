//! The place stage: which node serves a database.

use std::sync::Arc;

use housegate_membership::{NodeState, Peer, Placement};
use housegate_sql::quote_identifier;

use super::{Caller, Stage};
use crate::error::GateError;
use crate::settings::HostPort;
use crate::shared::Shared;

/// Where a request goes.
pub(crate) enum Destination {
    /// This node's own replicas.
    Local,
    /// Any one of these peers. Draining ones take no new session, but go on serving those that they have.
    Peers(Vec<Arc<Peer>>),
    /// A sidecar's gateway.
    Gateway,
    /// The target of a `__route__` envelope.
    Route(HostPort),
    /// No node is known to be alive for it. Only a session tied to its connection goes on.
    Nowhere(GateError),
}

/// Places `database`, which the client has just named at login or with USE if `is_named`.
pub(crate) fn place(
    shared: &Shared,
    caller: &Caller,
    database: &str,
    is_named: bool,
    last_peer: Option<&Arc<Peer>>,
) -> Result<Destination, GateError> {
    if shared.sidecar.is_some() {
        return Ok(Destination::Gateway);
    }
    if let Some(target) = &caller.route {
        return Ok(Destination::Route(target.clone()));
    }
    if !caller.runs(Stage::Place) {
        return Ok(Destination::Local);
    }
    let view = shared.cluster.view();
    let nowhere = |problem: String| {
        let subject = if database.is_empty() { "default" } else { database };
        Destination::Nowhere(GateError::NoNode(format!("database {} {problem}", quote_identifier(subject))))
    };
    Ok(match view.place(database) {
        Placement::Local => Destination::Local,
        Placement::Peers(peers) | Placement::Draining(peers) => Destination::Peers(peers.to_vec()),
        Placement::Down { nodes: [], indexer_id: 0 } => {
            nowhere("cannot be served: every node with a ClickHouse is down".into())
        }
        Placement::Down { nodes: [], indexer_id } => {
            nowhere(format!("belongs to indexer {indexer_id}, which is down"))
        }
        Placement::Down { nodes, indexer_id } => {
            let names: Vec<_> = nodes.iter().map(|node| node.id.as_str()).collect();
            nowhere(format!("lives on {} (indexer {indexer_id}), which is down", names.join(", ")))
        }
        Placement::Unknown => {
            if let Some(status) = shared.cluster.network_state().filter(|status| !status.loaded) {
                let cause = status.error.unwrap_or_else(|| "no answer so far".to_owned());
                return Ok(nowhere(format!(
                    "cannot be placed, because network state is unavailable: {cause}"
                )));
            }
            // Gossip may not have heard yet of a database that this session has just created, and a session
            // outlives the drop of its own. Either way the node where the session is knows best.
            let is_final = is_named && view.network().is_some();
            let current =
                last_peer.and_then(|peer| view.peer(&peer.id)).filter(|peer| peer.state != NodeState::Dead);
            match current {
                Some(peer) if !is_final => Destination::Peers(vec![Arc::clone(peer)]),
                None if !is_final && shared.pool.has_replicas() => Destination::Local,
                _ => return Err(GateError::UnknownDatabase(database.to_owned())),
            }
        }
    })
}
