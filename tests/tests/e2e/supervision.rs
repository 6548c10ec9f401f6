//! A panic in any kind of actor is survived. The panics are real, raised through a route that releases lack.

use housegate_proto::Query;
use housegate_tests::{ADMIN_TOKEN, ClickHouse, Client, Cluster, Column, Gateway, eventually, http_request};
use serde_json::json;

use crate::support::{WHERE, assert_ours, connect, connect_to, locate, wait_at_rest};

/// Makes every actor of `kind` panic, and waits until each has.
fn crash(gateway: &Gateway, kind: &str) -> f64 {
    let panics = || gateway.metric(&format!(r#"housegate_actor_panics_total{{kind="{kind}"}}"#));
    let before = panics();
    let crashed = ask_for_crash(gateway, kind).unwrap();
    assert!(crashed > 0.0, "no {kind} is running");
    eventually("the actors have panicked", || panics() >= before + crashed);
    crashed
}

fn ask_for_crash(gateway: &Gateway, kind: &str) -> Option<f64> {
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let path = format!("/admin/crash/{kind}");
    let response = http_request(gateway.metrics_address(), "POST", &path, &[("Authorization", &bearer)], b"");
    response.ok()?.json()["crashed"].as_f64()
}

fn crash_and_see_restart(gateway: &Gateway, kind: &str) {
    let restarts = || gateway.metric(&format!(r#"housegate_actor_restarts_total{{kind="{kind}"}}"#));
    let before = restarts();
    let crashed = crash(gateway, kind);
    eventually("the actors have restarted", || restarts() >= before + crashed);
}

/// An INSERT that runs until it is finished.
fn begin_upload(gateway: &Gateway, database: &str) -> Client {
    let mut client = connect_to(gateway.address(), database);
    client.execute("CREATE TABLE IF NOT EXISTS t (n UInt64) ENGINE = Memory").unwrap();
    client.begin_insert(&Query::new("INSERT INTO t VALUES")).unwrap();
    client
}

fn finish_upload(mut client: Client) -> String {
    client.send_block(&[Column::uint64("n", 0..10)]).unwrap();
    client.end_upload().unwrap();
    client.finish().unwrap();
    client.value("SELECT count() FROM t").unwrap()
}

#[test]
fn a_session_that_panics_tells_its_client_and_returns_all_that_it_held() {
    let server = ClickHouse::shared();
    let gateway = Gateway::start(json!({ "upstream": server.address(), "pool": { "max_open": 1 } }));
    let mut pinned = connect(gateway.address());
    pinned.execute("CREATE TEMPORARY TABLE scratch (n UInt8)").unwrap();
    let mut running = connect(gateway.address());
    let sql = "SELECT sleepEachRow(0.1) FROM numbers(3000) SETTINGS max_block_size = 1";
    running.send_query(&Query { id: "crashed-session".into(), ..Query::new(sql) }).unwrap();
    running.next_data().unwrap();

    assert_eq!(crash(&gateway, "session"), 2.0);
    assert_ours(&running.finish().unwrap_err(), 1002, "panicked");
    assert_ours(&pinned.finish().unwrap_err(), 1002, "panicked");
    wait_at_rest(&gateway);
    eventually("its query has stopped", || !server.is_running_query("crashed-session"));
    assert_eq!(connect(gateway.address()).value("SELECT 1").unwrap(), "1");
}

#[test]
fn an_upstream_that_panics_costs_only_its_connection() {
    let server = ClickHouse::shared();
    let gateway = Gateway::before(server.address());
    let uploading = begin_upload(&gateway, &server.create_database("crash"));
    let mut pinned = connect(gateway.address());
    pinned.execute("CREATE TEMPORARY TABLE scratch (n UInt8)").unwrap();
    let mut idle = connect(gateway.address());
    idle.execute("SET max_threads = 3").unwrap();

    crash(&gateway, "upstream");
    assert_eq!(finish_upload(uploading), "10");
    assert_eq!(idle.value("SELECT getSetting('max_threads')").unwrap(), "3");
    assert_ours(&pinned.value("SELECT count() FROM scratch").unwrap_err(), 372, "a temporary table");
    drop((idle, pinned));
    wait_at_rest(&gateway);
}

#[test]
fn long_lived_actors_restart_while_queries_run() {
    let cluster = Cluster::start();
    let (a, b) = (&cluster.a, &cluster.b);
    let database = cluster.create_database(&cluster.clickhouse_b, "crash");
    let kinds = [
        (b, "shard_pool"),
        (a, "peer_link"),
        (b, "internal_port"),
        (b, "session_registry"),
        (a, "listener"),
        (b, "listener"),
        (a, "membership"),
        (b, "membership"),
    ];
    for (round, (gateway, kind)) in (1..).zip(kinds) {
        println!("{kind}");
        let uploading = begin_upload(a, &database);
        crash_and_see_restart(gateway, kind);
        let is_listed = |session: &serde_json::Value| session["query"] == "INSERT INTO t VALUES";
        assert!(b.sessions().iter().any(is_listed));
        assert_eq!(finish_upload(uploading), (round * 10).to_string());
        assert_eq!(locate(a.address(), &database).unwrap(), format!("b {database}"));
    }
    let later = cluster.create_database(&cluster.clickhouse_b, "crash");
    assert_eq!(connect_to(a.address(), &later).value(WHERE).unwrap(), format!("b {later}"));
    [a, b].into_iter().for_each(wait_at_rest);
}

#[test]
fn a_restarted_pool_has_fresh_state_and_still_counts_what_is_lent() {
    let server = ClickHouse::shared();
    let gateway = Gateway::before(server.address());
    let connections = |state| gateway.metric(&format!(r#"housegate_pool_connections{{state="{state}"}}"#));
    let uploading = begin_upload(&gateway, &server.create_database("crash"));
    let _idle = connect(gateway.address());
    assert_eq!((connections("leased"), connections("idle")), (1.0, 1.0));

    crash_and_see_restart(&gateway, "shard_pool");
    assert_eq!((connections("leased"), connections("idle")), (1.0, 0.0));
    assert_eq!(finish_upload(uploading), "10");
}

#[test]
fn the_mirror_and_the_chores_restart_too() {
    let builder = Gateway::builder().file("state.yaml", "database_infos: {}");
    let state = builder.dir().join("state.yaml");
    let gateway = builder
        .config(json!({
            "upstream": ClickHouse::shared().address(),
            "network_state": { "source": state },
            "concurrency_limit": { "enabled": true },
        }))
        .start();
    crash_and_see_restart(&gateway, "chore");
    crash_and_see_restart(&gateway, "network_state");

    let database = ClickHouse::shared().create_database("crash");
    assert_eq!(locate(gateway.address(), &database).unwrap_err().code(), Some(81));
    std::fs::write(&state, format!("database_infos: {{ {database}: {{ indexer_id: 0 }} }}")).unwrap();
    eventually("the change is mirrored", || locate(gateway.address(), &database).is_ok());
}

#[test]
fn an_actor_that_keeps_panicking_ends_the_process_with_a_failure() {
    let gateway = Gateway::before(ClickHouse::shared().address());
    eventually("the gateway gives up", || ask_for_crash(&gateway, "shard_pool").is_none());
    assert_eq!(gateway.wait_exit().code(), Some(1));
    assert!(gateway.log().contains("the shard_pool actor failed more than"), "{}", gateway.log());
}
