//! `max_execution_time`: a query that runs too long is cancelled the way an administrator would.

use std::pin::Pin;
use std::time::Duration;

use housegate_policy::{Limit, LimitKind};
use prometheus::IntCounter;
use tokio::time::{Instant, timeout};

use crate::metrics::Metrics;
use crate::registry::SessionEntry;

/// How long a query may run, if that is limited. The time starts with its first attempt, after any queue.
#[derive(Default)]
pub(crate) struct Deadline(Option<Box<Clock>>);

struct Clock {
    limit: Limit<Duration>,
    started: Option<Instant>,
    breaches: IntCounter,
}

impl Deadline {
    pub(super) fn new(limit: Option<Limit<Duration>>, metrics: &Metrics) -> Self {
        let breaches = || metrics.routing.breaches(LimitKind::Time);
        Self(limit.map(|limit| Box::new(Clock { limit, started: None, breaches: breaches() })))
    }

    /// Runs one attempt to its end. That must heed `entry.cancellation` whenever it is polled.
    pub async fn enforce<F: Future>(&mut self, entry: &SessionEntry, mut attempt: Pin<&mut F>) -> F::Output {
        let Some(clock) = &mut self.0 else { return attempt.await };
        let limit = clock.limit.value;
        let left = limit.saturating_sub(clock.started.get_or_insert_with(Instant::now).elapsed());
        if let Ok(outcome) = Box::pin(timeout(left, attempt.as_mut())).await {
            return outcome;
        }
        clock.breaches.inc();
        let what =
            format!("the query was cancelled after {limit:?}; if it writes, part or all of that may be done");
        entry.cancellation.ask_for(clock.limit.breach(LimitKind::Time, what).into());
        attempt.await
    }
}
