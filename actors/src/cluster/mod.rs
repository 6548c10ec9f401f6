//! What this node knows of the cluster: two actors feed it, and sessions read one immutable view.

mod discovery;
mod membership;
mod network_state;

use std::sync::Arc;

use arc_swap::ArcSwap;
use housegate_membership::{LocalNode, Members, NetworkSnapshot, NodeState, PlacementView};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;
use tokio::time::Instant;

pub use membership::GossipParts;
pub(crate) use membership::{Advertise, Membership, StopGossip};
pub(crate) use network_state::NetworkState;

/// Says which indexer this node is. It is asked anew each time, since a host may learn it late.
pub type IndexerId = Arc<dyn Fn() -> u64 + Send + Sync>;

/// The mirror of network state, as `/health` shows it.
#[derive(Clone, Debug, Serialize)]
pub struct NetworkStateStatus {
    /// Whether it was ever read.
    pub loaded: bool,
    /// For how long it has been unreadable; 0 while all is well.
    pub staleness_seconds: f64,
    pub error: Option<String>,
}

#[derive(Default)]
struct Mirror {
    /// Absent until the first successful read.
    snapshot: Option<Arc<NetworkSnapshot>>,
    /// Since when, and why, reading fails.
    failure: Option<(Instant, String)>,
}

struct Sources {
    local: LocalNode,
    /// Each is absent when it is not configured.
    members: Option<Arc<Members>>,
    mirror: Option<Mirror>,
}

impl Sources {
    fn view(&self) -> PlacementView {
        // A mirror that has not loaded is still the authority: gossip must not answer in its place.
        let network = self.mirror.as_ref().map(|mirror| mirror.snapshot.clone().unwrap_or_default());
        PlacementView::new(self.local.clone(), self.members.clone(), network)
    }

    fn is_settled(&self) -> bool {
        self.members.as_ref().is_none_or(|members| members.joined)
            && self.mirror.as_ref().is_none_or(|mirror| mirror.snapshot.is_some() || mirror.failure.is_some())
    }
}

pub(crate) struct Cluster {
    indexer_id: IndexerId,
    sources: Mutex<Sources>,
    view: ArcSwap<PlacementView>,
    /// True once gossip has joined and network state has been tried. It is sent anew with each view.
    settled: watch::Sender<bool>,
}

impl Cluster {
    pub fn new(indexer_id: IndexerId, local: LocalNode, gossips: bool, has_network_state: bool) -> Self {
        let sources = Sources {
            local,
            members: gossips.then(Arc::default),
            mirror: has_network_state.then(Mirror::default),
        };
        Self {
            indexer_id,
            view: ArcSwap::from_pointee(sources.view()),
            settled: watch::Sender::new(sources.is_settled()),
            sources: Mutex::new(sources),
        }
    }

    pub fn indexer_id(&self) -> u64 {
        (self.indexer_id)()
    }

    pub fn view(&self) -> arc_swap::Guard<Arc<PlacementView>> {
        self.view.load()
    }

    pub async fn until_settled(&self) {
        // The sender lives in `self`.
        let _ = self.settled.subscribe().wait_for(|settled| *settled).await;
    }

    /// Resolves when gossip finds the node dead.
    pub async fn until_dead(&self, node: &str) {
        self.until(|view| view.peer(node).is_some_and(|peer| peer.state == NodeState::Dead)).await;
    }

    /// Resolves with the first view of which `holds` is true.
    pub async fn until(&self, holds: impl Fn(&PlacementView) -> bool) {
        let _ = self.settled.subscribe().wait_for(|_| holds(&self.view())).await;
    }

    /// Takes up a new indexer id, or a reload that added or removed all replicas.
    pub fn refresh_local(&self, has_clickhouse: bool) {
        let indexer_id = self.indexer_id();
        self.update(|Sources { local, .. }| {
            let before = (local.indexer_id, local.has_clickhouse);
            (local.indexer_id, local.has_clickhouse) = (indexer_id, has_clickhouse);
            before != (indexer_id, has_clickhouse)
        });
    }

    pub fn network_state(&self) -> Option<NetworkStateStatus> {
        let sources = self.sources.lock();
        let Mirror { snapshot, failure } = sources.mirror.as_ref()?;
        Some(NetworkStateStatus {
            loaded: snapshot.is_some(),
            staleness_seconds: failure.as_ref().map_or(0.0, |(since, _)| since.elapsed().as_secs_f64()),
            error: failure.as_ref().map(|(_, error)| error.clone()),
        })
    }

    /// Applies `change`, which says whether the view is out of date.
    fn update(&self, change: impl FnOnce(&mut Sources) -> bool) {
        let mut sources = self.sources.lock();
        if change(&mut sources) {
            self.view.store(Arc::new(sources.view()));
        }
        self.settled.send_replace(sources.is_settled());
    }
}
