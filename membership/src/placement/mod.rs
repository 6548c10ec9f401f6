//! The placement view: which node serves a database, from gossip and network state together.

mod peers;
mod routes;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;

use self::peers::Directory;
use self::routes::Routes;
use crate::{Members, NetworkSnapshot, NodeState};

/// This node, as far as placement cares.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalNode {
    /// 0 if it is not set.
    pub indexer_id: u64,
    /// False on a router-only node or a sidecar.
    pub has_clickhouse: bool,
    /// The hosts and ports by which network state may name this node.
    pub own_addresses: Vec<(String, u16)>,
}

/// Another gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Its node id, or `indexer-<id>@<host>:<port>` if it does not gossip.
    pub id: String,
    /// 0 if it does not gossip.
    pub generation: u64,
    /// The indexer that it belongs to.
    pub indexer_id: u64,
    /// The host to dial.
    pub host: String,
    /// Its internal port, or the port in the network state.
    pub port: u16,
    /// Always ready if it does not gossip.
    pub state: NodeState,
    /// False for a peer known only from network state, such as a Go House Gate.
    pub gossips: bool,
}

/// Where a database is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement<'a> {
    /// By this node.
    Local,
    /// By any of these ready nodes; never empty.
    Peers(&'a [Arc<Peer>]),
    /// Only by these draining nodes; never empty.
    Draining(&'a [Arc<Peer>]),
    /// By nobody at the moment.
    Down {
        /// The indexer that owns it.
        indexer_id: u64,
        /// Its dead nodes; empty if none was ever seen.
        nodes: &'a [Arc<Peer>],
    },
    /// No such database.
    Unknown,
}

/// A name that live nodes of more than one indexer advertise.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Conflict {
    /// The name.
    pub database: String,
    /// Those who claim it, lowest first.
    pub indexer_ids: Vec<u64>,
}

/// An immutable answer to "what lives where". Building it takes time in proportion to the advertised
/// databases; [`PlacementView::place`] takes constant time and does not allocate.
#[derive(Debug)]
pub struct PlacementView {
    members: Option<Arc<Members>>,
    network: Option<Arc<NetworkSnapshot>>,
    directory: Directory,
    routes: Routes,
    lowest_revision: Option<u64>,
}

impl PlacementView {
    /// Combines what is known. With `network`, it alone says which databases exist and who owns them.
    pub fn new(
        local: LocalNode,
        members: Option<Arc<Members>>,
        network: Option<Arc<NetworkSnapshot>>,
    ) -> Self {
        let nodes = members.as_ref().map_or(&[][..], |members| &members.nodes);
        let directory = Directory::new(&local, nodes, network.as_deref());
        let routes = Routes::new(&local, nodes, network.as_deref(), &directory);
        let live = nodes.iter().filter(|node| node.state != NodeState::Dead);
        let lowest_revision = live.filter_map(|node| node.advertisement.revision).min();
        Self { members, network, directory, routes, lowest_revision }
    }

    /// Where `database` is served. A node with a ClickHouse and no cluster at all serves every name.
    pub fn place(&self, database: &str) -> Placement<'_> {
        let is_alone = self.members.is_none() && self.network.is_none();
        if is_alone || is_built_in(database) {
            return self.routes.of_built_in_databases();
        }
        match &self.network {
            Some(network) => network.database(database).map_or(Placement::Unknown, |owned| {
                self.routes
                    .of_advertised(database)
                    .unwrap_or_else(|| self.routes.of_indexer(owned.indexer_id))
            }),
            None => self.routes.of_advertised(database).unwrap_or(Placement::Unknown),
        }
    }

    /// The gossip that the view was built from.
    pub fn members(&self) -> Option<&Arc<Members>> {
        self.members.as_ref()
    }

    /// The network state that the view was built from.
    pub fn network(&self) -> Option<&Arc<NetworkSnapshot>> {
        self.network.as_ref()
    }

    /// The other gossip members, dead ones too, then the indexers for which no live member stands.
    pub fn peers(&self) -> &[Arc<Peer>] {
        self.directory.in_use()
    }

    /// The peer with this id.
    pub fn peer(&self, id: &str) -> Option<&Arc<Peer>> {
        self.directory.by_id(id)
    }

    /// The peer whose gossiped internal address, or address in the network state, this is.
    pub fn peer_at(&self, host: &str, port: u16) -> Option<&Arc<Peer>> {
        self.directory.by_address(host, port)
    }

    /// The lowest protocol revision among the ClickHouse servers of all live members.
    pub fn lowest_revision(&self) -> Option<u64> {
        self.lowest_revision
    }

    /// The contested names, in order. There are none under network state, which names one owner.
    pub fn conflicts(&self) -> &[Conflict] {
        self.routes.conflicts()
    }

    /// The gateways that a sidecar signing as `account` may pick from: those that hold a database of the
    /// account, else all of them. The flag is true in the second case, the bootstrap.
    pub fn sidecar_choices(&self, account: &str) -> (Vec<Arc<Peer>>, bool) {
        let permitted = self.network.iter().flat_map(|network| network.permitted_databases(account));
        let hosts: HashSet<u64> = permitted.map(|database| database.indexer_id).collect();
        let bound = || self.directory.listed().values();
        let preferred: Vec<_> = bound().filter(|peer| hosts.contains(&peer.indexer_id)).cloned().collect();
        if preferred.is_empty() {
            (bound().cloned().collect(), bound().len() > 0)
        } else {
            (preferred, false)
        }
    }
}

/// Whether every ClickHouse has this database. The empty name means the default one.
fn is_built_in(database: &str) -> bool {
    matches!(database, "" | "default" | "system" | "information_schema" | "INFORMATION_SCHEMA")
}
