//! Many sessions share few connections, and a full pool is fair and says why it refuses.

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Client, Ending, FaultRelay, Gateway, Login, eventually};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};

use crate::shard::{occupy, pooled, sessions, vacate, wait_health};
use crate::support::{assert_ours, connect, wait_at_rest};

const SERVER_CONNECTIONS: &str = "SELECT value FROM system.metrics WHERE metric = 'TCPConnection'";

fn with_pool(pool: Value) -> Gateway {
    Gateway::start(json!({ "upstream": ClickHouse::shared().address(), "pool": pool }))
}

fn wait_waiting(gateway: &Gateway, count: f64) {
    eventually("the queue has its length", || gateway.metric("housegate_pool_waiting") == count);
}

#[test]
fn two_thousand_sessions_run_over_fifty_connections() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let server = ClickHouse::start("crowded");
    let gateway = Gateway::start(json!({
        "upstream": server.address(),
        "pool": { "max_open": 50, "max_idle": 50, "wait_timeout": "10m" },
        // A probe would be one more connection.
        "health_check": { "interval": "1h" },
        "dial_timeout": "1m",
        "handshake_timeout": "1m",
    }));
    let mut sessions = sessions(gateway.address(), 2000);
    assert_eq!(gateway.metric("clickhouse_proxy_active_connections"), 2000.0);

    // With every connection taken, all the other sessions ask at once.
    let (holders, askers) = sessions.split_at_mut(50);
    holders.iter_mut().for_each(occupy);
    eventually("the server has seen the logins' connections close", || {
        server.sql(SERVER_CONNECTIONS) == "50"
    });
    for (index, session) in askers.iter_mut().enumerate() {
        let sql = format!("SELECT {index}, value FROM system.metrics WHERE metric = 'TCPConnection'");
        session.send_query(&Query::new(sql)).unwrap();
    }
    wait_waiting(&gateway, 1950.0);
    assert_eq!(server.sql(SERVER_CONNECTIONS), "50");
    println!("resident with 2,000 sessions: {} MiB", gateway.resident_bytes() >> 20);
    holders.iter_mut().for_each(vacate);
    for (index, session) in askers.iter_mut().enumerate() {
        let row = session.finish().unwrap().rows().unwrap().concat();
        assert_eq!(row[0], index.to_string());
        assert!(row[1].parse::<u32>().unwrap() <= 50, "the server counts {} connections", row[1]);
    }
    drop(sessions);
    wait_at_rest(&gateway);
}

#[test]
fn an_accepted_login_counts_for_others_like_it_until_its_time_is_up() {
    for (ttl, dials) in [("1h", 1.0), ("0s", 3.0)] {
        let gateway = with_pool(json!({ "login_ttl": ttl }));
        let _sessions = sessions(gateway.address(), 3);
        assert_eq!(gateway.metric("housegate_pool_dials_total"), dials, "{ttl}");
    }
    let gateway = with_pool(json!({ "login_ttl": "1s" }));
    eventually("ClickHouse is asked again", || {
        drop(sessions(gateway.address(), 1));
        gateway.metric("housegate_pool_dials_total") > 1.0
    });
}

#[test]
fn a_full_pool_serves_in_turn_and_bounds_its_queue() {
    let gateway = with_pool(json!({ "max_open": 1, "max_waiting": 2, "wait_timeout": "10m" }));
    let [mut holder, mut first, mut second, mut third] = [(); 4].map(|()| connect(gateway.address()));
    occupy(&mut holder);
    for (client, length) in [(&mut first, 1.0), (&mut second, 2.0)] {
        client.send_query(&Query::new("SELECT toUnixTimestamp64Micro(now64(6))")).unwrap();
        wait_waiting(&gateway, length);
    }
    assert_ours(&third.value("SELECT 1").unwrap_err(), 202, "pool.max_waiting");
    third.ping().unwrap();

    vacate(&mut holder);
    let began = [first, second].map(|mut client| client.finish().unwrap().value().unwrap());
    assert!(began[0] < began[1], "{began:?}");
}

#[test]
fn a_wait_that_runs_out_names_the_limit() {
    let gateway = with_pool(json!({ "max_open": 1, "wait_timeout": "300ms" }));
    let [mut holder, mut late] = [(); 2].map(|()| connect(gateway.address()));
    occupy(&mut holder);
    let error = late.value("SELECT 1").unwrap_err();
    assert_ours(&error, 202, "300ms (pool.wait_timeout): all 1 are in use (pool.max_open)");
    vacate(&mut holder);
    assert_eq!(late.value("SELECT 1").unwrap(), "1");
}

#[test]
fn a_waiter_that_cancels_or_leaves_gives_up_its_place() {
    let gateway = with_pool(json!({ "max_open": 1, "wait_timeout": "10m" }));
    let [mut holder, mut canceller, mut leaver] = [(); 3].map(|()| connect(gateway.address()));
    occupy(&mut holder);
    canceller.send_query(&Query::new("SELECT 1")).unwrap();
    leaver.send_query(&Query::new("SELECT 1")).unwrap();
    wait_waiting(&gateway, 2.0);
    canceller.cancel().unwrap();
    assert_eq!(canceller.finish().unwrap().row_count(), 0);
    drop(leaver);
    wait_waiting(&gateway, 0.0);
    vacate(&mut holder);
    assert_eq!(canceller.value("SELECT 2").unwrap(), "2");
}

#[test]
fn pinned_sessions_have_a_cap_of_their_own() {
    let gateway = with_pool(json!({ "max_open": 1, "max_pinned": 2 }));
    let [mut first, mut second, mut plain] = [(); 3].map(|()| connect(gateway.address()));
    let create = "CREATE TEMPORARY TABLE t ENGINE = Memory AS SELECT 7 AS n";
    first.execute(create).unwrap();
    second.execute(create).unwrap();
    assert_eq!(pooled(&gateway, "pinned"), 2.0);

    assert_ours(&plain.execute(create).unwrap_err(), 202, "pool.max_pinned");
    assert_eq!(plain.value("SELECT 1").unwrap(), "1");
    occupy(&mut plain);
    assert_eq!(first.value("SELECT n FROM t").unwrap(), "7");
    vacate(&mut plain);

    drop(second);
    eventually("its seat is free", || pooled(&gateway, "pinned") == 1.0);
    plain.execute(create).unwrap();
}

#[test]
fn an_idle_connection_of_another_login_revision_or_session_makes_room() {
    let gateway = with_pool(json!({ "max_open": 1 }));
    let logins =
        [Login::default(), Login::default().user("svc").password("s3cret"), Login::default().revision(54460)];
    let mut clients = logins.map(|login| Client::connect(gateway.address(), &login).unwrap());
    clients[0].execute("SET max_block_size = 11").unwrap();
    for _ in 0..2 {
        let sql = "SELECT currentUser() || ' ' || toString(getSetting('max_block_size') = 11)";
        let seen = clients.each_mut().map(|client| client.value(sql).unwrap());
        assert_eq!(seen, ["default 1", "svc 0", "default 0"]);
    }
}

#[test]
fn idle_connections_are_closed_by_count_by_idle_time_and_by_age() {
    for (pool, left) in [
        (json!({ "max_idle": 1 }), 1),
        (json!({ "max_idle_time": "200ms" }), 0),
        (json!({ "max_lifetime": "200ms" }), 0),
    ] {
        let relay = FaultRelay::start(ClickHouse::shared().address());
        let gateway = Gateway::start(json!({ "upstream": relay.address(), "pool": pool }));
        let mut sessions = sessions(gateway.address(), 3);
        eventually(&format!("{left} are left under {pool}"), || relay.open_connections() == left);
        assert_eq!(sessions[0].value("SELECT 1").unwrap(), "1");
    }
}

#[test]
fn shard_settings_are_defaults() {
    let server = ClickHouse::shared().address();
    let gateway = Gateway::start(json!({ "shard": {
        "replicas": [crate::shard::replica(server)],
        "settings": { "max_block_size": 1234, "log_comment": "it's a \\ default" },
    }}));
    let sql = "SELECT getSetting('max_block_size')";
    let [mut client, mut other] = [(); 2].map(|()| connect(gateway.address()));
    assert_eq!(client.value("SELECT getSetting('log_comment')").unwrap(), "it's a \\ default");
    assert_eq!(client.value(&format!("{sql} SETTINGS max_block_size = 5")).unwrap(), "5");
    let query =
        Query { settings: vec![housegate_proto::Setting::new("max_block_size", "6")], ..Query::new(sql) };
    assert_eq!(client.run(&query).unwrap().value().unwrap(), "6");
    assert_eq!(client.value(sql).unwrap(), "1234");
    client.execute("SET max_block_size = 7").unwrap();
    assert_eq!(client.value(sql).unwrap(), "7");
    assert_eq!(other.value(sql).unwrap(), "1234");
}

#[test]
fn a_lone_upstream_is_never_shut_out() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let health_check = json!({ "interval": "1h", "failure_threshold": 1 });
    let gateway = Gateway::start(json!({ "upstream": relay.address(), "health_check": health_check }));
    let mut client = connect(gateway.address());
    relay.refuse();
    relay.cut(Ending::Reset);
    eventually("the loss is noticed", || pooled(&gateway, "idle") == 0.0);
    assert_ours(&client.value("SELECT 1").unwrap_err(), 279, &relay.address().to_string());

    relay.restore();
    assert_eq!(client.value("SELECT 1").unwrap(), "1");
    wait_health(&gateway, relay.address(), false);
}
