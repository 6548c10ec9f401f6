//! Holds a [`History`] against the gateway's promises under failure.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::history::{History, Operation, Outcome, Tolerance, Work, views_agree};

const WOULD_LOSE_STATE: i32 = 48;
const READ_INTERRUPTED: i32 = 210;
const SHUTTING_DOWN: i32 = 236;
const UNREACHABLE: i32 = 279;
const OUTCOME_UNKNOWN: i32 = 319;
const STATE_LOST: i32 = 372;
const INTERNAL: i32 = 1002;
/// All that a fault gives the gateway reason to say.
const EXPLANATIONS: [i32; 7] =
    [WOULD_LOSE_STATE, READ_INTERRUPTED, SHUTTING_DOWN, UNREACHABLE, OUTCOME_UNKNOWN, STATE_LOST, INTERNAL];
const MESSAGE_PREFIX: &str = "House Gate: ";

/// How long things may take.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub operation: Duration,
    pub agreement: Duration,
}

impl Bounds {
    pub const PROMISED: Self = Self { operation: Duration::from_secs(30), agreement: Duration::from_secs(5) };
    /// For a loaded machine. An operation that meets its client's timeout still counts as hanging.
    pub const PATIENT: Self = Self { operation: Duration::MAX, agreement: Duration::MAX };
}

/// A way to break a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// A result that was short or altered ended as if whole.
    WrongResult,
    /// An acknowledged row is not in its database.
    LostRow,
    DuplicateRow,
    /// A row is stored that was never sent there, or whose error did not say that the outcome is unknown.
    UnexpectedRow,
    /// It failed although the fault gave no reason, or a spare could have served it.
    NeedlessFailure,
    /// A session went on without its database, setting or temporary table.
    SilentStateLoss,
    /// A lease, permit, session or query outlived its client.
    Leak,
    /// An error was not an exception of ours that names its cause.
    UnexplainedError,
    Hang,
    SplitView,
    /// No read or no insert succeeded, so the history shows nothing.
    NoEvidence,
}

#[derive(Debug)]
pub struct Violation {
    pub fault: Fault,
    pub detail: String,
}

pub fn check(history: &History, bounds: Bounds) -> Vec<Violation> {
    let mut violations = Vec::new();
    let mut report = |fault, detail| violations.push(Violation { fault, detail });
    let mut unclaimed = history.stored.clone();
    for operation in &history.operations {
        let faults = [
            wrong_answer(operation),
            wrong_rows(operation, &mut unclaimed),
            is_unexplained(&operation.outcome).then_some(Fault::UnexplainedError),
            (!is_tolerated(operation, history)).then_some(Fault::NeedlessFailure),
            (operation.outcome == Outcome::TimedOut || operation.duration() > bounds.operation)
                .then_some(Fault::Hang),
        ];
        faults.into_iter().flatten().for_each(|fault| report(fault, format!("{operation:?}")));
    }
    for (database, rows) in unclaimed.iter().filter(|(_, rows)| !rows.is_empty()) {
        report(Fault::UnexpectedRow, format!("{database} has {} ids that nobody sent to it", rows.len()));
    }
    for (what, count) in history.held.iter().filter(|(_, count)| **count > 0) {
        report(Fault::Leak, format!("{what}: {count}"));
    }
    if !views_agree(&history.views) {
        report(Fault::SplitView, format!("{:?}", history.views));
    } else if history.timeline.agreement > bounds.agreement {
        report(Fault::SplitView, format!("agreement took {:?}", history.timeline.agreement));
    }
    let done = || history.operations.iter().filter(|operation| operation.outcome == Outcome::Done);
    if !done().any(|operation| matches!(operation.work, Work::Read { .. }))
        || !done().any(|operation| matches!(operation.work, Work::Insert { .. }))
    {
        report(Fault::NoEvidence, "the load needs a whole read and an acknowledged insert".to_owned());
    }
    violations
}

fn wrong_answer(operation: &Operation) -> Option<Fault> {
    match (&operation.work, &operation.outcome) {
        (Work::Read { expected, received }, Outcome::Done) if expected != received => {
            Some(Fault::WrongResult)
        }
        (Work::Probe { expected, found }, Outcome::Done) if found.as_ref() != Some(expected) => {
            Some(Fault::SilentStateLoss)
        }
        _ => None,
    }
}

/// Takes an insert's rows out of `unclaimed`, and compares them with what its client was told.
fn wrong_rows(operation: &Operation, unclaimed: &mut BTreeMap<String, BTreeMap<u64, u64>>) -> Option<Fault> {
    let Work::Insert { database, ids } = &operation.work else { return None };
    let rows = unclaimed.entry(database.clone()).or_default();
    let copies: Vec<u64> = ids.clone().map(|id| rows.remove(&id).unwrap_or(0)).collect();
    match &operation.outcome {
        _ if copies.iter().any(|copies| *copies > 1) => Some(Fault::DuplicateRow),
        Outcome::Done if copies.contains(&0) => Some(Fault::LostRow),
        Outcome::Exception { code, .. } if *code != OUTCOME_UNKNOWN && copies.contains(&1) => {
            Some(Fault::UnexpectedRow)
        }
        _ => None,
    }
}

fn is_unexplained(outcome: &Outcome) -> bool {
    match outcome {
        Outcome::Exception { code, message } => {
            !EXPLANATIONS.contains(code) || message.strip_prefix(MESSAGE_PREFIX).is_none_or(str::is_empty)
        }
        Outcome::Garbled(_) => true,
        Outcome::Done | Outcome::Disconnected(_) | Outcome::TimedOut => false,
    }
}

fn is_tolerated(operation: &Operation, History { tolerance, timeline, .. }: &History) -> bool {
    // A session hears that its state is gone only when it next needs it.
    let is_state_lost = matches!(operation.outcome, Outcome::Exception { code: STATE_LOST, .. });
    let is_during_fault = operation.ended_at >= timeline.injected_at
        && (operation.started_at <= timeline.recovered_at || is_state_lost);
    let is_excused = match tolerance {
        Tolerance::Nothing => false,
        Tolerance::AllButFailover => !operation.can_fail_over,
        Tolerance::InFlight => {
            is_state_lost || timeline.victims.contains(&operation.entry) || is_past_retrying(operation)
        }
        Tolerance::Anything => true,
    };
    operation.outcome == Outcome::Done || is_during_fault && is_excused
}

fn is_past_retrying(operation: &Operation) -> bool {
    match (&operation.work, &operation.outcome) {
        (Work::Read { received, .. }, Outcome::Exception { code: READ_INTERRUPTED, .. }) => received.rows > 0,
        // The cut came inside a packet, perhaps the first with rows.
        (Work::Read { .. }, Outcome::Disconnected(_)) => true,
        (Work::Insert { .. }, Outcome::Exception { code: OUTCOME_UNKNOWN, .. }) => true,
        // SET and USE can be repeated. The others are writes.
        (Work::Statement(sql), Outcome::Exception { code: OUTCOME_UNKNOWN, .. }) => {
            !sql.starts_with("SET ") && !sql.starts_with("USE ")
        }
        _ => false,
    }
}
