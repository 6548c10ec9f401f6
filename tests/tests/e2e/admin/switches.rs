//! Draining a node, disabling a replica, pausing a pool and reloading.

use std::collections::BTreeSet;
use std::thread;

use housegate_tests::{ClickHouse, Cluster, Gateway, Login, eventually};
use serde_json::json;

use super::start;
use super::support::{assert_refused, begin, order, post, request, text};
use crate::support::{assert_ours, connect, locate, login_error};

const SERVER: &str = "SELECT getMacro('replica')";

#[test]
fn a_drain_from_another_node_sheds_stateless_sessions_and_can_be_undone() {
    let Cluster { a, b, c, clickhouse_b, .. } = &Cluster::start();
    let database = clickhouse_b.create_database("drained");
    a.wait_database(&database);
    let (mut stateless, mut stateful) = (connect(b.address()), connect(b.address()));
    stateless.execute("SELECT 1").unwrap();
    stateful.execute("SET max_threads = 3").unwrap();

    assert_eq!(post(c, "/admin/drain?node=b")["state"], "draining");
    assert_eq!((b.get("/readyz").status, b.get("/livez").status), (503, 200));
    assert_eq!(b.metric("housegate_draining"), 1.0);
    a.wait_node("b", "draining");
    assert!(stateless.next_packet().is_err());
    assert_eq!(stateful.value(SERVER).unwrap(), "b");
    assert_ours(&login_error(a.address(), &Login::default().database(&database)), 279, "draining");
    c.wait_log("/admin/drain?node=b");
    b.wait_log("through node c");

    assert_eq!(post(a, "/admin/undrain?node=b")["state"], "ready");
    assert_eq!(b.get("/readyz").status, 200);
    a.wait_node("b", "ready");
    assert_eq!(locate(a.address(), &database).unwrap(), format!("b {database}"));
}

#[test]
fn a_shutdown_cannot_be_undone() {
    let gateway = start(json!({ "drain_delay": "10m" }));
    gateway.signal(housegate_tests::Signal::TERM);
    eventually("it drains", || gateway.get("/readyz").status == 503);
    assert_refused(request(&gateway, "POST", "/admin/undrain"), 409, "shutting down");
}

#[test]
fn a_disabled_replica_gets_nothing_until_it_is_enabled() {
    let [a, b] = [ClickHouse::shared(), ClickHouse::shared_b()].map(ClickHouse::address);
    let replicas = [a, b].map(|address| json!({ "host": address.ip(), "port": address.port() }));
    let gateway = Gateway::start(json!({ "shard": { "replicas": replicas } }));
    let mut clients = [(); 4].map(|()| connect(gateway.address()));
    let mut servers =
        || clients.iter_mut().map(|client| client.value(SERVER).unwrap()).collect::<BTreeSet<_>>();
    assert_eq!(servers().len(), 2);

    let answer = post(&gateway, &format!("/admin/replicas/{a}/disable"));
    assert_eq!(answer["pools"][0]["replicas"][0]["enabled"], false);
    post(&gateway, "/admin/reload");
    assert_eq!(servers(), BTreeSet::from(["b".to_owned()]));
    assert_eq!(connect(gateway.address()).value(SERVER).unwrap(), "b");
    assert_eq!(gateway.metric("housegate_replica_enabled"), 1.0);
    assert_refused(request(&gateway, "POST", &format!("/admin/replicas/{b}/disable")), 409, "last enabled");

    post(&gateway, &format!("/admin/replicas/{a}/enable"));
    assert_eq!(servers().len(), 2);
}

#[test]
fn clients_wait_through_a_restart_of_clickhouse_while_the_pool_is_paused() {
    let server = ClickHouse::start("restarted");
    server.sql("CREATE TABLE t (x UInt8) ENGINE = MergeTree ORDER BY x");
    let gateway = Gateway::start(json!({ "upstream": server.address(), "pool": { "wait_timeout": "5m" } }));
    let (mut reader, mut writer) = (connect(gateway.address()), connect(gateway.address()));
    reader.execute("SET max_threads = 3").unwrap();

    assert_eq!(post(&gateway, "/admin/pools/default/pause")["pools"][0]["paused"], true);
    server.kill();
    begin(&gateway, &mut reader, "SELECT toString(getSetting('max_threads'))", "waiting");
    begin(&gateway, &mut writer, "INSERT INTO t SELECT 1", "waiting");
    thread::scope(|scope| {
        let newcomer = scope.spawn(|| connect(gateway.address()).value(SERVER).unwrap());
        eventually("all three are held", || gateway.metric("housegate_pool_held") == 3.0);
        server.restart();
        post(&gateway, "/admin/pools/default/resume");
        assert_eq!(newcomer.join().unwrap(), "restarted");
    });
    assert_eq!(reader.finish().unwrap().value().unwrap(), "3");
    writer.finish().unwrap();
    assert_eq!(server.sql("SELECT count() FROM t"), "1");
}

#[test]
fn the_wait_for_a_paused_pool_is_bounded_and_can_be_cancelled() {
    let gateway = start(json!({ "pool": { "wait_timeout": "5m", "max_waiting": 1 } }));
    let (mut first, mut second) = (connect(gateway.address()), connect(gateway.address()));
    post(&gateway, "/admin/pools/default/pause");
    let session = begin(&gateway, &mut first, "SELECT 1", "waiting");
    eventually("it is held", || gateway.admin("/admin/pools")["pools"][0]["held"] == 1);
    assert_ours(&second.execute("SELECT 1").unwrap_err(), 202, "pool.max_waiting");
    post(&gateway, &order(&session, "cancel"));
    assert_ours(&first.finish().unwrap_err(), 394, "administrator");

    gateway.rewrite_config(json!({ "pool": { "wait_timeout": "100ms" } }));
    post(&gateway, "/admin/reload");
    assert_ours(&first.execute("SELECT 1").unwrap_err(), 202, "paused, and was not resumed within 100ms");
}

#[test]
fn a_reload_applies_the_file_whole_or_not_at_all_and_secrets_stay_masked() {
    let gateway = start(json!({ "upstream_auth": { "username": "default", "password": "hunter2" } }));
    let config = || text(&gateway.admin("/admin/config")["yaml"]).to_owned();
    gateway.rewrite_config(json!({ "max_connections": 77, "indexer_id": 9 }));
    assert_eq!(post(&gateway, "/admin/reload")["needs_restart"], json!(["indexer_id"]));

    gateway.rewrite_config(json!({ "max_connections": 78, "idle_timeot": "1s" }));
    assert_refused(request(&gateway, "POST", "/admin/reload"), 422, "idle_timeout");
    gateway.wait_log("admin change failed");
    let shown = config();
    assert!(shown.contains("max_connections: 77"), "{shown}");
    assert!(!shown.contains("hunter2") && !shown.contains(housegate_tests::ADMIN_TOKEN), "{shown}");
}
