//! What happened in one scenario, as plain data. Times count from the start of its load.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use serde::Serialize;

#[derive(Clone, Debug, Default, Serialize)]
pub struct History {
    pub tolerance: Tolerance,
    pub timeline: Timeline,
    pub operations: Vec<Operation>,
    /// How often each id is in each database, summed over all ClickHouse servers.
    pub stored: BTreeMap<String, BTreeMap<u64, u64>>,
    /// What was still held once every client had left, and how many of each.
    pub held: BTreeMap<String, u64>,
    /// Each gateway's view of the cluster when the wait for agreement ended.
    pub views: BTreeMap<String, View>,
}

/// Which operations the scenario's fault may fail.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub enum Tolerance {
    #[default]
    Nothing,
    /// All but those of stateless clients that know two entry addresses.
    AllButFailover,
    /// Those that were past retrying, and those that entered through a victim. A spare can serve the rest.
    InFlight,
    /// Some database has no server left, or the sessions themselves are hit.
    Anything,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Timeline {
    /// The containers that were hit.
    pub victims: Vec<String>,
    pub injected_at: Duration,
    /// From the fault until the cluster showed that it knew.
    pub detection: Option<Duration>,
    /// From healing until all gateways had the same, complete view.
    pub agreement: Duration,
    /// From healing until every gateway also served every database.
    pub recovery: Duration,
    pub recovered_at: Duration,
}

/// The nodes that a gateway knows, by id.
pub type View = BTreeMap<String, Seen>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Seen {
    pub state: String,
    pub generation: u64,
    pub indexer_id: u64,
    pub databases: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Operation {
    pub client: String,
    /// The gateway that it was connected to, or tried last.
    pub entry: String,
    /// The client is stateless and knows two entry addresses.
    pub can_fail_over: bool,
    pub started_at: Duration,
    pub ended_at: Duration,
    pub work: Work,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, Serialize)]
pub enum Work {
    Login,
    Read {
        expected: Checksum,
        received: Checksum,
    },
    Insert {
        database: String,
        ids: Range<u64>,
    },
    /// USE, SET, or making a temporary table.
    Statement(String),
    /// A look at the session's state.
    Probe {
        expected: String,
        found: Option<String>,
    },
    /// A long query whose client hangs up.
    Abandon,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub enum Outcome {
    Done,
    Exception {
        code: i32,
        message: String,
    },
    /// The connection was refused, closed or reset.
    Disconnected(String),
    /// The client's own timeout ended the wait.
    TimedOut,
    /// What arrived was not the protocol.
    Garbled(String),
}

/// Stands for a sequence of values, their order included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Checksum {
    pub rows: u64,
    pub hash: u64,
}

impl Checksum {
    pub fn of(values: impl IntoIterator<Item = u64>) -> Self {
        let mut checksum = Self::default();
        values.into_iter().for_each(|value| checksum.add(value));
        checksum
    }

    pub fn add(&mut self, value: u64) {
        self.rows += 1;
        self.hash = (self.hash.rotate_left(5) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
}

impl Operation {
    pub fn duration(&self) -> Duration {
        self.ended_at.saturating_sub(self.started_at)
    }
}

/// Whether there are views, they are all alike, and they show exactly their owners, each as ready.
pub fn views_agree(views: &BTreeMap<String, View>) -> bool {
    views.values().next().is_some_and(|first| {
        views.values().all(|view| view == first)
            && first.keys().eq(views.keys())
            && first.values().all(|node| node.state == "ready")
    })
}
