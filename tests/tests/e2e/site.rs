//! Gateways set up as at a site of the Go proxy: signed queries, a relay key and network state.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use housegate_tests::{
    ClickHouse, Client, ClientError, FaultRelay, Gateway, GatewayBuilder, free_address, node_config,
    scratch_dir,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::keys::{ALICE, BOB, Key, RELAY};

/// A gateway whose timeouts allow for an overloaded machine.
pub fn patient() -> GatewayBuilder {
    Gateway::builder().config(json!({ "dial_timeout": "30s", "handshake_timeout": "30s" }))
}

/// A gateway that admits queries signed by Alice or Bob, and runs them as `svc`.
pub fn guarded(upstream: SocketAddr) -> GatewayBuilder {
    patient().config(json!({
        "upstream": upstream,
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "relay_private_key_hex": RELAY.hex(),
        "auth": { "enabled": true, "allowed_addresses": [ALICE.address(), BOB.address()] },
    }))
}

/// An entry of `indexer_infos`.
pub fn indexer_at(address: SocketAddr) -> Value {
    json!({ "indexer_url": address.ip(), "clickhouse_proxy_port": address.port() })
}

/// A new database with the table `t (n UInt64)`.
pub fn database_with_table(server: &ClickHouse) -> String {
    let database = server.create_database("site");
    server.sql(&format!("CREATE TABLE {database}.t (n UInt64) ENGINE = Memory"));
    database
}

/// Starts a query that runs until [`end_query`]: an upload to `t`.
pub fn begin_query(client: &mut Client, key: Key) -> Result<(), ClientError> {
    client.begin_insert(&key.sign("INSERT INTO t VALUES")).map(drop)
}

#[track_caller]
pub fn end_query(client: &mut Client) {
    client.end_upload().unwrap();
    client.finish().unwrap();
}

/// How two nodes know of each other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    /// From network state alone.
    Go,
    Gossip,
}

/// Two [`guarded`] nodes, indexers 1 and 2, before the two shared servers.
pub struct Site {
    pub a: Gateway,
    pub b: Gateway,
    /// The address that network state gives for `b`. It shows what is sent there.
    pub door_of_b: FaultRelay,
    pub on_a: String,
    pub on_b: String,
    pub state_file: PathBuf,
    _dir: TempDir,
}

impl Site {
    /// Merges what `changes` returns for `a` or `b` over that node's config. Alice holds a right on `b`.
    pub fn start(way: Way, changes: impl Fn(&str) -> Value) -> Self {
        let servers = [ClickHouse::shared(), ClickHouse::shared_b()];
        let [on_a, on_b] = servers.map(database_with_table);
        let [a, b] = servers.map(|server| guarded(server.address()));
        let door_of_b = FaultRelay::start(b.address());
        let dir = scratch_dir();
        let state_file = dir.path().join("state.yaml");
        let state = json!({
            "indexer_infos": { "1": indexer_at(a.address()), "2": indexer_at(door_of_b.address()) },
            "database_infos": { &on_a: { "indexer_id": 1 }, &on_b: { "indexer_id": 2 } },
            "database_permissions": { ALICE.address(): { &on_b: "read" } },
        });
        fs::write(&state_file, state.to_string()).unwrap();

        let gossip = [free_address(), free_address()];
        let [a, b] = [(a, "a", 0), (b, "b", 1)].map(|(node, name, index)| {
            let id = index as u64 + 1;
            let identity = match way {
                Way::Go => json!({ "indexer_id": id }),
                Way::Gossip => node_config(name, id, gossip[index], &[gossip[1 - index]]),
            };
            let state = json!({ "network_state": { "source": state_file } });
            node.config(identity).config(state).config(changes(name)).spawn()
        });
        for (node, other) in [(&a, "b"), (&b, "a")] {
            node.wait_ready();
            if way == Way::Gossip {
                node.wait_node(other, "ready");
            }
        }
        Self { a, b, door_of_b, on_a, on_b, state_file, _dir: dir }
    }
}
