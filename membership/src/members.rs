//! What gossip knows about the nodes of the cluster, as plain data.

use std::sync::Arc;

use serde::Serialize;

use crate::DatabaseNames;

/// What a node tells the others about itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Advertisement {
    /// The indexer that the node belongs to. Several nodes may share one.
    pub indexer_id: u64,
    /// The host of its internal port.
    pub internal_host: String,
    /// The port on which it admits peers.
    pub internal_port: u16,
    /// The lowest protocol revision of its ClickHouse servers, once it is known.
    pub revision: Option<u64>,
    /// False on a router-only node.
    pub has_clickhouse: bool,
    /// Whether it is shutting down and wants no new sessions.
    pub draining: bool,
    /// The databases that it serves.
    pub databases: Arc<DatabaseNames>,
}

/// Whether a node takes new sessions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    /// It does.
    Ready,
    /// It is alive, but shutting down.
    Draining,
    /// It has gone silent.
    Dead,
}

impl NodeState {
    /// The name used in admin replies and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Draining => "draining",
            Self::Dead => "dead",
        }
    }
}

/// One run of one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The node's name.
    pub id: String,
    /// Rises each time the node starts.
    pub generation: u64,
    /// Whether this is the node that holds the list.
    pub is_self: bool,
    /// Whether it takes new sessions.
    pub state: NodeState,
    /// The last complete advertisement heard from it.
    pub advertisement: Advertisement,
}

/// The cluster as one node sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Members {
    /// The current generation of each node, ordered by id; this node and the dead are included.
    pub nodes: Vec<Arc<Member>>,
    /// Turns true, for good, once the state of the live nodes is in or this node finds itself alone.
    pub joined: bool,
}
