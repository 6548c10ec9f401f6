//! A connection while a query has it, and what remains of it between queries.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use housegate_membership::{NodeState, Peer};
use housegate_proto::Exception;
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use super::{Errand, Tried};
use crate::error::{GateError, code, is_interrupted_read};
use crate::groups::Slot;
use crate::net::within;
use crate::pipeline::Destination;
use crate::pool::{Owner, Pooled};
use crate::rules::Rules;
use crate::shared::Shared;
use crate::upstream::{Connection, UpstreamHandle};

/// A write that meets a dead connection has an unknown outcome, so one idle for this long is pinged first.
pub(super) const TRUSTED_IDLE_TIME: Duration = Duration::from_millis(100);

/// A session's own connection to another gateway.
pub(super) struct Hop {
    pub name: Arc<str>,
    /// Absent for a sidecar's gateway and for a route.
    pub peer: Option<Arc<Peer>>,
    pub upstream: UpstreamHandle,
}

/// The claim to a connection, which its Upstream actor has in the meantime.
pub(super) enum Holder {
    Replica(Pooled),
    Gateway(Hop),
}

impl Holder {
    /// Whether its connection leads to `destination`.
    pub fn serves(&self, destination: &Destination) -> bool {
        match (self, destination) {
            (Self::Replica(_), Destination::Local) => true,
            (Self::Gateway(Hop { peer: Some(held), .. }), Destination::Peers(peers)) => {
                peers.iter().any(|peer| peer.id == held.id && peer.generation == held.generation)
            }
            (Self::Gateway(_), Destination::Gateway | Destination::Route(_)) => true,
            _ => false,
        }
    }

    /// Borrows the connection again. An error says what became of it.
    pub async fn resume(mut self, errand: &Errand<'_>) -> Result<Lease, String> {
        let upstream = match &mut self {
            Self::Replica(pooled) => pooled.upstream(),
            Self::Gateway(hop) => &mut hop.upstream,
        };
        let Some(connection) = upstream.borrow(&errand.shared.supervisor) else {
            return Err(format!("{} closed it", self.name()));
        };
        let mut lease = Lease { connection, holder: self, is_reused: true, is_visit: false, slot: None };
        lease.check(errand).await?;
        Ok(lease)
    }

    /// Why a silent upstream should not be waited for any longer, if there is a reason. Failed probes are
    /// one only when the query `can_move`: a server that is merely overloaded must be left to finish.
    pub fn reason_to_give_up(
        &self,
        shared: &Shared,
        address: SocketAddr,
        can_move: bool,
        silent_since: Instant,
    ) -> Option<&'static str> {
        match self {
            Self::Replica(Pooled { replica, .. }) => {
                let has_other = || {
                    shared
                        .groups
                        .get(&replica.group)
                        .is_some_and(|group| group.pool.has_healthy_replica_besides(replica))
                };
                (can_move && !replica.is_healthy() && has_other())
                    .then_some("it fell silent and fails its health probes")
            }
            Self::Gateway(hop) => {
                let peer = hop.peer.as_ref()?;
                if shared.cluster.view().peer(&peer.id).is_some_and(|peer| peer.state == NodeState::Dead) {
                    return Some("it fell silent and gossip finds it dead");
                }
                let limit = shared.rules().session.dial_timeout;
                let is_cut_off = shared.links.reach(peer)?.is_cut_off(address, silent_since, limit);
                is_cut_off.then_some("it fell silent and its port does not answer (dial_timeout)")
            }
        }
    }

    /// Closes a connection that failed, and sends the request elsewhere if it can go elsewhere.
    pub fn blame(self, tried: &mut Tried) {
        match self {
            Self::Replica(pooled) => tried.replicas.push(pooled.replica.id),
            Self::Gateway(hop) => tried.gateways.push(hop.name),
        }
    }

    pub fn peer(&self) -> Option<&Arc<Peer>> {
        match self {
            Self::Replica(_) => None,
            Self::Gateway(hop) => hop.peer.as_ref(),
        }
    }

    pub fn name(&self) -> &Arc<str> {
        match self {
            Self::Replica(pooled) => &pooled.replica.name,
            Self::Gateway(hop) => &hop.name,
        }
    }
}

/// A connection in use. Dropping it closes the connection, which stops its query.
pub(crate) struct Lease {
    pub connection: Box<Connection>,
    pub(super) holder: Holder,
    pub(super) is_reused: bool,
    /// It serves one statement away from the session's database.
    pub(super) is_visit: bool,
    /// Counts the query towards its replica's `max_running_queries`.
    pub(super) slot: Option<Slot>,
}

impl Lease {
    /// The replica's address, or the gateway's name.
    pub fn name(&self) -> &Arc<str> {
        self.holder.name()
    }

    /// Makes it hold `slot`, unless it came with one.
    pub fn counted_by(self, slot: Option<Slot>) -> Self {
        Self { slot: self.slot.or(slot), ..self }
    }

    pub fn leads_to_gateway(&self) -> bool {
        matches!(self.holder, Holder::Gateway(_))
    }

    pub(super) fn peer(&self) -> Option<&Arc<Peer>> {
        self.holder.peer()
    }

    /// Takes the connection out of the shared pool. A gateway at the other end does that by itself.
    pub fn pin(&mut self) -> Result<(), GateError> {
        match &mut self.holder {
            Holder::Replica(pooled) => pooled.pin(),
            Holder::Gateway(_) => Ok(()),
        }
    }

    pub fn reason_to_give_up(
        &self,
        shared: &Shared,
        can_move: bool,
        silent_since: Instant,
    ) -> Option<&'static str> {
        self.holder.reason_to_give_up(shared, self.connection.address, can_move, silent_since)
    }

    /// The loss of a server that `exception` stands for, if it is no verdict on the query itself.
    pub async fn loss_behind(&mut self, exception: &Exception, rules: &Rules) -> Option<String> {
        if self.leads_to_gateway() {
            return is_interrupted_read(exception).then(|| exception.message.clone());
        }
        if ![code::QUERY_WAS_CANCELLED, code::ABORTED].contains(&exception.code) {
            return None;
        }
        // A server that shuts down cancels its queries just as KILL QUERY does, but then it hangs up.
        let answer = tokio::time::timeout(rules.session.dial_timeout, self.connection.ping()).await;
        if answer.is_err() {
            // The Pong may yet come, and must not be taken for the answer to something else.
            let _ = self.connection.stream.shutdown().await;
        }
        matches!(answer, Ok(Err(_))).then(|| "it cancelled the query and hung up".to_owned())
    }

    /// Pings a used connection if it may be dead and that would matter. An error says what became of it.
    pub(super) async fn check(&mut self, errand: &Errand<'_>) -> Result<(), String> {
        // A draining gateway hangs up right after a query, but not right after a Pong.
        let may_have_closed =
            || self.leads_to_gateway() || self.connection.last_heard.elapsed() >= TRUSTED_IDLE_TIME;
        if self.is_reused && (self.connection.in_doubt || !errand.is_repeatable() && may_have_closed()) {
            let pinging = within(errand.rules.session.dial_timeout, "dial_timeout", self.connection.ping());
            Box::pin(pinging)
                .await
                .map_err(|error| format!("{} did not answer a ping: {error}", self.name()))?;
        }
        Ok(())
    }

    /// Returns the connection to its pool, or yields the claim that the session keeps.
    pub(super) fn put_away(
        mut self,
        in_doubt: bool,
        is_pinned: bool,
        owner: Option<Owner>,
    ) -> Option<Holder> {
        self.connection.in_doubt = in_doubt;
        match self.holder {
            Holder::Replica(pooled) if !is_pinned => {
                pooled.release(self.connection, owner);
                return None;
            }
            // Without a ticket, the peer takes the visited database for the session's.
            Holder::Gateway(Hop { peer: Some(peer), .. }) if self.is_visit && !peer.gossips => return None,
            Holder::Replica(ref mut pooled) => pooled.upstream().give_back(self.connection),
            Holder::Gateway(ref hop) => hop.upstream.give_back(self.connection),
        }
        Some(self.holder)
    }
}
