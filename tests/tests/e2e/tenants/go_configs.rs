//! The example configs of the Go proxy's README, with only their addresses, paths and keys filled in.

use std::collections::BTreeSet;

use housegate_tests::{ClickHouse, Gateway, Redis, eventually};
use serde_json::{Value, json};

use super::setup::Session;
use super::stand_in::RewriterStandIn;
use crate::credentials::CKH_MANAGER;
use crate::keys::{ALICE, BOB, RELAY};
use crate::site::database_with_table;

fn start(config: Value) -> Gateway {
    Gateway::builder().config(config).file("ckh-manager.yaml", CKH_MANAGER).start()
}

#[test]
fn variables_alone() {
    let builder = Gateway::builder();
    let (listen, metrics) = (builder.address(), builder.metrics_address());
    let gateway = builder
        .env("HOUSEGATE_LISTEN", listen)
        .env("HOUSEGATE_METRICS_LISTEN", metrics)
        .env("HOUSEGATE_UPSTREAM", ClickHouse::shared().address())
        .start();
    assert_eq!(Session::unsigned(gateway.address(), "").ok("SELECT getMacro('replica')"), "a");
}

#[test]
fn minimal_and_a_router_before_it() {
    let (redis, service) = (Redis::start(), RewriterStandIn::start());
    let server = start(json!({
        "upstream": ClickHouse::shared().address(),
        "ckh_manager_config_path": "ckh-manager.yaml",
        "redis_default_addr": redis.address(),
        "rewriter": { "service_addr": service.address, "timeout": "5s" },
        "network_state": { "source": redis.address() },
        "logging": { "queries": true, "data": false },
    }));
    let sql = "SELECT currentUser(), 'minimal'";
    assert_eq!(Session::unsigned(server.address(), "").ok(sql), "svc minimal");
    eventually("the service was asked", || service.calls_for(sql).len() == 1);
    server.wait_log("SELECT currentUser()");

    let record =
        json!({ "indexerId": 1, "indexerUrl": "127.0.0.1", "clickhouseProxyPort": server.address().port() });
    redis.command(&["HSET", "statemirror:v1:IndexerInfos", "1", &record.to_string()]);
    let router = start(json!({ "network_state": { "source": redis.address() } }));
    assert_eq!(Session::unsigned(router.address(), "").ok(sql), "svc minimal");
}

#[test]
fn with_authentication_and_a_sidecar_before_it() {
    let (redis, service) = (Redis::start(), RewriterStandIn::start());
    let [own, foreign] = [(); 2].map(|()| database_with_table(ClickHouse::shared()));
    for name in [&own, &foreign] {
        redis.command(&[
            "HSET",
            "statemirror:v1:Databases",
            name,
            &json!({ "databaseId": name, "indexerId": 0 }).to_string(),
        ]);
    }
    redis.command(&[
        "HSET",
        "statemirror:v1:DatabasePermissions",
        &ALICE.address(),
        &json!({ &own: "1" }).to_string(),
    ]);
    let server = start(json!({
        "upstream": ClickHouse::shared().address(),
        "ckh_manager_config_path": "ckh-manager.yaml",
        "redis_default_addr": redis.address(),
        "relay_private_key_hex": format!("0x{}", RELAY.hex()),
        "auth": { "enabled": true, "allowed_addresses": [ALICE.address()], "max_token_age": "1m", "allow_no_auth": false },
        "rewriter": { "service_addr": service.address },
        "network_state": { "source": redis.address() },
    }));
    Session::unsigned(server.address(), "").fails("SELECT 1", 403, "jws validation");
    Session::of(BOB, &server, "").fails("SELECT 1", 403, "jws validation");

    let key = format!("0x{}", ALICE.hex());
    let sidecar =
        start(json!({ "sidecar": { "mode": true, "upstream": server.address(), "private_key_hex": key } }));
    let mut session = Session::unsigned(sidecar.address(), &own);
    assert_eq!(session.ok("SELECT count(), currentUser() FROM t"), "0 svc");
    assert_eq!(service.calls_for("SELECT count(), currentUser() FROM t").len(), 1);
    session.fails("INSERT INTO t VALUES (1)", 403, "write");
    session.fails(&format!("SELECT * FROM {foreign}.t"), 81, &foreign);
}

#[test]
fn shard_aware() {
    let redis = Redis::start();
    let replicas = [ClickHouse::shared(), ClickHouse::shared_b()]
        .map(|server| json!({ "host": "127.0.0.1", "port": server.address().port(), "weight": 1 }));
    let gateway = start(json!({
        "ckh_manager_config_path": "ckh-manager.yaml",
        "redis_default_addr": redis.address(),
        "shard": { "name": "shard-01", "replicas": replicas },
        "health_check": { "interval": "5s", "timeout": "3s", "failure_threshold": 3, "recovery_threshold": 2 },
        "pool": { "max_idle": 5, "max_open": 50, "max_lifetime": "1h", "max_idle_time": "10m", "dial_timeout": "5s" },
        "routing": { "strategy": "round-robin" },
        "network_state": { "source": redis.address() },
    }));
    let mut seen = BTreeSet::new();
    eventually("both replicas have served", || {
        seen.insert(Session::unsigned(gateway.address(), "").ok("SELECT getMacro('replica'), currentUser()"));
        seen.len() == 2
    });
    assert_eq!(seen, ["a svc", "b svc"].map(str::to_owned).into());
}
