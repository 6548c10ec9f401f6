//! The table of results, in Markdown, as the manual carries it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::checker::Violation;
use crate::history::{History, Operation, Outcome};

pub const HEAD: &str = "\
| Scenario | Queries | Errors by kind | Slowest | Detect | Agree | Recover | Violations |
|---|---|---|---|---|---|---|---|";

pub fn row(scenario: &str, history: &History, violations: &[Violation]) -> String {
    let History { operations, timeline, .. } = history;
    let cells = [
        format!("`{scenario}`"),
        operations.len().to_string(),
        tally(operations.iter().filter_map(|operation| error_kind(&operation.outcome))),
        seconds(operations.iter().map(Operation::duration).max().unwrap_or_default()),
        timeline.detection.map_or("-".to_owned(), seconds),
        seconds(timeline.agreement),
        seconds(timeline.recovery),
        tally(violations.iter().map(|violation| format!("{:?}", violation.fault))),
    ];
    format!("| {} |", cells.join(" | "))
}

fn error_kind(outcome: &Outcome) -> Option<String> {
    match outcome {
        Outcome::Done => None,
        Outcome::Exception { code, .. } => Some(format!("code {code}")),
        Outcome::Disconnected(_) => Some("disconnected".to_owned()),
        Outcome::TimedOut => Some("timed out".to_owned()),
        Outcome::Garbled(_) => Some("garbled".to_owned()),
    }
}

fn tally(kinds: impl Iterator<Item = String>) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    kinds.for_each(|kind| *counts.entry(kind).or_default() += 1);
    let parts: Vec<_> = counts.iter().map(|(kind, count)| format!("{count} × {kind}")).collect();
    if parts.is_empty() { "none".to_owned() } else { parts.join(", ") }
}

fn seconds(time: Duration) -> String {
    format!("{:.1} s", time.as_secs_f64())
}
