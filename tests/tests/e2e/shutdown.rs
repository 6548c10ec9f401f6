//! SIGINT and SIGTERM drain the gateway, within `shutdown_timeout`.

use std::thread;

use housegate_tests::{ClickHouse, FaultRelay, Gateway, Signal, eventually};
use serde_json::json;

use crate::support::connect;

fn wait_busy(gateway: &Gateway) {
    eventually("the query has arrived", || {
        gateway.sessions().iter().any(|session| session["state"] == "running")
    });
}

fn a_running_query_finishes_after(signal: Signal) {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = Gateway::start(json!({ "upstream": relay.address(), "shutdown_timeout": "10m" }));
    let (mut busy, _idle) = (connect(gateway.address()), connect(gateway.address()));
    busy.execute("SELECT 1").unwrap();

    // The stall keeps the query running for as long as the test needs.
    relay.stall();
    let query = thread::spawn(move || busy.value("SELECT sum(number) FROM numbers(1000)"));
    wait_busy(&gateway);
    gateway.signal(signal);
    eventually("the gateway is no longer ready", || gateway.get("/readyz").status == 503);
    assert_eq!(gateway.get("/livez").status, 200);

    relay.restore();
    assert_eq!(query.join().unwrap().unwrap(), "499500");
    // The idle session must not hold it up for the whole of `shutdown_timeout`.
    assert!(gateway.wait_exit().success());
}

#[test]
fn a_running_query_finishes_after_sigint() {
    a_running_query_finishes_after(Signal::INT);
}

#[test]
fn a_running_query_finishes_after_sigterm() {
    a_running_query_finishes_after(Signal::TERM);
}

#[test]
fn a_query_that_outlasts_shutdown_timeout_gets_an_error() {
    let upstream = ClickHouse::shared().address();
    let gateway = Gateway::start(json!({ "upstream": upstream, "shutdown_timeout": "1s" }));
    let mut client = connect(gateway.address());
    let sql = "SELECT sleepEachRow(0.1) FROM numbers(3000) SETTINGS max_block_size = 1";
    let query = thread::spawn(move || client.execute(sql));
    wait_busy(&gateway);

    gateway.signal(Signal::TERM);
    gateway.wait_exit();
    assert!(query.join().unwrap().is_err(), "a cut looked like an ending");
}
