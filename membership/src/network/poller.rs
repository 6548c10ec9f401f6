//! Paces a blocking backend, and keeps its reading and parsing off the async thread.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::{NetworkSnapshot, NetworkStateError, NetworkStateMetrics, NetworkStateSource};
use crate::NetworkStateSettings;

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// A place that holds network state.
pub(super) trait Backend: Send + 'static {
    /// The state now: the same `Arc` as before if nothing changed. May block for a bounded time.
    fn read(&mut self) -> Result<Arc<NetworkSnapshot>, NetworkStateError>;

    /// The least pause after a read that took `duration`.
    fn rest_after(&self, _duration: Duration) -> Duration {
        Duration::ZERO
    }
}

struct Progress<B> {
    backend: B,
    pause: Duration,
    delivered: Option<Arc<NetworkSnapshot>>,
}

pub(super) struct Poller<B> {
    progress: Arc<Mutex<Progress<B>>>,
    interval: Duration,
    metrics: NetworkStateMetrics,
}

impl<B> Poller<B> {
    pub(super) fn new(backend: B, settings: &NetworkStateSettings, metrics: NetworkStateMetrics) -> Self {
        Self {
            progress: Arc::new(Mutex::new(Progress { backend, pause: Duration::ZERO, delivered: None })),
            interval: settings.poll_interval.max(MIN_POLL_INTERVAL),
            metrics,
        }
    }
}

#[async_trait]
impl<B: Backend> NetworkStateSource for Poller<B> {
    async fn next(&self) -> Result<Option<Arc<NetworkSnapshot>>, NetworkStateError> {
        let mut progress = self.progress.clone().lock_owned().await;
        sleep(progress.pause).await;
        progress.pause = self.interval.max(RETRY_INTERVAL);

        let started_at = Instant::now();
        let (outcome, mut progress) =
            tokio::task::spawn_blocking(move || (progress.backend.read(), progress)).await.map_err(
                |error| NetworkStateError::Unavailable(format!("reading the network state failed: {error}")),
            )?;
        let snapshot = outcome?;
        progress.pause = self.interval.max(progress.backend.rest_after(started_at.elapsed()));

        // Decided here and not in the backend, so that a cancelled call loses no change.
        if progress.delivered.as_ref().is_some_and(|delivered| Arc::ptr_eq(delivered, &snapshot)) {
            return Ok(None);
        }
        self.metrics.databases.set(snapshot.databases().len() as i64);
        progress.delivered = Some(snapshot.clone());
        Ok(Some(snapshot))
    }
}
