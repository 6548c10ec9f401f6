//! What a node remembers of its queries: the latest ones, and counts by the second.
//!
//! Recording takes one short lock and copies the start of the SQL into a slot that is used again, so it
//! keeps no query alive and soon stops allocating. Credentials are hidden when a record is read.

mod recent;
#[cfg(test)]
mod tests;
mod traffic;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use housegate_policy::Principal;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::recent::Ring;
pub use self::recent::{QueryFilter, QueryRecord};
use self::traffic::Traffic;
pub use self::traffic::{Latencies, TRAFFIC_SECONDS, TrafficSecond};
use crate::error::GateError;
use crate::pipeline::SessionKind;

const KEPT_QUERIES: usize = 1000;
/// Failures have a ring of their own, or a busy node would lose them within a second.
const KEPT_FAILURES: usize = 250;
/// How much of a user's, a database's or a query's name is shown.
pub(crate) const SHOWN_NAME_BYTES: usize = 256;
const SHOWN_GROUPS: usize = 32;

/// A query that has ended.
pub(crate) struct Ended<'a> {
    pub kind: SessionKind,
    pub client: SocketAddr,
    pub user: &'a str,
    pub principal: Option<&'a Arc<Principal>>,
    pub database: &'a str,
    pub upstream: Option<&'a str>,
    pub id: &'a [u8],
    pub sql: &'a [u8],
    pub took: Duration,
    /// Of its exception, ours or ClickHouse's.
    pub code: Option<i32>,
    pub error: Option<&'a GateError>,
}

struct Books {
    queries: Ring,
    failures: Ring,
    traffic: Traffic,
}

pub(crate) struct History(Mutex<Books>);

impl Default for History {
    fn default() -> Self {
        let (queries, failures) = (Ring::new(KEPT_QUERIES), Ring::new(KEPT_FAILURES));
        Self(Mutex::new(Books { queries, failures, traffic: Traffic::default() }))
    }
}

impl History {
    pub fn record(&self, query: &Ended<'_>) {
        let (now, error) = (since_1970(), query.error.map(GateError::for_log).unwrap_or_default());
        let mut books = self.0.lock();
        books.traffic.count(now.as_secs(), query);
        books.queries.push(now, query, &error);
        if query.code.is_some() {
            books.failures.push(now, query, &error);
        }
    }

    /// The newest first.
    pub fn queries(&self, node: &str, filter: &QueryFilter) -> Vec<QueryRecord> {
        // Copied, so that no query waits for the formatting.
        let ring = match self.0.lock() {
            books if filter.only_failed => books.failures.clone(),
            books => books.queries.clone(),
        };
        ring.read(node, filter)
    }

    /// The last `count` whole seconds, oldest first.
    pub fn traffic(&self, count: u64) -> Vec<TrafficSecond> {
        self.0.lock().traffic.before(since_1970().as_secs(), count)
    }
}

/// Gives instants a date that stays the same when the system's clock is set.
pub(crate) struct Clock {
    pub started: Instant,
    started_at: Duration,
}

impl Clock {
    pub fn start() -> Self {
        Self { started: Instant::now(), started_at: since_1970() }
    }

    /// Microseconds since 1970.
    pub fn micros_at(&self, instant: Instant) -> u64 {
        micros(self.started_at + instant.duration_since(self.started))
    }
}

pub(crate) fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

pub(crate) fn shown_groups(principal: Option<&Principal>) -> Vec<String> {
    principal.iter().flat_map(|principal| &principal.groups).take(SHOWN_GROUPS).cloned().collect()
}

/// At most `max_bytes` of `text`, then `…` if there was more.
pub(crate) fn clipped(text: &[u8], max_bytes: usize) -> String {
    match text.split_at_checked(max_bytes) {
        Some((head, [_, ..])) => format!("{}…", String::from_utf8_lossy(head)),
        _ => String::from_utf8_lossy(text).into_owned(),
    }
}
