//! What an administrator can see of a node and do to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use tokio::sync::mpsc;
use utoipa::ToSchema;
use uuid::Uuid;

use super::Node;
use crate::history::{QueryFilter, QueryRecord, TrafficSecond};
use crate::peer::{AdminAnswer, AdminCall, IncomingCall, ask_peer};
use crate::pool::{PoolRefusal, ReplicaStatus};
use crate::registry::{Broadcast, KillOutcome, ListSessions, SessionFilter, SessionList};
use crate::session::Order;
use crate::supervision::ActorStatus;

/// The connections to one cluster group.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct PoolStatus {
    pub name: String,
    pub paused: bool,
    /// Logins and queries that wait for the pause to end.
    pub held: usize,
    /// Connections that run a query, pinned ones aside.
    pub leased: usize,
    /// For each replica.
    pub max_open: usize,
    pub replicas: Vec<ReplicaStatus>,
}

impl Node {
    /// A page of sessions, or `None` if the registry restarted under the request.
    pub async fn sessions(&self, filter: SessionFilter) -> Option<SessionList> {
        self.registry.send(ListSessions(filter)).await.ok()
    }

    /// Cancels a session's query: any, or the one that `started_at`. `None` if there is no such session.
    pub async fn cancel_query(&self, session: Uuid, started_at: Option<u64>) -> Option<KillOutcome> {
        self.shared.sessions.cancel(session, started_at).await
    }

    /// `None` if there is no such session.
    pub async fn close_session(&self, session: Uuid) -> Option<KillOutcome> {
        self.shared.sessions.close(session).await
    }

    pub fn recent_queries(&self, filter: &QueryFilter) -> Vec<QueryRecord> {
        self.shared.history.queries(self.id(), filter)
    }

    /// The last `count` whole seconds, oldest first.
    pub fn traffic(&self, count: u64) -> Vec<TrafficSecond> {
        self.shared.history.traffic(count)
    }

    pub fn supervision_tree(&self) -> Vec<ActorStatus> {
        self.shared.supervisor.tree()
    }

    pub fn uptime(&self) -> Duration {
        self.shared.sessions.clock.started.elapsed()
    }

    /// Whether it wants no new sessions, because it shuts down or an administrator said so.
    pub fn is_draining(&self) -> bool {
        self.shared.is_draining()
    }

    /// Takes the node out of service, or back in. Its ports stay open, and a shutdown is not undone.
    pub fn set_drained(&self, drained: bool) {
        self.shared.is_drained.store(drained, Relaxed);
        self.advertise();
        self.registry.do_send(Broadcast(Order::Reconsider));
    }

    pub fn pools(&self) -> Vec<PoolStatus> {
        let status = self.shared.groups.all().into_iter().map(|group| {
            let (pool, replicas) = (&group.pool, group.pool.status());
            PoolStatus {
                name: group.name().to_owned(),
                paused: pool.pause.is_on(),
                held: pool.pause.held(),
                leased: replicas.iter().map(|replica| replica.leased).sum(),
                max_open: group.settings.pool.max_open,
                replicas,
            }
        });
        status.collect()
    }

    /// While a pool is paused, its logins and queries wait, each up to `pool.wait_timeout`.
    pub fn set_paused(&self, pool: &str, paused: bool) -> Result<(), PoolRefusal> {
        self.shared.groups.get(pool).ok_or(PoolRefusal::NoSuchPool)?.pool.set_paused(paused);
        if !paused {
            self.probe_soon(Some(pool));
        }
        Ok(())
    }

    /// Switches a server in every group that lists it, or in none.
    pub fn set_replica_enabled(&self, address: &str, enabled: bool) -> Result<(), PoolRefusal> {
        let mut groups = self.shared.groups.all();
        groups.retain(|group| group.pool.members().iter().any(|member| *member.replica.name == *address));
        if groups.is_empty() {
            return Err(PoolRefusal::NoSuchReplica);
        }
        if !enabled && !groups.iter().all(|group| group.pool.has_enabled_replica_besides(address)) {
            return Err(PoolRefusal::LastReplica);
        }
        groups.iter().for_each(|group| group.pool.set_enabled(address, enabled));
        Ok(())
    }

    /// The admin requests that peers pass on. Until this is called they are refused.
    pub fn admin_calls(&self) -> mpsc::Receiver<IncomingCall> {
        self.shared.admin_desk.open()
    }

    /// Passes a request to one peer. `None` if there is no such node; an error says why it is silent.
    pub async fn ask(
        &self,
        node: &str,
        call: AdminCall,
        patience: Duration,
    ) -> Option<Result<AdminAnswer, String>> {
        let peer = Arc::clone(self.view().peer(node)?);
        Some(ask_peer(&self.shared, &peer, call, patience).await)
    }

    /// Passes a request to all peers at once.
    pub async fn ask_all(
        &self,
        call: &AdminCall,
        patience: Duration,
    ) -> Vec<(String, Result<AdminAnswer, String>)> {
        let view = self.view();
        let asking = view.peers().iter().map(|peer| async move {
            (peer.id.clone(), ask_peer(&self.shared, peer, call.clone(), patience).await)
        });
        join_all(asking).await
    }

    pub(super) fn refresh_admin_gauges(&self) {
        let metrics = &self.shared.metrics.admin;
        metrics.draining.set(self.is_draining().into());
        metrics.conflicts.set(self.view().conflicts().len() as i64);
        for gauges in [&metrics.paused, &metrics.held, &metrics.max_open, &metrics.enabled] {
            gauges.reset();
        }
        for pool in self.pools() {
            metrics.paused.with_label_values(&[&pool.name]).set(pool.paused.into());
            metrics.held.with_label_values(&[&pool.name]).set(pool.held as i64);
            for replica in &pool.replicas {
                let labels = [&pool.name, &replica.address];
                metrics.enabled.with_label_values(&labels).set(replica.enabled.into());
                metrics.max_open.with_label_values(&labels).set(pool.max_open as i64);
            }
        }
    }
}
