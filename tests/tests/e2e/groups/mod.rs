//! Cluster groups: their logins, strategies and queues, and the changes that administrators make to them.

mod changes;
mod logins;
mod queue;
mod routed;
mod shared_queue;
mod strategies;

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Client, Gateway, GatewayBuilder, Signal, eventually};
use serde_json::{Value, json};

use crate::shard::{SERVER, occupy, vacate};
use crate::site::patient;
use crate::support::{assert_ours, connect};

const TOO_MANY: i32 = 202;
/// Holds its slot, once it has one, until [`vacate`].
const UPLOAD: &str = "INSERT INTO FUNCTION null('n UInt64') VALUES";

/// A gateway with the clusters `a` and `b`, the two shared servers, and with `group` under the name `main`.
fn with_group(group: Value) -> GatewayBuilder {
    patient().config(json!({
        "clusters": {
            "a": { "engine": "clickHouse", "nativeEndpoint": ClickHouse::shared().address() },
            "b": { "native_endpoint": ClickHouse::shared_b().address() },
        },
        "clusterGroups": { "main": group },
        "health_check": { "interval": "100ms", "timeout": "30s" },
    }))
}

/// A group whose one member runs one query at a time.
fn one_slot(changes: Value) -> GatewayBuilder {
    with_group(json!({ "members": ["a"], "maxRunningQueries": 1 })).config(in_main(changes))
}

fn in_main(changes: Value) -> Value {
    json!({ "clusterGroups": { "main": changes } })
}

#[track_caller]
fn reload(gateway: &Gateway, changes: Value) {
    let count = || gateway.log().matches("config reloaded").count();
    let before = count();
    gateway.rewrite_config(changes);
    gateway.signal(Signal::HUP);
    eventually("the config is reloaded", || count() > before);
}

fn first_group(gateway: &Gateway) -> Value {
    gateway.admin("/admin/clusters")["groups"][0].clone()
}

#[track_caller]
fn wait_queued(gateway: &Gateway, count: u64) {
    eventually(&format!("{count} queries wait"), || first_group(gateway)["queued_queries"] == count);
}

/// A session that holds a slot.
#[track_caller]
fn running(gateway: &Gateway) -> Client {
    let mut client = connect(gateway.address());
    occupy(&mut client);
    client
}

/// Has `client` wait for a slot, which it will hold once [`Client::next_data`] has returned.
#[track_caller]
fn enqueue(gateway: &Gateway, mut client: Client) -> Client {
    let before = first_group(gateway)["queued_queries"].as_u64().unwrap();
    client.send_query(&Query::new(UPLOAD)).unwrap();
    wait_queued(gateway, before + 1);
    client
}

#[track_caller]
fn waiting(gateway: &Gateway) -> Client {
    enqueue(gateway, connect(gateway.address()))
}

#[track_caller]
fn server_of_a_new_session(gateway: &Gateway) -> String {
    connect(gateway.address()).value(SERVER).unwrap()
}
