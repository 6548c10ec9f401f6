//! What routers, access rules and limits count.

use housegate_policy::{Cause, Choice, LimitKind, NoRoute, Trace};
use prometheus::{IntCounter, IntCounterVec, Result};

use super::Family;

pub(crate) struct RoutingMetrics {
    routed: IntCounterVec,
    refusals: IntCounterVec,
    breaches: IntCounterVec,
    script_failures: IntCounter,
    openfga_failures: IntCounter,
}

impl RoutingMetrics {
    pub(super) fn new(own: &Family<'_>) -> Result<Self> {
        let metrics = Self {
            routed: own.counters("routed_queries_total", "Queries that got a group.", &["group", "by"])?,
            refusals: own.counters("route_refusals_total", "Queries that got no group.", &["cause"])?,
            breaches: own.counters("limit_refusals_total", "Queries that a limit stopped.", &["limit"])?,
            script_failures: own
                .counter("route_script_failures_total", "Routing scripts that gave no answer.")?,
            openfga_failures: own.counter("openfga_failures_total", "Access checks that got no answer.")?,
        };
        // Present from the start, so that an alert on a rate sees the first.
        metrics.routed.with_label_values(&["", "named"]);
        for cause in [Cause::Denied, Cause::Unauthorized, Cause::Failed] {
            metrics.refusals.with_label_values(&[cause.name()]);
        }
        for kind in LimitKind::ALL {
            metrics.breaches(kind);
        }
        Ok(metrics)
    }

    pub fn count(&self, trace: &Trace, outcome: &std::result::Result<Option<Choice>, NoRoute>) {
        self.count_failures(trace);
        match outcome {
            // A caller can name groups without end.
            Ok(Some(choice)) if choice.by == "named" => self.routed.with_label_values(&["", choice.by]).inc(),
            Ok(Some(choice)) => self.routed.with_label_values(&[&*choice.group.name, choice.by]).inc(),
            Ok(None) => {}
            Err(refusal) => self.refusals.with_label_values(&[refusal.cause.name()]).inc(),
        }
    }

    pub fn count_failures(&self, trace: &Trace) {
        if trace.script_failures + trace.openfga_failures > 0 {
            self.script_failures.inc_by(trace.script_failures);
            self.openfga_failures.inc_by(trace.openfga_failures);
        }
    }

    pub fn breaches(&self, kind: LimitKind) -> IntCounter {
        self.breaches.with_label_values(&[kind.name()])
    }
}
