//! The other gateways, by id and by address.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::{LocalNode, Peer};
use crate::{Indexer, Member, NetworkSnapshot, NodeState};

#[derive(Debug)]
pub(super) struct Directory {
    in_use: Vec<Arc<Peer>>,
    listed: BTreeMap<u64, Arc<Peer>>,
    by_id: HashMap<String, Arc<Peer>>,
    by_address: HashMap<(String, u16), Arc<Peer>>,
}

impl Directory {
    pub(super) fn new(local: &LocalNode, nodes: &[Arc<Member>], network: Option<&NetworkSnapshot>) -> Self {
        let gossiping: Vec<_> =
            nodes.iter().filter(|node| !node.is_self).map(|node| gossiping_peer(node)).collect();
        let listed: BTreeMap<_, _> = network
            .into_iter()
            .flat_map(NetworkSnapshot::indexers)
            .filter(|indexer| indexer.is_bound() && !local.is_at_address_of(indexer))
            .map(|indexer| (indexer.id, listed_peer(indexer)))
            .collect();

        // Later entries win: a dead member's address may have passed to another gateway.
        let (dead, live): (Vec<_>, Vec<_>) = gossiping.iter().partition(|peer| peer.state == NodeState::Dead);
        let all = || dead.iter().copied().chain(listed.values()).chain(live.iter().copied());
        let by_id = all().map(|peer| (peer.id.clone(), peer.clone())).collect();
        let by_address = all().map(|peer| ((canonical(&peer.host), peer.port), peer.clone())).collect();

        let represented: HashSet<u64> = nodes
            .iter()
            .filter(|node| node.state != NodeState::Dead && node.advertisement.has_clickhouse)
            .map(|node| node.advertisement.indexer_id)
            .collect();
        let unrepresented = listed.values().filter(|peer| !represented.contains(&peer.indexer_id));
        let in_use = gossiping.iter().chain(unrepresented).cloned().collect();
        Self { in_use, listed, by_id, by_address }
    }

    pub(super) fn in_use(&self) -> &[Arc<Peer>] {
        &self.in_use
    }

    /// The gateways in the network state, other than this one, by indexer id.
    pub(super) fn listed(&self) -> &BTreeMap<u64, Arc<Peer>> {
        &self.listed
    }

    pub(super) fn by_id(&self, id: &str) -> Option<&Arc<Peer>> {
        self.by_id.get(id)
    }

    pub(super) fn by_address(&self, host: &str, port: u16) -> Option<&Arc<Peer>> {
        self.by_address.get(&(canonical(host), port))
    }
}

impl LocalNode {
    pub(super) fn is_at_address_of(&self, indexer: &Indexer) -> bool {
        let is_same_host = |host| canonical(host) == canonical(&indexer.host);
        self.own_addresses.iter().any(|(host, port)| *port == indexer.port && is_same_host(host))
    }
}

fn gossiping_peer(node: &Member) -> Arc<Peer> {
    Arc::new(Peer {
        id: node.id.clone(),
        generation: node.generation,
        indexer_id: node.advertisement.indexer_id,
        host: node.advertisement.internal_host.clone(),
        port: node.advertisement.internal_port,
        state: node.state,
        gossips: true,
    })
}

fn listed_peer(indexer: &Indexer) -> Arc<Peer> {
    Arc::new(Peer {
        id: format!("indexer-{}@{}:{}", indexer.id, indexer.host, indexer.port),
        generation: 0,
        indexer_id: indexer.id,
        host: indexer.host.clone(),
        port: indexer.port,
        state: NodeState::Ready,
        gossips: false,
    })
}

/// One spelling for each host. Names are not resolved.
fn canonical(host: &str) -> String {
    let host = host.trim_matches(['[', ']']);
    host.parse::<IpAddr>().map_or_else(|_| host.to_ascii_lowercase(), |ip| ip.to_canonical().to_string())
}
