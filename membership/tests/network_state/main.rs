//! The network state sources, against real files and a real `redis-server`.

mod from_redis;
mod from_yaml;
mod redis_server;

use std::sync::Arc;
use std::time::{Duration, Instant};

use housegate_membership::{
    NetworkSnapshot, NetworkStateError, NetworkStateMetrics, NetworkStateSettings, NetworkStateSource,
    open_network_state,
};
use prometheus::Registry;

const DEADLINE: Duration = Duration::from_secs(90);

/// A source, and the registry that it counts in.
struct Follower {
    source: Arc<dyn NetworkStateSource>,
    registry: Registry,
}

impl Follower {
    fn open(source: &str, client: Option<redis::Client>) -> Result<Self, NetworkStateError> {
        let registry = Registry::new();
        let metrics = NetworkStateMetrics::new(&registry).unwrap();
        Ok(Self {
            source: open_network_state(source, &NetworkStateSettings::default(), client, metrics)?,
            registry,
        })
    }

    async fn until(&self, condition: impl Fn(&NetworkSnapshot) -> bool) -> Arc<NetworkSnapshot> {
        let started_at = Instant::now();
        loop {
            match self.source.next().await {
                Ok(Some(snapshot)) if condition(&snapshot) => return snapshot,
                other => assert!(started_at.elapsed() < DEADLINE, "last error: {:?}", other.err()),
            }
        }
    }

    async fn until_error(&self, text: &str) -> String {
        let started_at = Instant::now();
        loop {
            match self.source.next().await {
                Err(error) if error.to_string().contains(text) => return error.to_string(),
                other => assert!(started_at.elapsed() < DEADLINE, "last error: {:?}", other.err()),
            }
        }
    }

    fn counter(&self, name: &str) -> u64 {
        let name = format!("housegate_network_state_{name}_total");
        let families = self.registry.gather();
        let family = families.iter().find(|family| family.name() == name).unwrap();
        family.get_metric()[0].get_counter().get_value() as u64
    }
}

fn owner(snapshot: &NetworkSnapshot, database: &str) -> Option<u64> {
    snapshot.database(database).map(|database| database.indexer_id)
}

#[test]
fn an_http_source_is_refused_by_name() {
    let error = Follower::open("https://user:hunter2@localhost/state.yaml", None).err().unwrap().to_string();
    assert!(error.contains("http(s)") && !error.contains("hunter2"), "{error}");
}
