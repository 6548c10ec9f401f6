//! Reads and sessions move when a replica or a node fails.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use housegate_proto::{Query, ServerPacket};
use housegate_tests::{
    ClickHouse, Direction, Ending, FaultRelay, Gateway, PATIENCE, Signal, eventually, free_address,
    node_config,
};
use serde_json::json;

use crate::shard::{
    SERVER, SLOW_ON_A, Shard, database_on_both, occupy, pooled, sessions, shard_config, shares, start_query,
    wait_health,
};
use crate::support::{WHERE, assert_ours, connect, connect_to, wait_at_rest};

/// More than a session of the steady load gets through.
const MAX_QUERIES: usize = 1_000_000;

#[test]
fn replicas_stop_one_at_a_time_under_load_and_no_client_notices() {
    let servers = ["a", "b", "c"].map(ClickHouse::start);
    let gateway = Gateway::start(shard_config(&servers.each_ref().map(ClickHouse::address)));
    let mut sessions = sessions(gateway.address(), 6);
    let (answered, is_over, deadline) =
        (AtomicUsize::new(0), AtomicBool::new(false), Instant::now() + 3 * PATIENCE);
    let let_it_run = || {
        let enough = answered.load(Relaxed) + 60;
        eventually("more queries are answered", || answered.load(Relaxed) >= enough);
    };
    thread::scope(|scope| {
        for session in &mut sessions {
            scope.spawn(|| {
                for _ in (0..MAX_QUERIES).take_while(|_| !is_over.load(Relaxed) && Instant::now() < deadline)
                {
                    assert_eq!(
                        session.value("SELECT sum(number) + sleep(0.02) FROM numbers(100)").unwrap(),
                        "4950"
                    );
                    answered.fetch_add(1, Relaxed);
                }
            });
        }
        for (server, signal) in servers.iter().zip([Signal::KILL, Signal::TERM, Signal::KILL]) {
            let_it_run();
            server.signal(signal);
            wait_health(&gateway, server.address(), false);
            let_it_run();
            server.restart();
            wait_health(&gateway, server.address(), true);
        }
        is_over.store(true, Relaxed);
    });
    println!("{answered:?} reads, {} retried", gateway.metric("housegate_query_retries_total"));
    assert_eq!(shares(&mut sessions), "a=2 b=2 c=2");
    drop(sessions);
    wait_at_rest(&gateway);
    assert_eq!(gateway.metric("housegate_pool_waiting"), 0.0);
    eventually("no session's actor is left", || gateway.metric(r#"housegate_actors{kind="session"}"#) == 0.0);
}

#[test]
fn a_read_is_retried_after_its_header_went_out() {
    let shard = Shard::with_backup(json!({}));
    for compression in [false, true] {
        let mut client = shard.connect();
        client.send_query(&Query { compression, ..Query::new(SLOW_ON_A) }).unwrap();
        assert_eq!(client.next_data().unwrap().row_count(), 0);
        shard.a.cut(Ending::Reset);
        let rest = client.finish().unwrap();
        assert_eq!(rest.value().unwrap(), "b");
        let is_header = |packet: &&housegate_tests::Received| {
            packet.block.is_some_and(|it| it.rows == 0 && it.columns > 0)
        };
        assert_eq!(rest.of_kind(ServerPacket::Data).filter(is_header).count(), 0, "the header came twice");
    }
}

#[test]
fn a_read_is_retried_when_cut_inside_its_first_rows() {
    let shard = Shard::with_backup(json!({}));
    let mut client = shard.connect();
    for ending in [Ending::Fin, Ending::Reset] {
        shard.a.cut_after_pattern(Direction::ToClient, "middle of a", ending);
        let sql = "SELECT 'the middle of ' || getMacro('replica') || ' row' AS text";
        assert_eq!(shard.connect().value(sql).unwrap(), "the middle of b row");
    }
    assert_eq!(shard.gateway.metric("housegate_query_retries_total"), 2.0);
    assert_eq!(client.value(SERVER).unwrap(), "a");
}

#[test]
fn rows_that_are_held_back_go_out_while_the_query_runs() {
    let rest =
        "UNION ALL SELECT sleep(600) SETTINGS function_sleep_max_microseconds_per_block = 0, max_threads = 2";
    for progress_micros in [100_000, 5_000_000] {
        let mut client = connect(Gateway::shared().address());
        client
            .send_query(&Query::new(format!("SELECT 7 {rest}, interactive_delay = {progress_micros}")))
            .unwrap();
        while client.next_data().unwrap().row_count() == 0 {}
    }
}

#[test]
fn a_read_leaves_a_replica_that_hangs() {
    let shard = Shard::with_backup(json!({ "health_check": { "timeout": "1s", "failure_threshold": 1 } }));
    let mut client = shard.connect();
    eventually("the session is on a", || client.value(SERVER).unwrap() == "a");
    shard.a.stall();
    assert_eq!(client.value(SERVER).unwrap(), "b");
}

#[test]
fn queries_that_wait_for_a_failed_replica_go_to_another() {
    let shard = Shard::with_backup(json!({ "pool": { "max_open": 1, "wait_timeout": "10m" } }));
    let [mut holder, mut waiter] = [(); 2].map(|()| shard.connect());
    occupy(&mut holder);
    waiter.send_query(&Query::new(SERVER)).unwrap();
    eventually("it waits", || shard.gateway.metric("housegate_pool_waiting") == 1.0);
    shard.a.refuse();
    assert_eq!(waiter.finish().unwrap().value().unwrap(), "b");
}

/// A server that is told to stop closes its port and then cancels its queries. The test server dies at
/// once instead, so the two steps are taken by hand.
#[test]
fn a_read_that_a_stopping_server_cancels_is_retried_but_a_killed_one_is_not() {
    let server = ClickHouse::start("a");
    let mut config = shard_config(&[server.address(), ClickHouse::shared_b().address()]);
    config["shard"]["replicas"][1]["is_backup"] = true.into();
    config["health_check"]["interval"] = "1h".into();
    let gateway = Gateway::start(config);
    let mut client = connect(gateway.address());

    let id = start_query(&mut client, &server, SLOW_ON_A);
    server.sql(&format!("KILL QUERY WHERE query_id = '{id}'"));
    assert_eq!(client.finish().unwrap_err().code(), Some(394));

    let id = start_query(&mut client, &server, SLOW_ON_A);
    server.sql("SYSTEM STOP LISTEN TCP");
    server.sql(&format!("KILL QUERY WHERE query_id = '{id}'"));
    assert_eq!(client.finish().unwrap().value().unwrap(), "b");
}

#[test]
fn a_read_moves_to_another_node_of_its_indexer() {
    let (database, seed) = (database_on_both(), free_address());
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let node = |name: &str, upstream| {
        let config = json!({ "upstream": upstream, "membership": { "databases": [database] } });
        Gateway::builder().config(node_config(name, 1, free_address(), &[seed])).config(config).start()
    };
    let router = Gateway::start(node_config("router", 2, seed, &[]));
    let first = node("first", relay.address());
    router.wait_database(&database);
    let [mut orphaned, mut stranded] = [(); 2].map(|()| connect_to(router.address(), &database));
    let _second = node("second", ClickHouse::shared_b().address());
    router.wait_node("second", "ready");
    for client in [&mut orphaned, &mut stranded] {
        client.execute("SET log_comment = 'kept'").unwrap();
    }

    // First the node loses its ClickHouse, and then it dies itself.
    start_query(&mut orphaned, ClickHouse::shared(), SLOW_ON_A);
    relay.refuse();
    relay.cut(Ending::Reset);
    assert_eq!(orphaned.finish().unwrap().value().unwrap(), "b");
    relay.restore();
    start_query(&mut stranded, ClickHouse::shared(), SLOW_ON_A);
    first.kill();
    assert_eq!(stranded.finish().unwrap().value().unwrap(), "b");
    for mut client in [orphaned, stranded] {
        assert_eq!(client.value("SELECT getSetting('log_comment')").unwrap(), "kept");
    }
}

#[test]
fn a_session_moves_with_its_use_and_set() {
    let (shard, database) = (Shard::with_backup(json!({})), database_on_both());
    let mut client = shard.connect();
    for sql in
        [&format!("USE {database}"), "SET max_block_size = 1", "SET param_p = 'x', max_block_size = 77"]
    {
        client.execute(sql).unwrap();
    }
    let sql = format!("{WHERE}, getSetting('max_block_size'), {{p:String}}");
    assert_eq!(client.rows(&sql).unwrap(), [[&format!("a {database}"), "77", "x"]]);
    shard.a.refuse();
    shard.a.cut(Ending::Reset);
    assert_eq!(client.rows(&sql).unwrap(), [[&format!("b {database}"), "77", "x"]]);
}

#[test]
fn a_session_with_a_temporary_table_is_told_what_it_lost() {
    let shard = Shard::with_backup(json!({}));
    let [mut idle, mut busy] = [(); 2].map(|()| shard.connect());
    for client in [&mut idle, &mut busy] {
        client.execute("CREATE TEMPORARY TABLE t (n UInt64)").unwrap();
    }
    start_query(&mut busy, ClickHouse::shared(), SLOW_ON_A);
    shard.a.cut(Ending::Reset);
    assert_ours(&busy.finish().unwrap_err(), 372, "temporary table");
    assert_ours(&idle.value("SELECT 1").unwrap_err(), 372, "temporary table");
    // Having been told, they go on without it.
    for mut client in [idle, busy] {
        assert_eq!(client.value("SELECT count() FROM t").unwrap_err().code(), Some(60));
    }
    assert_eq!(pooled(&shard.gateway, "pinned"), 0.0);
}
