//! The bounded queue of usage reports, and the loop that sends them.
//!
//! A report that failed waits in the queue, not in a sender, so it does not hold up the others.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};

use super::Account;
use super::client::{UsageClient, UsageError};
use crate::UsageMetrics;

/// The most reports that are queued or being sent.
const MAX_PENDING: usize = 100_000;

const MAX_IN_FLIGHT: usize = 64;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);

/// The pause in seconds after each failed attempt. After one more failure a report is given up.
const RETRY_PAUSES: [u64; 4] = [1, 2, 4, 8];

pub(super) struct Reports {
    client: Arc<dyn UsageClient>,
    queue: Mutex<Queue>,
    queued: Notify,
    emptied: Notify,
    metrics: UsageMetrics,
}

#[derive(Default)]
struct Queue {
    /// Ordered by when they are due, then by arrival.
    waiting: BTreeMap<(Instant, u64), Report>,
    arrivals: u64,
    /// Those waiting and those being sent.
    pending: usize,
}

struct Report {
    account: Account,
    failures: usize,
}

impl Queue {
    fn push(&mut self, report: Report, due: Instant) {
        self.arrivals += 1;
        self.waiting.insert((due, self.arrivals), report);
    }

    fn next_due(&self) -> Option<Instant> {
        self.waiting.first_key_value().map(|((due, _), _)| *due)
    }

    fn pop_due(&mut self) -> Option<Report> {
        self.waiting.first_entry().filter(|first| first.key().0 <= Instant::now()).map(|first| first.remove())
    }
}

impl Reports {
    pub(super) fn new(client: Arc<dyn UsageClient>, metrics: UsageMetrics) -> Self {
        Self { client, queue: Mutex::default(), queued: Notify::new(), emptied: Notify::new(), metrics }
    }

    pub(super) fn add(&self, account: Account) {
        let mut queue = self.queue.lock();
        if queue.pending >= MAX_PENDING {
            self.metrics.overflowed.inc();
            let lost = self.metrics.overflowed.get();
            if lost.is_power_of_two() {
                tracing::error!(lost, limit = MAX_PENDING, "the usage report queue is full");
            }
            return;
        }
        queue.pending += 1;
        self.metrics.pending.inc();
        queue.push(Report { account, failures: 0 }, Instant::now());
        self.queued.notify_waiters();
    }

    pub(super) async fn keep_sending(&self) -> Infallible {
        let mut in_flight = FuturesUnordered::new();
        loop {
            // Made before the queue is read, so that no arrival is missed.
            let queued = self.queued.notified();
            while in_flight.len() < MAX_IN_FLIGHT
                && let Some(report) = self.pop_due()
            {
                in_flight.push(Attempt { reports: self, report: Some(report) }.send());
            }
            let has_room = in_flight.len() < MAX_IN_FLIGHT;
            let next_due = self.queue.lock().next_due();
            tokio::select! {
                Some(()) = in_flight.next() => {}
                () = queued, if has_room => {}
                () = sleep_until(next_due.unwrap_or_else(Instant::now)), if has_room && next_due.is_some() => {}
            }
            // A client that answers without waiting would otherwise keep the thread for the whole queue.
            tokio::task::coop::consume_budget().await;
        }
    }

    pub(super) async fn flush(&self) {
        let emptied = self.emptied.notified();
        if self.queue.lock().pending > 0 {
            tokio::select! {
                biased;
                () = emptied => {}
                never = self.keep_sending() => match never {},
            }
        }
    }

    fn pop_due(&self) -> Option<Report> {
        self.queue.lock().pop_due()
    }

    fn retry(&self, mut report: Report, error: &UsageError) {
        let Some(pause) = RETRY_PAUSES.get(report.failures).copied().map(Duration::from_secs) else {
            let Account { payer, signer } = report.account;
            tracing::error!(%error, payer, %signer, "a usage report is given up");
            self.metrics.given_up.inc();
            return self.finish();
        };
        report.failures += 1;
        self.metrics.retried.inc();
        self.queue.lock().push(report, Instant::now() + pause);
        self.queued.notify_waiters();
    }

    fn finish(&self) {
        let mut queue = self.queue.lock();
        queue.pending = queue.pending.saturating_sub(1);
        self.metrics.pending.dec();
        if queue.pending == 0 {
            self.emptied.notify_waiters();
        }
    }
}

/// A report that is being sent. If the sender is dropped or panics, that counts as a failed attempt.
struct Attempt<'a> {
    reports: &'a Reports,
    report: Option<Report>,
}

impl Attempt<'_> {
    async fn send(mut self) {
        let Some(Report { account, .. }) = &self.report else { return };
        let outcome =
            timeout(ATTEMPT_TIMEOUT, self.reports.client.report(&account.payer, account.signer)).await;
        match outcome
            .unwrap_or_else(|_| Err(UsageError::new(format!("no answer within {ATTEMPT_TIMEOUT:?}"))))
        {
            Ok(()) => {
                self.report = None;
                self.reports.metrics.reported.inc();
                self.reports.finish();
            }
            Err(error) => self.fail(&error),
        }
    }

    fn fail(&mut self, error: &UsageError) {
        if let Some(report) = self.report.take() {
            self.reports.retry(report, error);
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.report.is_some() {
            self.fail(&UsageError::new("the attempt was interrupted"));
        }
    }
}
