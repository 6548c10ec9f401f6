//! The rules of placement, worked out once for each view.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::peers::Directory;
use super::{Conflict, LocalNode, Peer, Placement, is_built_in};
use crate::{Member, NetworkSnapshot, NodeState};

/// How many of the gateways in the network state a router-only node tries.
const MAX_ROUTER_CHOICES: usize = 3;

/// An owned [`Placement`].
#[derive(Debug)]
enum Route {
    Local,
    Peers(Vec<Arc<Peer>>),
    Draining(Vec<Arc<Peer>>),
    Down(u64, Vec<Arc<Peer>>),
    Unknown,
}

impl Route {
    fn placement(&self) -> Placement<'_> {
        match self {
            Self::Local => Placement::Local,
            Self::Peers(peers) => Placement::Peers(peers),
            Self::Draining(peers) => Placement::Draining(peers),
            Self::Down(indexer_id, nodes) => Placement::Down { indexer_id: *indexer_id, nodes },
            Self::Unknown => Placement::Unknown,
        }
    }
}

#[derive(Debug)]
pub(super) struct Routes {
    built_in: Route,
    by_indexer: HashMap<u64, Route>,
    /// Whether the databases of an indexer that is not in `by_indexer` are local.
    serves_other_indexers: bool,
    /// Positions in `shared`.
    advertised: HashMap<Box<str>, usize>,
    shared: Vec<Route>,
    conflicts: Vec<Conflict>,
}

impl Routes {
    pub(super) fn new(
        local: &LocalNode,
        nodes: &[Arc<Member>],
        network: Option<&NetworkSnapshot>,
        directory: &Directory,
    ) -> Self {
        let servers =
            nodes.iter().map(Arc::as_ref).filter(|node| node.advertisement.has_clickhouse).collect();
        let rules = Rules { local, servers, directory };
        let serves_other_indexers = network.is_some_and(|network| rules.has_no_place_in(network));
        let claims = Claims::collect(&rules.servers, network);

        let contested: Vec<_> = claims.groups.iter().map(|group| live_indexers(group)).collect();
        let mut conflicts: Vec<_> = claims
            .group_of
            .iter()
            .filter(|(_, group)| contested[**group].len() > 1)
            .map(|(name, group)| Conflict {
                database: (*name).to_owned(),
                indexer_ids: contested[*group].iter().copied().collect(),
            })
            .collect();
        conflicts.sort_by(|left, right| left.database.cmp(&right.database));

        Self {
            built_in: rules.built_in(),
            by_indexer: network.map(|network| rules.by_indexer(network)).unwrap_or_default(),
            serves_other_indexers,
            advertised: claims.group_of.into_iter().map(|(name, group)| (name.into(), group)).collect(),
            shared: claims.groups.iter().map(|group| rules.among_claimants(group)).collect(),
            conflicts,
        }
    }

    pub(super) fn of_built_in_databases(&self) -> Placement<'_> {
        self.built_in.placement()
    }

    pub(super) fn of_advertised(&self, database: &str) -> Option<Placement<'_>> {
        self.shared.get(*self.advertised.get(database)?).map(Route::placement)
    }

    pub(super) fn of_indexer(&self, indexer_id: u64) -> Placement<'_> {
        match self.by_indexer.get(&indexer_id) {
            Some(route) => route.placement(),
            None if self.serves_other_indexers => Placement::Local,
            None => Placement::Down { indexer_id, nodes: &[] },
        }
    }

    pub(super) fn conflicts(&self) -> &[Conflict] {
        &self.conflicts
    }
}

/// Who advertises each name. Names with the same claimants share a group, and so one route.
struct Claims<'a> {
    group_of: HashMap<&'a str, usize>,
    groups: Vec<Vec<&'a Member>>,
}

impl<'a> Claims<'a> {
    /// Under network state, a claim only picks among the live nodes of the owner.
    fn collect(servers: &[&'a Member], network: Option<&NetworkSnapshot>) -> Self {
        let mut claims = Self { group_of: HashMap::new(), groups: vec![Vec::new()] };
        for server in servers {
            let counts = |name: &str| match network {
                Some(network) => {
                    let owner = network.database(name).map(|database| database.indexer_id);
                    server.state != NodeState::Dead && owner == Some(server.advertisement.indexer_id)
                }
                None => !is_built_in(name),
            };
            let mut with_server = BTreeMap::new();
            for name in server.advertisement.databases.iter().filter(|name| counts(name)) {
                let group = claims.group_of.entry(name).or_insert(0);
                *group = *with_server.entry(*group).or_insert_with(|| {
                    claims.groups.push([claims.groups[*group].as_slice(), &[*server]].concat());
                    claims.groups.len() - 1
                });
            }
        }
        claims
    }
}

struct Rules<'a> {
    local: &'a LocalNode,
    /// The members that have a ClickHouse.
    servers: Vec<&'a Member>,
    directory: &'a Directory,
}

impl Rules<'_> {
    fn built_in(&self) -> Route {
        if self.local.has_clickhouse {
            return Route::Local;
        }
        let lowest =
            |state| self.servers.iter().filter(|node| node.state == state).map(|node| indexer_of(node)).min();
        if let Some(indexer_id) = lowest(NodeState::Ready) {
            return self.to_nodes_of(indexer_id, &self.servers);
        }
        let is_us = |peer: &Peer| self.local.indexer_id != 0 && peer.indexer_id == self.local.indexer_id;
        let listed = self.directory.in_use().iter().filter(|peer| !peer.gossips && !is_us(peer));
        let choices: Vec<_> = listed.take(MAX_ROUTER_CHOICES).cloned().collect();
        if !choices.is_empty() {
            return Route::Peers(choices);
        }
        let indexer_id = lowest(NodeState::Draining).or_else(|| lowest(NodeState::Dead));
        indexer_id.map_or(Route::Unknown, |indexer_id| self.to_nodes_of(indexer_id, &self.servers))
    }

    /// A dead node's claim yields to a live one, so that a database can be moved off a lost node.
    fn among_claimants(&self, claimants: &[&Member]) -> Route {
        if claimants.iter().any(|node| node.is_self) {
            return Route::Local;
        }
        let is_ours = |node: &Member| self.local.has_clickhouse && indexer_of(node) == self.local.indexer_id;
        let winner = claimants
            .iter()
            .min_by_key(|node| (node.state == NodeState::Dead, !is_ours(node), indexer_of(node)));
        winner.map_or(Route::Unknown, |winner| self.to_nodes_of(indexer_of(winner), claimants))
    }

    fn by_indexer(&self, network: &NetworkSnapshot) -> HashMap<u64, Route> {
        let mut routes = HashMap::new();
        if self.has_no_place_in(network) {
            return routes;
        }
        // Weakest first: each kind of knowledge overrides the one before.
        for node in &self.servers {
            routes
                .entry(indexer_of(node))
                .or_insert_with(|| self.to_nodes_of(indexer_of(node), &self.servers));
        }
        for (indexer_id, peer) in self.directory.listed() {
            routes.insert(*indexer_id, Route::Peers(vec![peer.clone()]));
        }
        for indexer_id in live_indexers(&self.servers) {
            routes.insert(indexer_id, self.to_nodes_of(indexer_id, &self.servers));
        }
        if self.local.has_clickhouse {
            let at_our_address = network.indexers().filter(|indexer| self.local.is_at_address_of(indexer));
            routes.extend(at_our_address.map(|indexer| (indexer.id, Route::Local)));
            routes.insert(self.local.indexer_id, Route::Local);
        }
        routes
    }

    /// Whether this is a lone server with no `indexer_id` that cannot find itself in `network`. Like the
    /// Go proxy, it then takes every database to be its own: any listed gateway might be itself.
    fn has_no_place_in(&self, network: &NetworkSnapshot) -> bool {
        self.local.has_clickhouse
            && self.local.indexer_id == 0
            && self.servers.iter().all(|node| indexer_of(node) == 0)
            && !network.indexers().any(|indexer| indexer.id == 0 || self.local.is_at_address_of(indexer))
    }

    /// The route to those of `nodes` that belong to the indexer and are in the best state.
    fn to_nodes_of(&self, indexer_id: u64, nodes: &[&Member]) -> Route {
        let peers = |state| -> Vec<_> {
            let matching = nodes.iter().filter(|node| indexer_of(node) == indexer_id && node.state == state);
            matching.filter_map(|node| self.directory.by_id(&node.id).cloned()).collect()
        };
        match (peers(NodeState::Ready), peers(NodeState::Draining)) {
            (ready, _) if !ready.is_empty() => Route::Peers(ready),
            (_, draining) if !draining.is_empty() => Route::Draining(draining),
            _ => Route::Down(indexer_id, peers(NodeState::Dead)),
        }
    }
}

fn indexer_of(node: &Member) -> u64 {
    node.advertisement.indexer_id
}

fn live_indexers(nodes: &[&Member]) -> BTreeSet<u64> {
    nodes.iter().filter(|node| node.state != NodeState::Dead).map(|node| indexer_of(node)).collect()
}
