//! A running node: its threads, its actors, and the handle by which its host steers it.

mod admin;
mod clusters;
mod sign_in;
mod tools;
mod workload;

use std::io;
use std::net::TcpListener;
use std::num::NonZero;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use actix::{Addr, Arbiter, ArbiterHandle, System};
use arc_swap::ArcSwap;
use futures_util::future::join_all;
use housegate_membership::{LocalNode, NetworkStateSource, NetworkStateStore, PlacementView};
use housegate_policy::{GroupStore, Limiter, Quotas, Signer, Throttle, Usage};
use prometheus::Registry;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{sleep, timeout};

pub use self::admin::PoolStatus;
pub use self::clusters::{GroupStatus, MemberStatus};
pub use self::tools::{ToolCaller, ToolClient, ToolStream};
use self::workload::WorkloadChores;
use crate::chore::Chore;
use crate::cluster::{
    Advertise, Cluster, GossipParts, IndexerId, Membership, NetworkState, NetworkStateStatus, StopGossip,
};
use crate::groups::Groups;
use crate::listener::{ClosePort, Listener, Port};
use crate::metrics::Metrics;
use crate::peer::{CloseCalls, ClusterTrust, InternalPort, PeerLinks};
use crate::pipeline::Legs;
use crate::pool::{ProbeNow, ReplicaStatus};
use crate::registry::{Broadcast, SessionRegistry, SessionTable};
use crate::rules::Rules;
use crate::session::Order;
use crate::settings::{GroupSettings, HostPort};
use crate::shared::{Phase, Shared, Sidecar};
use crate::supervision::{BudgetSpent, Supervisor};

/// How long a starting node waits for gossip and network state before it serves without them.
const SETTLING_TIME: Duration = Duration::from_secs(5);
/// How long sessions get to tell their clients that the time to drain is up.
const CLOSING_TIME: Duration = Duration::from_secs(2);
/// How long permits and usage reports get to reach their services at the end.
const FLUSHING_TIME: Duration = Duration::from_secs(5);
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(500);

/// All that a node is made of and that no reload changes.
pub struct NodeParts {
    pub id: String,
    pub indexer_id: IndexerId,
    /// The hosts and ports by which network state may name this node.
    pub own_addresses: Vec<(String, u16)>,
    pub gossip: Option<GossipParts>,
    pub network_state: Option<Arc<dyn NetworkStateSource>>,
    /// Keeps the databases and permissions that tenants change.
    pub store: Option<Arc<dyn NetworkStateStore>>,
    /// Where our own ClickHouse reaches this gateway.
    pub callback: HostPort,
    /// The relay key, or a sidecar's key.
    pub signer: Option<Arc<dyn Signer>>,
    pub sidecar: Option<Sidecar>,
    pub limiter: Option<Limiter>,
    pub quotas: Quotas,
    pub usage: Option<Usage>,
    pub group_store: Option<GroupStore>,
}

/// Totals since the start, for the periodic log line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub sessions: usize,
    pub queries: u64,
    pub client_packets: u64,
    pub server_packets: u64,
    pub bytes_to_upstream: u64,
    pub bytes_to_client: u64,
}

/// The handle to a node. Any runtime may use it; the node runs on threads of its own.
pub struct Node {
    shared: Arc<Shared>,
    system: System,
    thread: parking_lot::Mutex<Option<JoinHandle<()>>>,
    arbiters: Arc<[ArbiterHandle]>,
    registry: Addr<SessionRegistry>,
    /// Waits here until the replicas have been probed.
    gossip: parking_lot::Mutex<Option<GossipParts>>,
    membership: OnceLock<Addr<Membership>>,
    listeners: parking_lot::Mutex<Vec<Addr<Listener>>>,
    /// Held only so that they are restarted.
    _network_state: Option<Addr<NetworkState>>,
    _chores: Vec<Addr<Chore>>,
    workload_chores: WorkloadChores,
}

impl Node {
    /// Starts the threads and the actors that need no port.
    pub async fn start(parts: NodeParts, rules: Rules, registry: &Registry) -> io::Result<Self> {
        let metrics = Metrics::new(registry).map_err(io::Error::other)?;
        let (thread, system, arbiters) = start_threads().await?;
        let supervisor = Supervisor::new(system.arbiter().clone(), metrics.actors.clone());
        let local = LocalNode {
            indexer_id: (parts.indexer_id)(),
            has_clickhouse: !rules.groups.is_empty(),
            own_addresses: parts.own_addresses,
        };
        let shared = Arc::new(Shared {
            node_id: parts.id,
            rules: ArcSwap::from_pointee(rules),
            phase: watch::Sender::new(Phase::Starting),
            is_drained: Default::default(),
            history: Default::default(),
            http_sessions: Default::default(),
            admin_desk: Default::default(),
            sessions: SessionTable::new(metrics.active_connections.clone()),
            metrics,
            supervisor: Arc::clone(&supervisor),
            groups: Groups::new(parts.group_store),
            cluster: Cluster::new(
                parts.indexer_id,
                local,
                parts.gossip.is_some(),
                parts.network_state.is_some(),
            ),
            databases_changed: Notify::new(),
            trust: parts.gossip.as_ref().map(|gossip| ClusterTrust::new(&gossip.key)),
            links: PeerLinks::default(),
            callback: parts.callback,
            legs: Legs::default(),
            store: parts.store,
            internal_port: OnceLock::new(),
            signer: parts.signer,
            sidecar: parts.sidecar,
            limiter: parts.limiter,
            quotas: parts.quotas,
            usage: parts.usage,
            throttle: Throttle::new(registry),
        });

        shared.configure_groups(&shared.rules().groups);

        let mut chores = Vec::new();
        if let Some(limiter) = shared.limiter.clone() {
            chores
                .push(supervisor.keep(|| Chore::new(limiter, |limiter| async move { limiter.run().await })));
        }
        if let Some(usage) = shared.usage.clone() {
            chores.push(supervisor.keep(|| Chore::new(usage, |usage| async move { usage.run().await })));
        }
        if let Some(store) = shared.groups.store.clone() {
            chores.push(supervisor.keep(|| Chore::new(store, |store| async move { store.run().await })));
        }
        if parts.gossip.is_some() {
            shared.internal_port.get_or_init(|| shared.keep(InternalPort::new));
        }
        Ok(Self {
            registry: shared.keep(SessionRegistry::new),
            _network_state: parts
                .network_state
                .map(|source| shared.keep(|shared| NetworkState::new(shared, source))),
            _chores: chores,
            workload_chores: WorkloadChores::new(&shared),
            gossip: parts.gossip.into(),
            membership: OnceLock::new(),
            listeners: Default::default(),
            thread: Some(thread).into(),
            shared,
            system,
            arbiters,
        })
    }

    /// Returns once every replica has been probed, which [`Self::open`] should follow.
    pub async fn probe(&self) {
        // A pool that restarts meanwhile probes again by itself.
        join_all(self.shared.groups.actors(None).iter().map(|pool| pool.send(ProbeNow))).await;
    }

    /// Adds a group that serves only callers who name it, or changes one added earlier. Reloads leave it
    /// alone. False if the config has a group of that name.
    pub fn add_group(&self, settings: GroupSettings) -> bool {
        let name = settings.name().to_owned();
        let is_added = self.shared.add_group(settings);
        if is_added {
            self.probe_soon(Some(&name));
        }
        is_added
    }

    /// Removes a group that [`Self::add_group`] added. Its running queries finish.
    pub fn remove_group(&self, name: &str) {
        self.shared.remove_group(name);
    }

    /// Has one group, or each, probed under the current rules.
    fn probe_soon(&self, group: Option<&str>) {
        self.shared.groups.actors(group).iter().for_each(|pool| pool.do_send(ProbeNow));
    }

    /// Joins the cluster, and then accepts clients. Until then they wait in the backlog.
    pub async fn open(&self, client: TcpListener, http: Option<TcpListener>, internal: Option<TcpListener>) {
        if let Some(internal) = internal {
            self.listen(Port::Internal, internal);
        }
        let gossip = self.gossip.lock().take();
        if let Some(gossip) = gossip {
            self.membership.get_or_init(|| self.shared.keep(|shared| Membership::new(shared, gossip)));
        }
        self.settle().await;
        self.listen(Port::Client, client);
        if let Some(http) = http {
            self.listen(Port::Http, http);
        }
        self.advance(Phase::Ready);
    }

    /// As [`Self::open`], for a node whose only client comes through [`Self::connect`].
    pub async fn open_without_ports(&self) {
        self.settle().await;
        self.advance(Phase::Ready);
    }

    async fn settle(&self) {
        if timeout(SETTLING_TIME, self.shared.cluster.until_settled()).await.is_err() {
            tracing::warn!("serving before gossip or network state has answered");
        }
    }

    fn listen(&self, port: Port, socket: TcpListener) {
        let arbiters = Arc::clone(&self.arbiters);
        self.listeners
            .lock()
            .push(self.shared.keep(move |shared| Listener::new(shared, port, socket, arbiters)));
    }

    /// Keeps the view and the advertisement current, and returns only when an actor has failed for good.
    pub async fn supervise(&self) -> BudgetSpent {
        let housekeeping = async {
            loop {
                sleep(HOUSEKEEPING_INTERVAL).await;
                self.shared.links.prune(&self.shared.cluster.view());
                self.shared.http_sessions.sweep();
                self.advertise();
            }
        };
        tokio::select! {
            failure = self.shared.supervisor.failure() => failure,
            never = housekeeping => never,
        }
    }

    /// Puts new rules in force. Running queries finish under the old ones.
    pub fn reload(&self, rules: Rules) {
        self.shared.configure_groups(&rules.groups);
        if let Some(limiter) = &self.shared.limiter {
            limiter.reconfigure(&rules.concurrency);
        }
        if let (Some(verifier), Some(former)) = (rules.login_verifier(), self.shared.rules().login_verifier())
        {
            verifier.succeed(former);
        }
        self.shared.rules.store(Arc::new(rules));
        self.workload_chores.start_missing(&self.shared);
        self.probe_soon(None);
        self.registry.do_send(Broadcast(Order::Reconsider));
        self.advertise();
    }

    /// Says that the node will go: it is no longer ready, and peers send it no new session.
    pub fn leave(&self) {
        self.advance(Phase::Leaving);
    }

    /// Falls silent in gossip, for a successor that has the same sockets.
    pub async fn stop_gossip(&self) {
        if let Some(membership) = self.membership.get() {
            let _ = membership.send(StopGossip).await;
        }
    }

    /// Lets go of the ports. Sessions end from now on wherever they lose nothing by it.
    pub async fn close_ports(&self) {
        let listeners = std::mem::take(&mut *self.listeners.lock());
        for listener in listeners {
            // One that is gone has closed its port too.
            let _ = listener.send(ClosePort).await;
        }
        self.advance(Phase::Draining);
        if let Some(internal_port) = self.shared.internal_port.get() {
            internal_port.do_send(CloseCalls);
        }
        self.registry.do_send(Broadcast(Order::Reconsider));
    }

    /// Waits up to `limit` for the sessions to end, closes the rest, and sends what is owed to other services.
    pub async fn drain(&self, limit: Duration) {
        if timeout(limit, self.shared.sessions.until_empty()).await.is_err() {
            tracing::warn!(
                sessions = self.shared.sessions.len(),
                "shutdown_timeout is up; closing the remaining sessions"
            );
            self.registry.do_send(Broadcast(Order::Close));
            let _ = timeout(CLOSING_TIME, self.shared.sessions.until_empty()).await;
        }
        let _ = timeout(CLOSING_TIME, self.shared.groups.kills.closed()).await;
        let flushing = async {
            if let Some(limiter) = &self.shared.limiter {
                limiter.flush().await;
            }
            self.shared.quotas.flush().await;
            if let Some(store) = self.group_store() {
                store.flush().await;
            }
            if let Some(usage) = &self.shared.usage {
                usage.flush().await;
            }
        };
        if timeout(FLUSHING_TIME, flushing).await.is_err() {
            tracing::warn!("some usage reports or permit releases could not be sent before the end");
        }
    }

    /// Ends all actors and threads, and returns when they are gone.
    pub async fn stop(&self) {
        self.system.stop();
        let thread = self.thread.lock().take();
        if let Some(thread) = thread {
            // A thread that panicked is gone too.
            let _ = tokio::task::spawn_blocking(|| thread.join()).await;
        }
    }

    fn advance(&self, phase: Phase) {
        self.shared.phase.send_modify(|current| *current = phase.max(*current));
        self.advertise();
    }

    fn advertise(&self) {
        self.shared.cluster.refresh_local(self.shared.groups.has_replicas());
        if let Some(membership) = self.membership.get() {
            membership.do_send(Advertise);
        }
    }

    pub fn id(&self) -> &str {
        &self.shared.node_id
    }

    pub fn indexer_id(&self) -> u64 {
        self.shared.cluster.indexer_id()
    }

    pub fn phase(&self) -> Phase {
        self.shared.phase()
    }

    pub fn view(&self) -> Arc<PlacementView> {
        Arc::clone(&self.shared.cluster.view())
    }

    pub fn replicas(&self) -> Vec<ReplicaStatus> {
        self.shared.groups.all().iter().flat_map(|group| group.pool.status()).collect()
    }

    pub fn network_state(&self) -> Option<NetworkStateStatus> {
        self.shared.cluster.network_state()
    }

    pub fn totals(&self) -> Totals {
        let metrics = &self.shared.metrics;
        Totals {
            sessions: self.shared.sessions.len(),
            queries: metrics.queries_forwarded.get(),
            client_packets: metrics.client_packets.total(),
            server_packets: metrics.server_packets.total(),
            bytes_to_upstream: metrics.bytes_to_upstream.get(),
            bytes_to_client: metrics.bytes_to_client.get(),
        }
    }

    /// Brings the gauges up to date. Call it before gathering metrics.
    pub fn refresh_gauges(&self) {
        self.shared.metrics.pool.refresh_gauges(&self.replicas());
        self.refresh_admin_gauges();
        let staleness = self.network_state().map_or(0.0, |status| status.staleness_seconds);
        self.shared.metrics.network_state_staleness.set(staleness);
    }

    /// Makes every actor of a kind panic, and says how many there were.
    #[cfg(feature = "crash-actors")]
    pub fn crash(&self, kind: &str) -> usize {
        self.shared.supervisor.victims.crash(kind)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.system.stop();
    }
}

/// Starts the control arbiter's thread, which starts and outlives one arbiter a core for the sessions.
async fn start_threads() -> io::Result<(JoinHandle<()>, System, Arc<[ArbiterHandle]>)> {
    let (sender, started) = oneshot::channel();
    let thread = std::thread::Builder::new().name("housegate".to_owned()).spawn(move || {
        let runner = System::new();
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let arbiter = |index| Arbiter::builder().name(move |_, _| format!("housegate-{index}")).try_build();
        let arbiters = match (0..cores).map(arbiter).collect::<io::Result<Vec<_>>>() {
            Ok(arbiters) => arbiters,
            Err(error) => return drop(sender.send(Err(error))),
        };
        if sender.send(Ok((System::current(), arbiters.iter().map(Arbiter::handle).collect()))).is_ok() {
            // It only ever stops with code 0.
            let _ = runner.run();
        }
        for arbiter in arbiters {
            arbiter.stop();
            let _ = arbiter.join();
        }
    })?;
    let (system, arbiters) =
        started.await.map_err(|_| io::Error::other("the actor system did not start"))??;
    Ok((thread, system, arbiters))
}
