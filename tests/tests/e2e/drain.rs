//! What a draining gateway does with each kind of session, and what its peers do.

use std::net::TcpStream;

use housegate_tests::{ClickHouse, Gateway, Signal, eventually, free_address, node_config};
use serde_json::{Value, json};

use crate::shard::{SERVER, database_on_both, occupy, vacate};
use crate::support::{assert_ours, connect, connect_to};

fn start(mut config: Value) -> Gateway {
    config["upstream"] = json!(ClickHouse::shared().address());
    Gateway::start(config)
}

fn wait_closed(gateway: &Gateway) {
    eventually("the port is closed", || TcpStream::connect(gateway.address()).is_err());
}

#[test]
fn idle_sessions_close_and_those_with_state_are_served() {
    let gateway = start(json!({ "shutdown_timeout": "10m" }));
    let mut idle = connect(gateway.address());
    idle.execute("SELECT 1").unwrap();
    let stateful = ["SET max_threads = 1", "USE system", "CREATE TEMPORARY TABLE t (n UInt8)"].map(|sql| {
        let mut client = connect(gateway.address());
        client.execute(sql).unwrap();
        client
    });
    gateway.signal(Signal::TERM);
    // A plain close is what makes a driver reconnect; an exception would reach its caller.
    assert!(idle.next_packet().unwrap_err().to_string().contains("closed"));
    assert_eq!(gateway.get("/readyz").status, 503);
    wait_closed(&gateway);
    for mut client in stateful {
        client.ping().unwrap();
        assert_eq!(client.value("SELECT 1").unwrap(), "1");
    }
    assert!(gateway.wait_exit().success());
}

#[test]
fn a_session_with_state_is_told_when_the_time_is_up() {
    let gateway = start(json!({ "shutdown_timeout": "1s" }));
    let mut client = connect(gateway.address());
    client.execute("SET max_threads = 1").unwrap();
    gateway.signal(Signal::TERM);
    assert_ours(&client.finish().unwrap_err(), 236, "shutdown_timeout");
    assert!(gateway.wait_exit().success());
}

#[test]
fn the_port_accepts_through_drain_delay() {
    let gateway = start(json!({ "drain_delay": "10m" }));
    gateway.signal(Signal::TERM);
    eventually("it is not ready", || gateway.get("/readyz").status == 503);
    let mut client = connect(gateway.address());
    for _ in 0..2 {
        assert_eq!(client.value("SELECT 1").unwrap(), "1");
    }
}

#[test]
fn peers_send_nothing_new_to_a_draining_node() {
    let (database, seed) = (database_on_both(), free_address());
    let node = |name: &str, server: &ClickHouse| {
        let config = json!({
            "upstream": server.address(),
            "membership": { "databases": [database] },
            "shutdown_timeout": "10m",
        });
        Gateway::builder().config(node_config(name, 1, free_address(), &[seed])).config(config).start()
    };
    let router = Gateway::start(node_config("router", 2, seed, &[]));
    let leaving = node("leaving", ClickHouse::shared());
    router.wait_database(&database);
    let [mut idle, mut busy, mut pinned] = [(); 3].map(|()| connect_to(router.address(), &database));
    occupy(&mut busy);
    pinned.execute("CREATE TEMPORARY TABLE t (n UInt8)").unwrap();
    let _staying = node("staying", ClickHouse::shared_b());
    router.wait_node("staying", "ready");

    leaving.signal(Signal::TERM);
    router.wait_node("leaving", "draining");
    for _ in 0..8 {
        assert_eq!(connect_to(router.address(), &database).value(SERVER).unwrap(), "b");
    }
    assert_eq!(router.metric(r#"housegate_peer_rebinds_total{outcome="failed"}"#), 0.0);
    eventually("the idle session has moved", || idle.value(SERVER).unwrap() == "b");
    vacate(&mut busy);
    assert_eq!(busy.value(SERVER).unwrap(), "b");
    assert_eq!(pinned.value("SELECT getMacro('replica') || toString(count()) FROM t").unwrap(), "a0");
    drop(pinned);
    assert!(leaving.wait_exit().success());
}
