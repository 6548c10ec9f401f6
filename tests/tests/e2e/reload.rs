//! SIGHUP puts a new config into force, and no session notices.

use std::net::TcpStream;

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Gateway, Login, Signal, eventually, free_address};
use serde_json::{Value, json};

use crate::shard::{SERVER, Shard, occupy, replica, sessions, shard_config, shares, vacate};
use crate::support::{assert_ours, connect, login_error};

fn reload(gateway: &Gateway, changes: Value) {
    let reloads = || gateway.log().matches("config reloaded").count();
    let before = reloads();
    gateway.rewrite_config(changes);
    gateway.signal(Signal::HUP);
    eventually("the config is reloaded", || reloads() > before);
}

#[test]
fn replicas_come_and_go_under_open_sessions() {
    let Shard { gateway, a, b } = Shard::with_backup(json!({}));
    let mut sessions = sessions(gateway.address(), 4);
    let [mut busy, mut pinned] = [(); 2].map(|()| connect(gateway.address()));
    occupy(&mut busy);
    pinned.execute("CREATE TEMPORARY TABLE t (n UInt8)").unwrap();

    reload(&gateway, shard_config(&[a.address(), b.address()]));
    assert_eq!(shares(&mut sessions), "a=2 b=2");

    reload(&gateway, json!({ "shard": { "replicas": [replica(b.address())] } }));
    assert_eq!(shares(&mut sessions), "b=4");
    vacate(&mut busy);
    assert_eq!(busy.value(SERVER).unwrap(), "b");
    assert_eq!(pinned.value("SELECT getMacro('replica') || toString(count()) FROM t").unwrap(), "a0");
    drop(pinned);
    eventually("nothing is left open to the replica that went", || a.open_connections() == 0);
}

#[test]
fn a_query_that_waits_for_a_replica_that_goes_is_served_by_another() {
    let shard = Shard::with_backup(json!({ "pool": { "max_open": 1, "wait_timeout": "10m" } }));
    let [mut holder, mut waiter] = [(); 2].map(|()| shard.connect());
    occupy(&mut holder);
    waiter.send_query(&Query::new(SERVER)).unwrap();
    eventually("it waits", || shard.gateway.metric("housegate_pool_waiting") == 1.0);
    reload(&shard.gateway, shard_config(&[shard.b.address()]));
    assert_eq!(waiter.finish().unwrap().value().unwrap(), "b");
}

#[test]
fn limits_settings_and_rules_change() {
    let gateway = Gateway::builder()
        .config(shard_config(&[ClickHouse::shared().address()]))
        .config(json!({ "pool": { "max_open": 1, "wait_timeout": "10m" } }))
        .start();
    let [mut holder, mut client] = [(); 2].map(|()| connect(gateway.address()));
    occupy(&mut holder);
    client.send_query(&Query::new("SELECT 1")).unwrap();
    eventually("it waits", || gateway.metric("housegate_pool_waiting") == 1.0);
    reload(&gateway, json!({ "pool": { "max_open": 2 } }));
    client.finish().unwrap();

    reload(&gateway, json!({ "shard": { "settings": { "max_block_size": 4321 } }, "max_connections": 2 }));
    vacate(&mut holder);
    assert_eq!(holder.value("SELECT getSetting('max_block_size')").unwrap(), "4321");
    assert_ours(&login_error(gateway.address(), &Login::default()), 202, "max_connections");

    reload(&gateway, json!({ "allowed_networks": ["192.0.2.0/24"] }));
    assert_ours(&login_error(gateway.address(), &Login::default()), 195, "allowed_networks");
    assert_eq!(client.value("SELECT 1").unwrap(), "1");

    reload(&gateway, json!({ "auth": { "enabled": true } }));
    assert_eq!(client.value("SELECT 1").unwrap_err().code(), Some(403));
}

#[test]
fn a_bad_file_is_refused_whole() {
    let gateway = Gateway::before(ClickHouse::shared().address());
    let mut client = connect(gateway.address());
    gateway
        .rewrite_config(json!({ "upstream": ClickHouse::shared_b().address(), "pool": { "max_opne": 1 } }));
    gateway.signal(Signal::HUP);
    gateway.wait_log("config refused");
    assert!(gateway.log().contains("max_opne"));
    assert_eq!(client.value(SERVER).unwrap(), "a");

    reload(&gateway, json!({ "pool": null }));
    assert_eq!(client.value(SERVER).unwrap(), "b");
}

#[test]
fn keys_that_need_a_restart_are_named_and_the_rest_applies() {
    let (gateway, listen) = (Gateway::before(ClickHouse::shared().address()), free_address());
    reload(
        &gateway,
        json!({ "listen": listen, "indexer_id": 5, "upstream": ClickHouse::shared_b().address() }),
    );
    let log = gateway.log();
    assert!(log.lines().any(|line| line.contains("need a restart") && line.contains("listen, indexer_id")));
    assert!(TcpStream::connect(listen).is_err());
    assert_eq!(connect(gateway.address()).value(SERVER).unwrap(), "b");
}
