//! Catalogs by credentials and cluster. They expire for good, and a full cache keeps no more.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};
use tokio::time::{Instant, timeout};

use super::Catalog;
use crate::mcp::Metrics;

const MAX_DISCOVERIES: usize = 16;
/// Includes the wait for a turn.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a catalog is kept that lacks the tools of a node.
const PARTIAL_TTL: Duration = Duration::from_secs(10);

/// The digest is of the token itself, and not of its claims, which anyone could copy into a forgery.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::mcp) struct Key {
    pub digest: [u8; 32],
    pub cluster: Option<String>,
}

type Found = Result<Arc<Catalog>, String>;

pub(in crate::mcp) struct Cache {
    state: Mutex<State>,
    turns: Semaphore,
    capacity: usize,
    ttl: Duration,
    metrics: Metrics,
}

#[derive(Default)]
struct State {
    entries: HashMap<Key, (Arc<Catalog>, Instant)>,
    /// The discoveries under way. Each lives as long as some request waits for it.
    flights: HashMap<Key, Weak<OnceCell<Found>>>,
}

impl Cache {
    pub fn new(capacity: usize, ttl: Duration, metrics: Metrics) -> Self {
        metrics.entries.set(0);
        Self { state: Mutex::default(), turns: Semaphore::new(MAX_DISCOVERIES), capacity, ttl, metrics }
    }

    /// Concurrent misses share one discovery. If the request that runs it goes away, another takes over.
    pub(super) async fn get<F: Future<Output = Result<Catalog, String>>>(
        &self,
        key: Key,
        expires: Option<SystemTime>,
        discover: impl FnOnce() -> F,
    ) -> Found {
        let flight = {
            let mut state = self.state.lock();
            if let Some((catalog, _)) = state.entries.get(&key).filter(|(_, end)| Instant::now() < *end) {
                self.metrics.lookups.with_label_values(&["hit"]).inc();
                return Ok(Arc::clone(catalog));
            }
            self.metrics.lookups.with_label_values(&["miss"]).inc();
            state.flights.retain(|_, flight| flight.strong_count() > 0);
            let flight = state.flights.get(&key).and_then(Weak::upgrade).unwrap_or_default();
            state.flights.insert(key.clone(), Arc::downgrade(&flight));
            flight
        };
        let flying = || async {
            let discovering = async {
                let _turn = self.turns.acquire().await;
                discover().await.map(Arc::new)
            };
            let late = |_| Err(format!("discovery took more than {} s", DISCOVERY_TIMEOUT.as_secs()));
            let found = timeout(DISCOVERY_TIMEOUT, discovering).await.unwrap_or_else(late);
            self.land(key, &flight, expires, &found);
            found
        };
        flight.get_or_init(flying).await.clone()
    }

    fn land(&self, key: Key, flight: &Arc<OnceCell<Found>>, expires: Option<SystemTime>, found: &Found) {
        let (outcome, ttl) = match found {
            Ok(catalog) if catalog.is_partial => ("partial", PARTIAL_TTL),
            Ok(_) => ("ok", self.ttl),
            Err(error) => {
                tracing::warn!(
                    cluster = key.cluster,
                    error,
                    "MCP discovery failed; only built-in tools are listed"
                );
                ("failed", Duration::ZERO)
            }
        };
        self.metrics.discoveries.with_label_values(&[outcome]).inc();
        let ttl =
            expires.map_or(ttl, |end| ttl.min(end.duration_since(SystemTime::now()).unwrap_or_default()));

        let mut state = self.state.lock();
        // Otherwise the key was forgotten meanwhile, and what was found may be out of date.
        if state.flights.get(&key).is_none_or(|current| current.as_ptr() != Arc::as_ptr(flight)) {
            return;
        }
        state.flights.remove(&key);
        let Some(catalog) = found.as_ref().ok().filter(|_| !ttl.is_zero()) else { return };
        if state.entries.len() >= self.capacity {
            self.sweep_in(&mut state);
        }
        if state.entries.len() < self.capacity {
            state.entries.insert(key, (Arc::clone(catalog), Instant::now() + ttl));
            self.count(&state);
        } else {
            self.metrics.full_drops.inc();
            tracing::warn!(limit = self.capacity, "catalog_cache_max is reached, so a catalog is not kept");
        }
    }

    pub fn forget(&self, key: &Key) {
        let mut state = self.state.lock();
        state.entries.remove(key);
        state.flights.remove(key);
        self.count(&state);
    }

    /// Frees the catalogs that have expired.
    pub fn sweep(&self) {
        self.sweep_in(&mut self.state.lock());
    }

    fn sweep_in(&self, state: &mut State) {
        let now = Instant::now();
        state.entries.retain(|_, (_, end)| now < *end);
        self.count(state);
    }

    fn count(&self, state: &State) {
        self.metrics.entries.set(i64::try_from(state.entries.len()).unwrap_or(i64::MAX));
    }
}
