//! The mixed load: a thread for each client, and the journal that they all write to.

mod driver;
mod http;
mod requests;
mod worker;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) use self::driver::Driver;
pub(crate) use self::requests::Stream;
pub(crate) use self::worker::{ROLES, Role, work};
use crate::history::{Operation, Outcome};

/// Starts every query of the load, so that ClickHouse's list of processes tells them from others.
pub(crate) const QUERY_MARK: &str = "/* chaos */";
pub(crate) const ROWS_TABLE: &str = "chaos_rows";
/// The load stops by itself, whatever becomes of the scenario.
const MAX_RUN_TIME: Duration = Duration::from_secs(15 * 60);

pub(crate) struct Journal {
    started_at: Instant,
    operations: Mutex<Vec<Operation>>,
    next_id: AtomicU64,
    is_closed: AtomicBool,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            started_at: Instant::now(),
            operations: Mutex::default(),
            next_id: AtomicU64::new(0),
            is_closed: AtomicBool::new(false),
        }
    }

    pub fn now(&self) -> Duration {
        self.started_at.elapsed()
    }

    /// Asks the clients to leave after their current operation.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// How many operations `client` has both begun and ended since `time`, and how many of them succeeded.
    pub fn progress(&self, client: &str, time: Duration) -> (usize, usize) {
        let operations = self.operations.lock();
        let own = || {
            operations.iter().filter(|operation| operation.client == client && operation.started_at >= time)
        };
        (own().count(), own().filter(|operation| operation.outcome == Outcome::Done).count())
    }

    pub fn into_operations(self) -> Vec<Operation> {
        self.operations.into_inner()
    }

    fn is_open(&self) -> bool {
        !self.is_closed.load(Relaxed) && self.now() < MAX_RUN_TIME
    }

    fn take_ids(&self, count: u64) -> Range<u64> {
        let first = self.next_id.fetch_add(count, Relaxed);
        first..first + count
    }

    fn record(&self, operation: Operation) {
        self.operations.lock().push(operation);
    }
}
