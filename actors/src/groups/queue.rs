//! Who waits for a slot in one group, first come first served.
//!
//! A waiter stands in the line of each member that would do for it, and may take a slot when there are more
//! free ones than waiters before it. So one that waits for a certain member holds up nobody at another.
//!
//! With Redis, the same lines exist there for all gateways, and a slot must be free in both. Tickets are times,
//! so that the two agree on the order. While Redis is away, the lines here decide alone.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use housegate_policy::{Candidate, Claim, GroupStore, Turn};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::Slot;
use crate::history::since_1970;
use crate::metrics::{GroupQueueMetrics, QueueMetrics};
use crate::pool::Replica;

/// How often the first of a line looks for what nobody tells it of, such as a slot freed on another gateway.
const FIRST_LOOKS_EVERY: Duration = Duration::from_millis(50);
/// How often the others check that they still stand in the right lines.
const OTHERS_LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Lines {
    last_ticket: u64,
    /// By replica, then by ticket.
    by_replica: HashMap<u64, BTreeMap<u64, Arc<Notify>>>,
    queued: usize,
}

impl Lines {
    fn wake_first(&self, replica: u64) {
        if let Some((_, first)) = self.by_replica.get(&replica).and_then(BTreeMap::first_key_value) {
            first.notify_one();
        }
    }

    fn has_slot_for(&self, ticket: u64, replica: &Replica) -> bool {
        let Some(limit) = replica.max_running() else { return true };
        let free = (limit as usize).saturating_sub(replica.running.load(Relaxed));
        let ahead =
            self.by_replica.get(&replica.id).map_or(0, |line| line.range(..ticket).take(free).count());
        ahead < free
    }

    fn leave(&mut self, ticket: u64, replica: u64) {
        let Some(line) = self.by_replica.get_mut(&replica) else { return };
        let was_first = line.first_key_value().is_some_and(|(first, _)| *first == ticket);
        line.remove(&ticket);
        if line.is_empty() {
            self.by_replica.remove(&replica);
        } else if was_first {
            self.wake_first(replica);
        }
    }
}

pub(super) struct Queue {
    group: String,
    lines: Mutex<Lines>,
    store: Option<GroupStore>,
    pub metrics: GroupQueueMetrics,
}

impl Queue {
    pub fn new(group: &str, store: Option<GroupStore>, metrics: &QueueMetrics) -> Self {
        Self { group: group.to_owned(), lines: Mutex::default(), store, metrics: metrics.of(group) }
    }

    pub fn queued(&self) -> usize {
        self.lines.lock().queued
    }

    pub fn wake_first(&self, replica: u64) {
        self.lines.lock().wake_first(replica);
    }
}

pub(super) enum Verdict {
    Granted(Slot),
    Wait,
    QueueFull,
}

/// A request's turn, given up when dropped.
pub(super) struct Place<'a> {
    queue: &'a Arc<Queue>,
    ticket: u64,
    bell: Arc<Notify>,
    /// The replicas in whose lines it stands.
    stands_at: Vec<u64>,
    queued_since: Option<Instant>,
    /// Its turn among all gateways.
    claim: Option<Claim>,
}

impl<'a> Place<'a> {
    pub fn new(queue: &'a Arc<Queue>) -> Self {
        let now = u64::try_from(since_1970().as_micros()).unwrap_or_default();
        let mut lines = queue.lines.lock();
        lines.last_ticket = now.max(lines.last_ticket + 1);
        let ticket = lines.last_ticket;
        drop(lines);
        Self {
            queue,
            ticket,
            claim: queue.store.as_ref().map(|store| store.claim(&queue.group, ticket)),
            bell: Arc::default(),
            stands_at: Vec::new(),
            queued_since: None,
        }
    }

    /// Takes a slot on the first of `candidates` that has one, or else stands in all their lines.
    /// `max_queued` bounds the queue on this node, and `max_shared` that of all gateways.
    pub async fn ask(
        &mut self,
        candidates: &[Arc<Replica>],
        max_queued: usize,
        max_shared: Option<u32>,
    ) -> Verdict {
        let (queue, turn) = (self.queue, self.ask_redis(candidates, max_shared).await);
        let mut lines = queue.lines.lock();
        let granted = match turn {
            Some(Turn::Granted(index)) => candidates.get(index),
            Some(Turn::Wait) => None,
            Some(Turn::QueueFull) => return Verdict::QueueFull,
            None => candidates.iter().find(|replica| lines.has_slot_for(self.ticket, replica)),
        };
        if let Some(replica) = granted {
            self.stand_at(&mut lines, &[]);
            let mut slot = Slot::new(Arc::clone(replica), Some(Arc::clone(queue)));
            slot.claim = self.claim.take().map(|claim| Box::new(claim.hold(&replica.cluster())));
            return Verdict::Granted(slot);
        }
        if self.queued_since.is_none() && lines.queued >= max_queued {
            return Verdict::QueueFull;
        }
        self.stand_at(&mut lines, candidates);
        Verdict::Wait
    }

    /// `None` if there is no Redis, or it cannot say.
    async fn ask_redis(&mut self, replicas: &[Arc<Replica>], max_queued: Option<u32>) -> Option<Turn> {
        let claim = self.claim.as_mut()?;
        let names: Vec<_> = replicas.iter().map(|replica| replica.cluster()).collect();
        let candidates: Vec<_> = {
            let lines = self.queue.lines.lock();
            let slots = |replica: &Replica| match lines.has_slot_for(self.ticket, replica) {
                true => replica.max_running().unwrap_or(u32::MAX),
                false => 0,
            };
            let named = names.iter().zip(replicas);
            named.map(|(cluster, replica)| Candidate { cluster, slots: slots(replica) }).collect()
        };
        // One that has a place keeps it, even if Redis has lost it.
        claim.ask(&candidates, max_queued.filter(|_| self.queued_since.is_none())).await
    }

    /// Stands in the lines of `replicas` and in no other. With none, it is out of the queue.
    fn stand_at(&mut self, lines: &mut Lines, replicas: &[Arc<Replica>]) {
        let ids: Vec<_> = replicas.iter().map(|replica| replica.id).collect();
        for left in self.stands_at.iter().filter(|id| !ids.contains(id)) {
            lines.leave(self.ticket, *left);
        }
        for joined in ids.iter().filter(|id| !self.stands_at.contains(id)) {
            lines.by_replica.entry(*joined).or_default().insert(self.ticket, Arc::clone(&self.bell));
        }
        match (self.queued_since, ids.is_empty()) {
            (None, false) => {
                self.queued_since = Some(Instant::now());
                lines.queued += 1;
                self.queue.metrics.queued.inc();
            }
            (Some(since), true) => {
                self.queued_since = None;
                lines.queued -= 1;
                self.queue.metrics.queued.dec();
                self.queue.metrics.wait_seconds.observe(since.elapsed().as_secs_f64());
            }
            _ => {}
        }
        self.stands_at = ids;
    }

    /// Returns when it is worth asking again.
    pub async fn until_stirred(&self) {
        let interval = if self.is_first() { FIRST_LOOKS_EVERY } else { OTHERS_LOOK_EVERY };
        let _ = timeout(interval, self.bell.notified()).await;
    }

    fn is_first(&self) -> bool {
        let lines = self.queue.lines.lock();
        let first_at = |id| lines.by_replica.get(id)?.keys().next().copied();
        self.stands_at.iter().any(|id| first_at(id) == Some(self.ticket))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if !self.stands_at.is_empty() {
            let queue = self.queue;
            self.stand_at(&mut queue.lines.lock(), &[]);
        }
    }
}
