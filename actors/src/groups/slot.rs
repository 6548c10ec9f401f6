//! Picking a member with a free slot, and waiting for one. Every front door gets its replica here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use housegate_policy::Claim;
use tokio::time::{Instant, timeout};

use super::Group;
use super::queue::{Place, Queue, Verdict};
use crate::error::GateError;
use crate::pool::{Affinity, Interface, Replica};

/// Which members will do.
pub(crate) enum Choice<'a> {
    /// The session's home, or while that is full, any other that is as fit.
    Balanced(&'a mut Affinity),
    /// The one that this key hashes to, or while that is unfit, its runner-up.
    Keyed(&'a [u8]),
    /// The one that holds the session's state, whatever its health and even in a pause.
    Only(&'a Arc<Replica>),
}

/// What a request needs of a group.
pub(crate) struct Wish<'a> {
    pub choice: Choice<'a>,
    pub interface: Interface,
    pub write: bool,
    /// The replicas that have failed it.
    pub tried: &'a [u64],
    /// It runs even on a full member: a login, a statement that frees slots, or part of a query that has one.
    pub is_urgent: bool,
}

/// Counts a query as running on a replica, until dropped.
pub(crate) struct Slot {
    pub replica: Arc<Replica>,
    /// Present where someone may wait for this slot.
    pub(super) queue: Option<Arc<Queue>>,
    /// Present where other gateways count it too.
    pub(super) claim: Option<Box<Claim>>,
}

impl Slot {
    pub(super) fn new(replica: Arc<Replica>, queue: Option<Arc<Queue>>) -> Self {
        replica.running.fetch_add(1, Relaxed);
        Self { replica, queue, claim: None }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // First, so that the waiter who is woken finds it free in Redis too.
        self.claim = None;
        self.replica.running.fetch_sub(1, Relaxed);
        if let Some(queue) = &self.queue {
            queue.wake_first(self.replica.id);
        }
    }
}

impl Group {
    /// A slot on the best member, or `None` when none is left to try. It waits out a pause and a full group.
    /// Dropping the future gives up its place in the queue.
    pub async fn take_slot(&self, mut wish: Wish<'_>) -> Result<Option<Slot>, GateError> {
        if !matches!(wish.choice, Choice::Only(_)) {
            if self.settings.is_disabled {
                return Err(GateError::NoNode(format!("cluster group {:?} is disabled", self.name())));
            }
            self.pool.pause.pass(&self.settings.pool).await?;
        }
        let Some(best) = self.best(&mut wish)? else { return Ok(None) };
        if wish.is_urgent || best.max_running().is_none() {
            return Ok(Some(Slot::new(best, None)));
        }
        Box::pin(self.wait_in_line(wish, best)).await
    }

    /// The error for a request that [`Self::take_slot`] found no member for.
    pub fn lacks_members(&self, node: &str) -> GateError {
        GateError::NoNode(format!("node {node} has no enabled replica in cluster group {:?}", self.name()))
    }

    fn best(&self, wish: &mut Wish<'_>) -> Result<Option<Arc<Replica>>, GateError> {
        if let Choice::Only(replica) = wish.choice {
            return Ok(Some(Arc::clone(replica)));
        }
        let Some(unfit) = self.pool.unfit_for(wish.interface, wish.tried) else {
            return Err(GateError::Unsupported(format!(
                "no member of cluster group {:?} has {}",
                self.name(),
                match wish.interface {
                    Interface::Native => "a native port (native_endpoint)",
                    Interface::Http => "an HTTP interface (endpoint, upstream_http or http_port)",
                }
            )));
        };
        Ok(match &mut wish.choice {
            Choice::Balanced(affinity) => {
                self.pool.choose(self.settings.routing.strategy, affinity, wish.write, &unfit)
            }
            Choice::Keyed(key) => self.pool.choose_by_key(key, wish.write, &unfit),
            Choice::Only(_) => None,
        })
    }

    /// `best`, and the members that may serve in its place.
    fn candidates(&self, wish: &Wish<'_>, best: Arc<Replica>) -> Vec<Arc<Replica>> {
        match (&wish.choice, self.pool.unfit_for(wish.interface, wish.tried)) {
            (Choice::Balanced(_), Some(unfit)) => {
                self.pool.with_alternatives(best, self.settings.routing.strategy, wish.write, &unfit)
            }
            _ => vec![best],
        }
    }

    async fn wait_in_line(&self, mut wish: Wish<'_>, best: Arc<Replica>) -> Result<Option<Slot>, GateError> {
        let waited = self.settings.queue.wait_timeout;
        let (key, limit) = match self.settings.queue.max_queued {
            Some(limit) => ("max_queued_queries", limit as usize),
            None => ("pool.max_waiting", self.settings.pool.max_waiting),
        };
        let deadline = Instant::now() + waited;
        let mut place = Place::new(&self.queue);
        let mut candidates = self.candidates(&wish, best);
        loop {
            if !self.pool.pause.is_on() || matches!(wish.choice, Choice::Only(_)) {
                match place.ask(&candidates, limit, self.settings.queue.max_queued).await {
                    Verdict::Granted(slot) => return Ok(Some(slot)),
                    Verdict::Wait => {}
                    Verdict::QueueFull => {
                        self.queue.metrics.full.inc();
                        return Err(GateError::QueueFull { group: self.name().to_owned(), key, limit });
                    }
                }
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                self.queue.metrics.timed_out.inc();
                return Err(GateError::NoSlot { group: self.name().to_owned(), waited });
            }
            // Either way it is time to look again.
            let _ = timeout(left, place.until_stirred()).await;
            let Some(best) = self.best(&mut wish)? else { return Ok(None) };
            candidates = self.candidates(&wish, best);
        }
    }
}
