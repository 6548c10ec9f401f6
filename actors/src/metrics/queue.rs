//! What the queues of cluster groups count.

use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Result,
};

use super::{Family, QUERY_SECONDS_BUCKETS};

const FULL: &str = "full";
const TIMED_OUT: &str = "timeout";

pub(crate) struct QueueMetrics {
    queued: IntGaugeVec,
    wait_seconds: HistogramVec,
    refusals: IntCounterVec,
}

/// The series of one group.
pub(crate) struct GroupQueueMetrics {
    pub queued: IntGauge,
    pub wait_seconds: Histogram,
    pub full: IntCounter,
    pub timed_out: IntCounter,
}

impl QueueMetrics {
    pub(super) fn new(own: &Family<'_>) -> Result<Self> {
        let waits =
            HistogramOpts::from(own.opts("queue_wait_seconds", "Waits for a slot, however they ended."));
        Ok(Self {
            queued: own.gauges("queue_waiting", "Queries that wait for a slot.", &["group"])?,
            wait_seconds: own
                .add(HistogramVec::new(waits.buckets(QUERY_SECONDS_BUCKETS.to_vec()), &["group"])?)?,
            refusals: own.counters(
                "queue_refusals_total",
                "Queries that got no slot.",
                &["group", "reason"],
            )?,
        })
    }

    pub fn of(&self, group: &str) -> GroupQueueMetrics {
        GroupQueueMetrics {
            queued: self.queued.with_label_values(&[group]),
            wait_seconds: self.wait_seconds.with_label_values(&[group]),
            full: self.refusals.with_label_values(&[group, FULL]),
            timed_out: self.refusals.with_label_values(&[group, TIMED_OUT]),
        }
    }

    /// Drops the series of a group that has gone.
    pub fn forget(&self, group: &str) {
        let _ = self.queued.remove_label_values(&[group]);
        let _ = self.wait_seconds.remove_label_values(&[group]);
        for reason in [FULL, TIMED_OUT] {
            let _ = self.refusals.remove_label_values(&[group, reason]);
        }
    }
}
