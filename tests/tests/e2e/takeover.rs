//! A new process takes the ports of an old one, and no query of clickhouse-driver fails.

use std::fs;
use std::net::SocketAddr;
use std::sync::mpsc::{TryRecvError, channel};

use housegate_tests::{
    Call, ClickHouse, Gateway, HttpClient, Process, Signal, eventually, free_address, node_config,
    python_command, scratch_dir,
};
use serde_json::json;

use crate::shard::{occupy, vacate};
use crate::support::connect;

/// Runs `steady.py` through `entry` while `disturb` runs, which is given a way to wait for more queries.
fn under_load(entry: SocketAddr, database: &str, disturb: impl FnOnce(&dyn Fn())) {
    let (server, dir) = (ClickHouse::shared(), scratch_dir());
    server.sql(&format!("CREATE TABLE {database}.t (n UInt64) ENGINE = Memory"));
    let rows = || server.sql(&format!("SELECT count() FROM {database}.t")).parse::<u64>().unwrap();
    let command = python_command("steady.py", [&entry.to_string(), database, "stop"]);
    let load = Process::spawn("steady.py", command, dir.path());
    let let_it_run = || {
        let enough = rows() + 40;
        eventually("more rows are written", || rows() >= enough || !load.is_running());
    };
    let_it_run();
    disturb(&let_it_run);
    fs::write(dir.path().join("stop"), "").unwrap();
    assert!(load.wait_exit().success(), "queries failed");
    // No write was lost or repeated.
    assert_eq!(load.log().trim(), format!("{} rounds", rows()));
    println!("{}", load.log());
}

fn succeed(old: &Gateway, arguments: &[&str]) -> Gateway {
    let new = Gateway::builder().config(old.config()).args(arguments).spawn();
    new.wait_log("took over the ports");
    new.wait_ready();
    new
}

fn take_over_thrice(first: Gateway, let_it_run: &dyn Fn()) -> Gateway {
    (0..3).fold(first, |old, _| {
        let new = succeed(&old, &["-takeover"]);
        assert!(old.wait_exit().success());
        let_it_run();
        new
    })
}

fn lone_gateway() -> Gateway {
    let upstream = ClickHouse::shared().address();
    Gateway::start(json!({ "upstream": upstream, "drain_delay": "10m", "shutdown_timeout": "10m" }))
}

#[test]
fn under_load_alone() {
    let (first, database) = (lone_gateway(), ClickHouse::shared().create_database("takeover"));
    let mut _last = None;
    under_load(first.address(), &database, |let_it_run| {
        let old = take_over_thrice(first, let_it_run);
        // One that already drains needs no flag.
        old.signal(Signal::TERM);
        eventually("it drains", || old.get("/readyz").status == 503);
        _last = Some(succeed(&old, &[]));
        assert!(old.wait_exit().success());
        let_it_run();
    });
}

#[test]
fn under_load_that_a_peer_forwards() {
    let (database, seed) = (ClickHouse::shared().create_database("takeover"), free_address());
    let router = Gateway::start(node_config("router", 2, seed, &[]));
    let server =
        json!({ "upstream": ClickHouse::shared().address(), "membership": { "databases": [database] } });
    let first =
        Gateway::builder().config(node_config("owner", 1, free_address(), &[seed])).config(server).start();
    router.wait_database(&database);
    let mut _last = None;
    under_load(router.address(), &database, |let_it_run| _last = Some(take_over_thrice(first, let_it_run)));
}

#[test]
fn under_load_on_the_node_that_forwards() {
    let (database, seed) = (ClickHouse::shared().create_database("takeover"), free_address());
    let server =
        json!({ "upstream": ClickHouse::shared().address(), "membership": { "databases": [database] } });
    let _owner = Gateway::builder().config(node_config("owner", 1, seed, &[])).config(server).start();
    let first = Gateway::start(node_config("router", 2, free_address(), &[seed]));
    first.wait_database(&database);
    let mut _last = None;
    under_load(first.address(), &database, |let_it_run| _last = Some(take_over_thrice(first, let_it_run)));
}

#[test]
fn the_old_process_finishes_what_it_has() {
    let old = lone_gateway();
    let [mut busy, mut pinned] = [(); 2].map(|()| connect(old.address()));
    occupy(&mut busy);
    pinned.execute("CREATE TEMPORARY TABLE t (n UInt8)").unwrap();
    let new = succeed(&old, &["-takeover"]);
    assert_eq!(connect(new.address()).value("SELECT 1").unwrap(), "1");
    assert_eq!(new.metric("clickhouse_proxy_queries_forwarded_total"), 1.0);
    vacate(&mut busy);
    assert_eq!(pinned.value("SELECT count() FROM t").unwrap(), "0");
    drop(pinned);
    assert!(old.wait_exit().success());
}

#[test]
fn a_successor_that_cannot_start_leaves_the_old_process_serving() {
    let old = lone_gateway();
    let unasked = Gateway::builder().config(old.config()).spawn();
    assert!(!unasked.wait_exit().success());
    assert!(unasked.log().contains("-takeover"));

    // It fails after it was handed the sockets, on a port that ClickHouse has.
    let taken = json!({ "admin": { "listen": ClickHouse::shared().address() } });
    let broken = Gateway::builder().config(old.config()).config(taken).args(["-takeover"]).spawn();
    assert!(!broken.wait_exit().success());
    assert_eq!(old.get("/readyz").status, 200);
    assert_eq!(connect(old.address()).value("SELECT 1").unwrap(), "1");
    let _new = succeed(&old, &["-takeover"]);
    assert!(old.wait_exit().success());
}

#[test]
fn under_load_over_http() {
    let server = ClickHouse::shared();
    let database = crate::site::database_with_table(server);
    let patient = json!({ "drain_delay": "10m", "shutdown_timeout": "10m" });
    let first = Gateway::builder().both_doors(server).config(patient).start();
    let (address, (running, stop)) = (first.http_address(), channel::<()>());
    let insert = Call::post(format!("INSERT INTO {database}.t VALUES (1)"));
    let load = std::thread::spawn(move || {
        let (mut client, mut written) = (HttpClient::connect(address).unwrap(), 0);
        while stop.try_recv() == Err(TryRecvError::Empty) {
            let reply = client.ask(&insert).unwrap();
            reply.ok();
            written += 1;
            if reply.header("Connection") == Some("Close") {
                client = HttpClient::connect(address).unwrap();
            }
        }
        written
    });
    let rows = || server.sql(&format!("SELECT count() FROM {database}.t")).parse::<u64>().unwrap();
    let _last = take_over_thrice(first, &|| {
        let enough = rows() + 5;
        eventually("more rows are written", || rows() >= enough || load.is_finished());
    });
    drop(running);
    assert_eq!(load.join().unwrap(), rows());
}
