//! What the tests of pools and failures share: a shard whose links can break, and ways to occupy it.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Client, FaultRelay, Gateway, eventually, unique_name};
use serde_json::{Value, json};

use crate::support::connect;

/// The name of the server that runs it.
pub const SERVER: &str = "SELECT getMacro('replica')";

/// Like [`SERVER`], but on `a` it stays silent for five minutes first.
pub const SLOW_ON_A: &str = "SELECT any(getMacro('replica')) \
    FROM numbers(if(getMacro('replica') = 'a', 3000, 1)) WHERE sleepEachRow(0.1) = 0 SETTINGS max_block_size = 1";

/// A gateway before the two shared servers, with a relay on the way to each.
pub struct Shard {
    pub gateway: Gateway,
    pub a: FaultRelay,
    pub b: FaultRelay,
}

impl Shard {
    /// `a` and `b` are equals.
    pub fn start(changes: Value) -> Self {
        Self::start_as(false, changes)
    }

    /// `b` is a backup, so every session begins on `a`.
    pub fn with_backup(changes: Value) -> Self {
        Self::start_as(true, changes)
    }

    fn start_as(is_backup: bool, changes: Value) -> Self {
        let a = FaultRelay::start(ClickHouse::shared().address());
        let b = FaultRelay::start(ClickHouse::shared_b().address());
        let mut config = shard_config(&[a.address(), b.address()]);
        config["shard"]["replicas"][1]["is_backup"] = is_backup.into();
        Self { gateway: Gateway::builder().config(config).config(changes).start(), a, b }
    }

    #[track_caller]
    pub fn connect(&self) -> Client {
        connect(self.gateway.address())
    }
}

pub fn replica(address: SocketAddr) -> Value {
    json!({ "host": address.ip(), "port": address.port() })
}

/// Probes are frequent, so that changes show soon, and patient, so that a busy machine causes none.
pub fn shard_config(replicas: &[SocketAddr]) -> Value {
    json!({
        "shard": { "replicas": replicas.iter().copied().map(replica).collect::<Value>() },
        "health_check": { "interval": "100ms", "timeout": "30s" },
        "dial_timeout": "30s",
        "handshake_timeout": "30s",
    })
}

#[track_caller]
pub fn wait_health(gateway: &Gateway, replica: SocketAddr, is_healthy: bool) {
    eventually(&format!("the health of {replica} is {is_healthy}"), || {
        gateway.metric(&format!(r#"housegate_replica_healthy{{replica="{replica}"}}"#))
            == f64::from(is_healthy)
    });
}

/// The gateway's connections that are `idle`, `leased` or `pinned`.
pub fn pooled(gateway: &Gateway, state: &str) -> f64 {
    gateway.metric(&format!(r#"housegate_pool_connections{{state="{state}"}}"#))
}

pub fn sessions(address: SocketAddr, count: usize) -> Vec<Client> {
    (0..count).map(|_| connect(address)).collect()
}

/// How many of the sessions each server serves, as in `a=2 b=1`.
#[track_caller]
pub fn shares(sessions: &mut [Client]) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    for session in sessions {
        *counts.entry(session.value(SERVER).unwrap()).or_default() += 1;
    }
    counts.iter().map(|(server, count)| format!("{server}={count}")).collect::<Vec<_>>().join(" ")
}

/// Starts an upload, which keeps its connection until [`vacate`].
#[track_caller]
pub fn occupy(client: &mut Client) {
    client.begin_insert(&Query::new("INSERT INTO FUNCTION null('n UInt64') VALUES")).unwrap();
}

#[track_caller]
pub fn vacate(client: &mut Client) {
    client.end_upload().unwrap();
    client.finish().unwrap();
}

/// Sends `sql`, waits until `server` runs it, and returns its id.
#[track_caller]
pub fn start_query(client: &mut Client, server: &ClickHouse, sql: &str) -> String {
    let id = unique_name("watched");
    client.send_query(&Query { id: id.clone().into(), ..Query::new(sql.to_owned()) }).unwrap();
    eventually("the query runs", || server.is_running_query(&id));
    id
}

/// Creates a table `(n UInt64)` of one name on both shared servers.
pub fn table_on_both() -> String {
    let table = format!("{}.t", database_on_both());
    for server in [ClickHouse::shared(), ClickHouse::shared_b()] {
        server.sql(&format!("CREATE TABLE {table} (n UInt64) ENGINE = Memory"));
    }
    table
}

pub fn database_on_both() -> String {
    let database = ClickHouse::shared().create_database("replicated");
    ClickHouse::shared_b().sql(&format!("CREATE DATABASE {database}"));
    database
}

/// The rows of `table` on `a` and on `b`.
pub fn rows_on_both(table: &str) -> [String; 2] {
    [ClickHouse::shared(), ClickHouse::shared_b()]
        .map(|server| server.sql(&format!("SELECT count() FROM {table}")))
}
