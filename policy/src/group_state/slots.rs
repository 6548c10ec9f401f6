//! The slots and the queue of a cluster group, counted across the gateways that share a Redis.
//!
//! Every entry lapses by Redis's clock unless its gateway renews it. A waiter does that by asking again; one
//! loop renews the slots and gives them back, so that a renewal never brings back what was given up.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Pipeline, Script};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::{GroupStore, PREFIX};
use crate::redis_link::LinkError;

/// A key that nobody has written to for this long is removed. It is far more than any `slot_timeout`.
const KEY_LIFE_MS: u64 = 3_600_000;
const RENEWALS_IN_A_TIMEOUT: u32 = 5;
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// The most entries in one round trip.
const BATCH: usize = 500;
/// Older ones are left to lapse.
const MAX_UNSENT_RELEASES: usize = 10_000;
/// How many of the latest releases go along with a request for a slot, which may overtake them otherwise.
const RELEASES_SENT_ALONG: usize = 16;

pub(super) struct Slots {
    take: Script,
    timeout: Duration,
    book: Mutex<Book>,
    work: Notify,
    is_renewal_due: AtomicBool,
}

#[derive(Default)]
struct Book {
    /// The key of each slot, by the id of its query.
    held: HashMap<String, String>,
    /// Oldest first. One stays here until Redis has confirmed it.
    released: VecDeque<Release>,
    last_serial: u64,
}

struct Release {
    serial: u64,
    id: String,
    keys: Vec<String>,
}

impl Slots {
    pub fn new(timeout: Duration) -> Self {
        Self {
            take: Script::new(include_str!("take.lua")),
            timeout,
            book: Mutex::default(),
            work: Notify::new(),
            is_renewal_due: AtomicBool::new(false),
        }
    }

    pub fn renew_soon(&self) {
        self.is_renewal_due.store(true, Relaxed);
        self.work.notify_one();
    }

    fn renewal_interval(&self) -> Duration {
        self.timeout / RENEWALS_IN_A_TIMEOUT
    }

    fn timeout_ms(&self) -> u64 {
        u64::try_from(self.timeout.as_millis()).unwrap_or(KEY_LIFE_MS)
    }
}

/// A member that would do for a query.
pub struct Candidate<'a> {
    pub cluster: &'a str,
    /// With 0, the query only stands in this member's line.
    pub slots: u32,
}

/// What Redis says to a [`Claim`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// It has a slot on the candidate with this index.
    Granted(usize),
    Wait,
    QueueFull,
}

/// One query's place in a group's queue, and then its slot. Dropping it, on any thread, gives up either.
pub struct Claim {
    store: GroupStore,
    id: String,
    group: String,
    ticket: u64,
    /// Every member that it has asked for. The candidates of the last request come first.
    clusters: Vec<String>,
    /// Since when it is known to stand in the lines of that many of `clusters`.
    standing: Option<(Instant, usize)>,
}

impl Claim {
    /// Takes a slot on the first candidate that has one for it, or stands in line. `None` if Redis cannot say.
    pub async fn ask(&mut self, candidates: &[Candidate<'_>], max_queued: Option<u32>) -> Option<Turn> {
        if self.has_nothing_to_ask(candidates) {
            return Some(Turn::Wait);
        }
        let mut former = std::mem::take(&mut self.clusters);
        former.retain(|cluster| candidates.iter().all(|candidate| candidate.cluster != cluster));
        self.clusters =
            candidates.iter().map(|candidate| candidate.cluster.to_owned()).chain(former).collect();
        self.standing = None;

        let slots = &self.store.0.slots;
        let mut call = slots.take.key(self.keys());
        call.arg(&self.id).arg(self.ticket).arg(slots.timeout_ms()).arg(KEY_LIFE_MS);
        call.arg(max_queued.unwrap_or(0));
        for index in 0..self.clusters.len() {
            call.arg(candidates.get(index).map_or(-1, |candidate| i64::from(candidate.slots)));
        }
        for release in slots.book.lock().released.iter().rev().take(RELEASES_SENT_ALONG) {
            call.arg(&release.id);
        }
        let call = &call;
        let answer: i64 =
            self.store.call(|mut redis| async move { call.invoke_async(&mut redis).await }).await.ok()?;
        Some(match usize::try_from(answer) {
            Err(_) => Turn::QueueFull,
            Ok(0) => {
                self.standing = Some((Instant::now(), candidates.len()));
                Turn::Wait
            }
            Ok(number) => Turn::Granted(number - 1),
        })
    }

    /// Keeps a slot on `cluster` until dropped. One that was taken while Redis was away counts once it is back.
    pub fn hold(self, cluster: &str) -> Self {
        self.store.0.slots.book.lock().held.insert(self.id.clone(), self.key("slots", cluster));
        self
    }

    /// Whether it can take no slot anyway, and stands in the right lines for a while yet.
    fn has_nothing_to_ask(&self, candidates: &[Candidate<'_>]) -> bool {
        self.standing.is_some_and(|(since, lines)| {
            let stands_at = |cluster| self.clusters.iter().take(lines).any(|known| known == cluster);
            since.elapsed() < self.store.0.slots.renewal_interval()
                && lines == candidates.len()
                && candidates.iter().all(|candidate| candidate.slots == 0 && stands_at(candidate.cluster))
        })
    }

    /// In the order that the script expects.
    fn keys(&self) -> Vec<String> {
        let of_members =
            self.clusters.iter().flat_map(|cluster| [self.key("slots", cluster), self.key("line", cluster)]);
        [format!("{PREFIX}:{}:waiters", self.group)].into_iter().chain(of_members).collect()
    }

    fn key(&self, kind: &str, cluster: &str) -> String {
        format!("{PREFIX}:{}:{kind}:{cluster}", self.group)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (slots, keys) = (&self.store.0.slots, self.keys());
        let mut book = slots.book.lock();
        book.held.remove(&self.id);
        if book.released.len() >= MAX_UNSENT_RELEASES {
            book.released.pop_front();
        }
        book.last_serial += 1;
        let release = Release { serial: book.last_serial, id: std::mem::take(&mut self.id), keys };
        book.released.push_back(release);
        slots.work.notify_one();
    }
}

impl GroupStore {
    /// A claim to a slot in `group`. Lower tickets are served first.
    pub fn claim(&self, group: &str, ticket: u64) -> Claim {
        Claim {
            store: self.clone(),
            id: format!("{:032x}", rand::random::<u128>()),
            group: group.to_owned(),
            ticket,
            clusters: Vec::new(),
            standing: None,
        }
    }

    /// Gives back the slots of queries that have ended. If Redis does not take them, they lapse by themselves.
    pub async fn flush(&self) {
        if let Err(error) = self.send_releases().await {
            tracing::warn!(%error, "slots of cluster groups are left to lapse");
        }
    }

    pub(super) async fn keep_slots(&self) -> Infallible {
        let (slots, mut next_renewal) = (&self.0.slots, Instant::now());
        loop {
            let mut outcome = self.send_releases().await;
            if slots.is_renewal_due.swap(false, Relaxed) || Instant::now() >= next_renewal {
                let renewed = self.renew().await;
                next_renewal =
                    Instant::now() + renewed.as_ref().map_or(Duration::ZERO, |()| slots.renewal_interval());
                outcome = outcome.and(renewed);
            }
            match outcome {
                // Either ending of the wait means that there is work.
                Ok(()) => drop(timeout_at(next_renewal, slots.work.notified()).await),
                Err(_) => sleep(RETRY_INTERVAL).await,
            }
        }
    }

    /// Sends those that are due now. Later ones are left, so that a steady stream does not hold up renewals.
    async fn send_releases(&self) -> Result<(), LinkError> {
        let book = &self.0.slots.book;
        let newest = book.lock().last_serial;
        loop {
            let (mut pipeline, mut last_sent) = (Pipeline::new(), None);
            for release in book.lock().released.iter().take(BATCH).filter(|release| release.serial <= newest)
            {
                for key in &release.keys {
                    pipeline.cmd("ZREM").arg(key).arg(&release.id).ignore();
                }
                last_sent = Some(release.serial);
            }
            let Some(last_sent) = last_sent else { return Ok(()) };
            self.send(&pipeline).await?;
            book.lock().released.retain(|release| release.serial > last_sent);
        }
    }

    /// Also adds the slots that Redis lacks, whatever the limit: their queries are running already.
    async fn renew(&self) -> Result<(), LinkError> {
        let slots = &self.0.slots;
        let held: Vec<_> = slots.book.lock().held.clone().into_iter().collect();
        for batch in held.chunks(BATCH) {
            let (seconds, microseconds): (u64, u64) = self
                .call(|mut redis| async move { redis::cmd("TIME").query_async(&mut redis).await })
                .await?;
            let lapse = seconds.saturating_mul(1000).saturating_add(microseconds / 1000 + slots.timeout_ms());
            let mut pipeline = Pipeline::new();
            for (id, key) in batch {
                pipeline.cmd("ZADD").arg(key).arg(lapse).arg(id).ignore();
                pipeline.cmd("PEXPIRE").arg(key).arg(KEY_LIFE_MS).ignore();
            }
            self.send(&pipeline).await?;
        }
        Ok(())
    }

    pub(super) async fn send(&self, pipeline: &Pipeline) -> Result<(), LinkError> {
        self.call(|mut redis| async move { pipeline.query_async(&mut redis).await }).await
    }
}
