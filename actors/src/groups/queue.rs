//! Who waits for a slot in one group, first come first served.
//!
//! A waiter stands in the line of each member that would do for it, and may take a slot when there are more
//! free ones than waiters before it. So one that waits for a certain member holds up nobody at another.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::Slot;
use crate::metrics::{GroupQueueMetrics, QueueMetrics};
use crate::pool::Replica;

/// How often the first of a line looks for what nobody tells it of, such as a raised limit.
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
    lines: Mutex<Lines>,
    pub metrics: GroupQueueMetrics,
}

impl Queue {
    pub fn new(group: &str, metrics: &QueueMetrics) -> Self {
        Self { lines: Mutex::default(), metrics: metrics.of(group) }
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
}

impl<'a> Place<'a> {
    pub fn new(queue: &'a Arc<Queue>) -> Self {
        let mut lines = queue.lines.lock();
        lines.last_ticket += 1;
        Self {
            queue,
            ticket: lines.last_ticket,
            bell: Arc::default(),
            stands_at: Vec::new(),
            queued_since: None,
        }
    }

    /// Takes a slot on the first of `candidates` that has one, or else stands in all their lines.
    pub async fn ask(&mut self, candidates: &[Arc<Replica>], max_queued: usize) -> Verdict {
        let queue = self.queue;
        let mut lines = queue.lines.lock();
        if let Some(replica) = candidates.iter().find(|replica| lines.has_slot_for(self.ticket, replica)) {
            self.stand_at(&mut lines, &[]);
            return Verdict::Granted(Slot::new(Arc::clone(replica), Some(Arc::clone(queue))));
        }
        if self.queued_since.is_none() && lines.queued >= max_queued {
            return Verdict::QueueFull;
        }
        self.stand_at(&mut lines, candidates);
        Verdict::Wait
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
