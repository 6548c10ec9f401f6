//! Which waits are bounded and which are not, and what happens when a client vanishes.

use std::fs;
use std::time::Instant;

use housegate_proto::Query;
use housegate_tests::{
    ClickHouse, Client, ClientError, Cluster, Column, FaultRelay, Gateway, Login, eventually, unique_name,
};
use serde_json::{Value, json};

use crate::shard::{occupy, pooled, start_query, vacate};
use crate::support::{assert_ours, connect, connect_to, wait_at_rest};

fn start(mut config: Value) -> Gateway {
    config["upstream"] = json!(ClickHouse::shared().address());
    Gateway::start(config)
}

/// Waits until the gateway closes a new session that does nothing, which proves that its limit has passed.
fn outwait_an_idle_session(gateway: &Gateway) {
    let error = connect(gateway.address()).next_packet().unwrap_err();
    assert!(
        matches!(&error, ClientError::Io(error) if error.kind() == std::io::ErrorKind::UnexpectedEof),
        "{error:?}"
    );
}

#[test]
fn a_running_query_and_a_pausing_client_outlast_every_other_limit() {
    let gateway = start(json!({
        "idle_timeout": "2s",
        "max_connection_lifetime": "2s",
        "pool": { "max_lifetime": "1s", "max_idle_time": "1s", "wait_timeout": "1s" },
    }));
    let begin = |sql: &str| {
        let mut client = connect(gateway.address());
        client.send_query(&Query::new(sql.to_owned())).unwrap();
        client
    };
    // With this delay the server sends no progress either.
    let mut silent = begin("SELECT sleep(3) + sleep(2.9) SETTINGS interactive_delay = 60000000");
    let mut reader = begin("SELECT number FROM numbers(5000000)");
    let mut uploader = connect(gateway.address());
    occupy(&mut uploader);
    uploader.send_block(&[Column::uint64("n", [1])]).unwrap();

    outwait_an_idle_session(&gateway);
    assert_eq!(silent.finish().unwrap().value().unwrap(), "0");
    assert_eq!(reader.finish().unwrap().row_count(), 5_000_000);
    vacate(&mut uploader);
}

#[test]
fn a_stalled_client_has_a_limit_of_its_own() {
    let (gateway, server) = (start(json!({ "stalled_client_timeout": "1s" })), ClickHouse::shared());
    let [mut reader, mut uploader] = [(); 2].map(|()| connect(gateway.address()));
    let query = Query { id: "stalled_reader".into(), ..Query::new("SELECT number FROM system.numbers") };
    reader.send_query(&query).unwrap();
    occupy(&mut uploader);
    uploader.send_block(&[Column::uint64("n", [1])]).unwrap();

    assert_ours(
        &uploader.finish().unwrap_err(),
        209,
        "sent none of its data for 1s (stalled_client_timeout)",
    );
    gateway.wait_log("took none of its result for 1s (stalled_client_timeout)");
    eventually("the query has stopped", || !server.is_running_query("stalled_reader"));
    reader.finish().expect_err("a cut looked like an ending");
    wait_at_rest(&gateway);
}

#[test]
fn a_dial_that_gets_no_answer_names_its_limit() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = Gateway::start(json!({ "upstream": relay.address(), "dial_timeout": "300ms" }));
    relay.stall();
    let error = Client::connect(gateway.address(), &Default::default()).unwrap_err();
    assert_ours(&error, 279, "300ms (dial_timeout)");
    assert_eq!(pooled(&gateway, "leased"), 0.0);
}

#[test]
fn both_legs_have_tcp_keep_alive() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = Gateway::before(relay.address());
    let _client = connect(gateway.address());
    // The columns of the kernel's table: local and remote address, state, queues, and the running timer.
    let has_keep_alive = |column: usize, port: u16| {
        fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            fields[column].ends_with(&format!(":{port:04X}"))
                && fields[3] == "01"
                && fields[5].starts_with("02:")
        })
    };
    eventually("the client's leg has it", || has_keep_alive(1, gateway.address().port()));
    eventually("the server's leg has it", || has_keep_alive(2, relay.address().port()));
}

const LONG_SLEEP: &str = "SELECT sleep(600) SETTINGS function_sleep_max_microseconds_per_block = 0";

/// Abandons a query that has no id, and waits until `server` has stopped it.
fn abandon(mut client: Client, server: &ClickHouse, sql: &str) {
    let mark = format!("/* {} */", unique_name("abandoned"));
    let count = format!("SELECT count() FROM system.processes WHERE startsWith(query, '{mark}')");
    client.send_query(&Query::new(format!("{mark} {sql}"))).unwrap();
    eventually("the query runs", || server.sql(&count) == "1");
    drop(client);
    let vanished = Instant::now();
    eventually(&format!("{sql} stops"), || server.sql(&count) == "0");
    println!("{:?}: {sql}", vanished.elapsed());
}

#[test]
fn the_query_of_a_vanished_client_stops() {
    let slow = "FROM system.numbers WHERE sleepEachRow(0.05) = 0 SETTINGS max_block_size = 1";
    let cluster = Cluster::shared();
    let server = &cluster.clickhouse_b;
    let database = cluster.create_database(server, "vanished");
    server.sql(&format!("CREATE TABLE {database}.t (n UInt64) ENGINE = Null"));
    for gateway in [&cluster.b, &cluster.a] {
        for sql in [
            "SELECT number FROM system.numbers",
            &format!("SELECT count() {slow}"),
            &format!("INSERT INTO t SELECT number {slow}"),
            LONG_SLEEP,
            &format!("INSERT INTO t {LONG_SLEEP}"),
            "INSERT INTO t SETTINGS async_insert = 0 VALUES",
        ] {
            abandon(connect_to(gateway.address(), &database), server, sql);
        }
    }
}

#[test]
fn it_stops_for_logins_with_few_rights() {
    let user = |name: &str, more: &str| {
        format!("<{name}><password/><networks><ip>::/0</ip></networks>{more}</{name}>")
    };
    let users = user("viewer", "<profile>viewing</profile>")
        + &user("guest", "<grants><query>GRANT SELECT ON default.*</query></grants>");
    let profile = "<readonly>1</readonly><function_sleep_max_microseconds_per_block>0</function_sleep_max_microseconds_per_block>";
    let server = ClickHouse::builder("strict")
        .users(&format!(
            "<clickhouse><profiles><viewing>{profile}</viewing></profiles><users>{users}</users></clickhouse>"
        ))
        .start();
    let service = json!({ "username": "svc", "password": "s3cret" });
    let gateway = Gateway::start(json!({ "upstream": server.address(), "upstream_auth": service }));
    for name in ["viewer", "guest"] {
        abandon(
            Client::connect(gateway.address(), &Login::default().user(name)).unwrap(),
            &server,
            LONG_SLEEP,
        );
    }
}

#[test]
fn only_the_abandoned_query_is_killed_when_its_id_is_used_again() {
    let (server, relay) = (ClickHouse::shared(), FaultRelay::start(ClickHouse::shared().address()));
    let gateway = Gateway::before(relay.address());
    let mut first = connect(gateway.address());
    let id = start_query(
        &mut first,
        server,
        "INSERT INTO FUNCTION null('n UInt64') SETTINGS async_insert = 0 VALUES",
    );
    drop(first);
    eventually("the first has stopped", || !server.is_running_query(&id));
    let mut second = connect(server.address());
    second.send_query(&Query { id: id.into(), ..Query::new("SELECT sleep(2)") }).unwrap();
    eventually("the kill is sent", || relay.times_sent("KILL QUERY") == 1);
    second.finish().unwrap();
}

#[test]
fn a_query_that_is_cut_off_by_shutdown_stops_too() {
    let (gateway, server) = (start(json!({ "shutdown_timeout": "0s" })), ClickHouse::shared());
    let mut client = connect(gateway.address());
    let id = start_query(&mut client, server, LONG_SLEEP);
    gateway.signal(housegate_tests::Signal::TERM);
    eventually("the query has stopped", || !server.is_running_query(&id));
}
