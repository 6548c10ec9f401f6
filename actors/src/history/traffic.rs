//! Queries, errors and latencies by the second, in a form that adds up over nodes.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Ended, micros};
use crate::pipeline::SessionKind;

/// How far back the counts go.
pub const TRAFFIC_SECONDS: u64 = 300;

/// Buckets are an eighth of a power of two wide, so a quantile is at most 12.5 % too high.
const PRECISION_BITS: u32 = 3;

/// Counts of queries, by the microseconds that they took at most.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Latencies(BTreeMap<u64, u64>);

impl Latencies {
    pub(super) fn count(&mut self, micros: u64) {
        let blurred_bits = micros.max(1).ilog2().saturating_sub(PRECISION_BITS);
        *self.0.entry(micros | ((1 << blurred_bits) - 1)).or_default() += 1;
    }

    /// The seconds within which this share of the queries ended, if there were any.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let mut remaining = share * self.0.values().map(|count| *count as f64).sum::<f64>();
        let (bound, _) = self.0.iter().find(|(_, count)| {
            remaining -= **count as f64;
            remaining <= 0.0
        })?;
        Some(*bound as f64 / 1e6)
    }
}

/// The queries that ended in one second. Each counts on the node that its client connected to.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct TrafficSecond {
    /// Seconds since 1970.
    pub time: u64,
    pub queries: u64,
    pub errors: u64,
    /// Queries that peers passed on, which count nowhere else here.
    pub forwarded: u64,
    pub latencies: Latencies,
}

impl TrafficSecond {
    /// Adds the same second of another node.
    pub fn add(&mut self, other: &Self) {
        self.queries = self.queries.saturating_add(other.queries);
        self.errors = self.errors.saturating_add(other.errors);
        self.forwarded = self.forwarded.saturating_add(other.forwarded);
        for (bound, count) in &other.latencies.0 {
            let sum = self.latencies.0.entry(*bound).or_default();
            *sum = sum.saturating_add(*count);
        }
    }
}

/// The latest seconds in which a query ended, oldest first.
#[derive(Default)]
pub(super) struct Traffic(VecDeque<TrafficSecond>);

impl Traffic {
    pub fn count(&mut self, time: u64, query: &Ended<'_>) {
        // Threads may arrive a little out of order. A clock that was set back further starts the record anew.
        if self.0.back().is_some_and(|last| last.time > time + 1) {
            self.0.clear();
        }
        if self.0.back().is_none_or(|last| last.time < time) {
            self.0.retain(|second| second.time + TRAFFIC_SECONDS >= time);
            self.0.push_back(TrafficSecond { time, ..TrafficSecond::default() });
        }
        let Some(second) = self.0.back_mut() else { return };
        if query.kind == SessionKind::Forwarded {
            second.forwarded += 1;
        } else {
            second.queries += 1;
            second.errors += u64::from(query.code.is_some());
            second.latencies.count(micros(query.took));
        }
    }

    /// The `count` seconds before `now`, the quiet ones too.
    pub fn before(&self, now: u64, count: u64) -> Vec<TrafficSecond> {
        let second = |time| match self.0.binary_search_by_key(&time, |second| second.time) {
            Ok(index) => self.0[index].clone(),
            Err(_) => TrafficSecond { time, ..TrafficSecond::default() },
        };
        (now.saturating_sub(count.min(TRAFFIC_SECONDS))..now).map(second).collect()
    }
}
