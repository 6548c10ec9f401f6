//! Billing: a balance check before a signed query, and a report once it was forwarded.
//!
//! An outage of the usage service or of Redis never refuses a query.

mod cache;
pub(crate) mod client;
pub(crate) mod grpc;
mod reports;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use self::cache::Cache;
use self::client::{UsageClient, Verdict};
use self::reports::Reports;
use crate::{Address, Identity, Refusal, UsageMetrics};

/// The longest that a query waits for the usage service.
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

/// After a check times out, uncached queries pass unchecked for this long, so that they do not all wait.
const PAUSE_AFTER_TIMEOUT: Duration = Duration::from_secs(5);

/// Checks balances and reports usage. Clones share their state.
#[derive(Clone)]
pub struct Usage(Arc<Shared>);

struct Shared {
    client: Arc<dyn UsageClient>,
    cache: Cache,
    reports: Reports,
    paused_until: Mutex<Option<Instant>>,
    metrics: UsageMetrics,
}

/// Who pays for a query, and who signed it.
struct Account {
    payer: String,
    signer: Address,
}

impl Account {
    /// `None` for a query that is not billed.
    fn of(identity: &Identity) -> Option<Self> {
        let signer = identity.signer.filter(|_| !identity.bypass)?;
        Some(Self { payer: identity.payer.clone().unwrap_or_else(|| signer.to_string()), signer })
    }
}

impl Usage {
    /// Billing through `client`. Verdicts are cached in `redis`, or in memory without one.
    pub fn new(client: Arc<dyn UsageClient>, redis: Option<redis::Client>, metrics: UsageMetrics) -> Self {
        Self(Arc::new(Shared {
            cache: Cache::new(redis, metrics.redis_up.clone()),
            reports: Reports::new(Arc::clone(&client), metrics.clone()),
            paused_until: Mutex::new(None),
            client,
            metrics,
        }))
    }

    /// Refuses a query whose payer cannot or will not pay for it. Unsigned and bypass queries pass.
    pub async fn check(&self, identity: &Identity) -> Result<(), Refusal> {
        let Some(account) = Account::of(identity) else { return Ok(()) };
        let metrics = &self.0.metrics;
        let reason = match self.0.verdict(&account).await {
            None => {
                metrics.failed_open.inc();
                return Ok(());
            }
            Some(Verdict::Allowed) => {
                metrics.allowed.inc();
                return Ok(());
            }
            Some(Verdict::Rejected) => "QUERY_REJECTED (code=1001): the usage service refused the query",
            Some(Verdict::UnauthorizedSigner) => {
                "UNAUTHORIZED_SIGNER (code=1002): the signer may not bill this payer"
            }
            Some(Verdict::InsufficientBalance) => {
                "INSUFFICIENT_BALANCE (code=1003): the payer's balance is too low"
            }
        };
        metrics.refused.inc();
        Err(Refusal::new(format!("{reason}: payer={} signer={}", account.payer, account.signer)))
    }

    /// Queues the report of one forwarded query. If the queue is full, the report is counted and lost.
    pub fn record(&self, identity: &Identity) {
        if let Some(account) = Account::of(identity) {
            self.0.reports.add(account);
        }
    }

    /// Sends reports and keeps Redis connected. It never returns, and may be dropped and called again at
    /// any time: reports that were being sent go back into the queue.
    pub async fn run(&self) {
        tokio::join!(self.0.reports.keep_sending(), self.0.cache.maintain());
    }

    /// Returns once every report is sent or given up. It works with or without [`Usage::run`] beside it.
    pub async fn flush(&self) {
        self.0.reports.flush().await;
    }
}

impl Shared {
    /// `None` if the service gives no answer.
    async fn verdict(&self, account: &Account) -> Option<Verdict> {
        if let Some(verdict) = self.cache.get(account).await {
            self.metrics.cache_hits.inc();
            return Some(verdict);
        }
        if self.paused_until.lock().is_some_and(|until| Instant::now() < until) {
            return None;
        }
        match timeout(CHECK_TIMEOUT, self.client.check(&account.payer, account.signer)).await {
            Ok(Ok(verdict)) => {
                self.cache.put(account, verdict).await;
                return Some(verdict);
            }
            // No pause here: one client could cause errors at will, with a payer that the service rejects.
            Ok(Err(error)) => {
                tracing::warn!(%error, signer = %account.signer, "no balance check, allowing the query")
            }
            Err(_) => {
                *self.paused_until.lock() = Some(Instant::now() + PAUSE_AFTER_TIMEOUT);
                tracing::warn!(pause = ?PAUSE_AFTER_TIMEOUT, "a check timed out, allowing queries unchecked");
            }
        }
        None
    }
}
