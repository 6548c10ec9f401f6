//! The report queue and the life of cached verdicts, on a paused clock.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use housegate_policy::{Address, Usage, UsageClient, UsageError, UsageMetrics, Verdict};
use parking_lot::Mutex;
use prometheus::Registry;
use tokio::time::{Instant, sleep, timeout};

use crate::usage::paid_by;
use crate::{Background, metric};

/// A stand-in for the usage service whose faults follow the paused clock. Reports for the payer `error`
/// fail, those for `silent` get no answer, and those for `slow` take five seconds.
struct Client {
    start: Instant,
    /// The second at which each call began.
    calls: Mutex<Vec<u64>>,
}

#[async_trait]
impl UsageClient for Client {
    async fn check(&self, _: &str, _: Address) -> Result<Verdict, UsageError> {
        self.calls.lock().push(self.start.elapsed().as_secs());
        Ok(Verdict::Allowed)
    }

    async fn report(&self, payer: &str, _: Address) -> Result<(), UsageError> {
        self.calls.lock().push(self.start.elapsed().as_secs());
        match payer {
            "error" => return Err(UsageError::new("broken")),
            "silent" => std::future::pending().await,
            "slow" => sleep(Duration::from_secs(5)).await,
            _ => {}
        }
        Ok(())
    }
}

fn start() -> (Usage, Arc<Client>, Registry) {
    let client = Arc::new(Client { start: Instant::now(), calls: Mutex::default() });
    let registry = Registry::new();
    (Usage::new(client.clone(), None, UsageMetrics::new(&registry)), client, registry)
}

fn reports(registry: &Registry, outcome: &str) -> u64 {
    metric(registry, "housegate_usage_reports_total", Some(outcome))
}

#[tokio::test(start_paused = true)]
async fn a_report_gets_five_attempts() {
    for (payer, attempts) in [("error", [0, 1, 3, 7, 15]), ("silent", [0, 11, 23, 37, 55])] {
        let (usage, client, registry) = start();
        usage.record(&paid_by(payer));
        usage.flush().await;
        assert_eq!(*client.calls.lock(), attempts);
        assert_eq!(reports(&registry, "given_up"), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn reports_go_out_side_by_side_and_failing_ones_hold_up_nothing() {
    let (usage, _client, registry) = start();
    let running = usage.clone();
    let _loop = Background::spawn(async move { running.run().await });
    for payer in [["error"; 200].as_slice(), &["slow"; 50]].concat() {
        usage.record(&paid_by(payer));
    }
    sleep(Duration::from_secs(6)).await;
    assert_eq!(reports(&registry, "reported"), 50);
    usage.flush().await;
    assert_eq!(reports(&registry, "given_up"), 200);
    assert_eq!(metric(&registry, "housegate_usage_pending_reports", None), 0);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_loop_loses_no_report() {
    let (usage, _client, registry) = start();
    usage.record(&paid_by("slow"));
    timeout(Duration::from_secs(1), usage.run()).await.unwrap_err();
    usage.flush().await;
    assert_eq!(reports(&registry, "reported"), 1);
}

#[tokio::test(start_paused = true)]
async fn overflow_is_counted() {
    let (usage, _client, registry) = start();
    let identity = paid_by("p");
    for _ in 0..100_003 {
        usage.record(&identity);
    }
    usage.flush().await;
    assert_eq!((reports(&registry, "reported"), reports(&registry, "overflowed")), (100_000, 3));
}

#[tokio::test(start_paused = true)]
async fn a_verdict_in_memory_lasts_five_minutes() {
    let (usage, client, _registry) = start();
    for pause in [0, 299, 1] {
        sleep(Duration::from_secs(pause)).await;
        usage.check(&paid_by("p")).await.unwrap();
    }
    assert_eq!(*client.calls.lock(), [0, 300]);
}
