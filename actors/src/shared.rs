//! What all actors of one node share.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use actix::{Addr, Supervised};
use arc_swap::ArcSwap;
use housegate_membership::NetworkStateStore;
use housegate_policy::{Limiter, Quotas, Signer, Throttle, Usage};
use serde::Serialize;
use tokio::sync::{Notify, watch};

use crate::cluster::Cluster;
use crate::groups::Groups;
use crate::history::History;
use crate::http::KnownSessions;
use crate::metrics::Metrics;
use crate::peer::{AdminDesk, ClusterTrust, InternalPort, PeerLinks};
use crate::pipeline::Legs;
use crate::registry::SessionTable;
use crate::rules::Rules;
use crate::settings::HostPort;
use crate::supervision::{Child, Supervisor};

/// Where a node is in its life. Phases only advance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// Probing its replicas and joining the cluster.
    Starting,
    Ready,
    /// It has said that it will go, and still accepts clients.
    Leaving,
    /// Its ports are closed or handed over, and its sessions end as they can.
    Draining,
}

/// Sidecar mode: sign every query, and pass it to a gateway.
pub struct Sidecar {
    /// Absent when the gateway is chosen from network state.
    pub upstream: Option<HostPort>,
    /// The account to bill in place of the signer.
    pub payer: Option<String>,
}

pub(crate) struct Shared {
    pub node_id: String,
    pub rules: ArcSwap<Rules>,
    pub phase: watch::Sender<Phase>,
    /// An administrator has taken the node out of service, which unlike a phase can be undone.
    pub is_drained: AtomicBool,
    pub history: History,
    pub http_sessions: KnownSessions,
    pub admin_desk: AdminDesk,
    pub metrics: Metrics,
    pub supervisor: Arc<Supervisor>,
    pub sessions: Arc<SessionTable>,
    pub groups: Groups,
    pub cluster: Cluster,
    /// Rung when a statement may have created or dropped a database.
    pub databases_changed: Notify,
    /// Present on a node that gossips.
    pub trust: Option<ClusterTrust>,
    pub links: PeerLinks,
    /// Where our own ClickHouse reaches this gateway.
    pub callback: HostPort,
    pub legs: Legs,
    /// Keeps the databases and permissions that tenants change.
    pub store: Option<Arc<dyn NetworkStateStore>>,
    pub internal_port: OnceLock<Addr<InternalPort>>,
    /// The relay key, or a sidecar's key.
    pub signer: Option<Arc<dyn Signer>>,
    pub sidecar: Option<Sidecar>,
    pub limiter: Option<Limiter>,
    pub quotas: Quotas,
    pub usage: Option<Usage>,
    pub throttle: Throttle,
}

impl Shared {
    pub fn rules(&self) -> Arc<Rules> {
        self.rules.load_full()
    }

    /// Starts an actor that is restarted whenever it fails.
    pub fn keep<A: Child + Supervised>(
        self: &Arc<Self>,
        build: impl FnOnce(Arc<Self>) -> A + Send + 'static,
    ) -> Addr<A> {
        let shared = Arc::clone(self);
        self.supervisor.keep(|| build(shared))
    }

    /// A router-only node with no relay key passes its clients' own Hello to peers that do not gossip.
    pub fn dials_as_client(&self) -> bool {
        self.signer.is_none() && !self.groups.has_replicas()
    }

    pub fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    /// Whether load balancers and peers should send it no new session.
    pub fn is_draining(&self) -> bool {
        self.is_drained.load(Relaxed) || self.phase() >= Phase::Leaving
    }

    /// Whether sessions end wherever they lose nothing by it.
    pub fn sheds_sessions(&self) -> bool {
        self.is_drained.load(Relaxed) || self.phase() == Phase::Draining
    }
}
