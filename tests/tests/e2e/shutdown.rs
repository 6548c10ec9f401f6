//! SIGINT and SIGTERM drain the gateway, within `shutdown_timeout`.

use std::process::Command;

use housegate_proto::Query;
use housegate_tests::workspace::housegate_binary;
use housegate_tests::{ClickHouse, Column, Gateway, Signal, eventually};
use serde_json::json;

use crate::support::{assert_ours, connect};

/// The exit code of the check that the image runs.
fn health_check(gateway: &Gateway) -> Option<i32> {
    let address = gateway.metrics_address().to_string();
    Command::new(housegate_binary()).args(["ready", &address]).output().unwrap().status.code()
}

fn a_running_query_finishes_after(signal: Signal) {
    let server = ClickHouse::shared();
    let table = format!("{}.t", server.create_database("drain"));
    server.sql(&format!("CREATE TABLE {table} (n UInt64) ENGINE = Memory"));
    let gateway = Gateway::start(json!({ "upstream": server.address(), "shutdown_timeout": "10m" }));
    let (mut busy, _idle) = (connect(gateway.address()), connect(gateway.address()));

    // An upload keeps its query running for as long as the test needs.
    busy.begin_insert(&Query::new(format!("INSERT INTO {table} VALUES"))).unwrap();
    assert_eq!(health_check(&gateway), Some(0));
    gateway.signal(signal);
    eventually("the gateway is no longer ready", || gateway.get("/readyz").status == 503);
    assert_eq!(gateway.get("/livez").status, 200);
    assert_eq!(health_check(&gateway), Some(1));

    busy.send_block(&[Column::uint64("n", 0..1000)]).unwrap();
    busy.end_upload().unwrap();
    busy.finish().unwrap();
    assert_eq!(server.sql(&format!("SELECT count() FROM {table}")), "1000");
    // The idle sessions must not hold it up for the whole of `shutdown_timeout`.
    assert!(gateway.wait_exit().success());
    assert_eq!(health_check(&gateway), Some(1));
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
    client.send_query(&Query::new(sql)).unwrap();
    client.next_data().unwrap();

    gateway.signal(Signal::TERM);
    let error = client.finish().expect_err("a cut looked like an ending");
    assert!(error.to_string().contains("shutdown_timeout"), "{error:?}");
    gateway.wait_exit();
}

#[test]
fn a_write_that_outlasts_shutdown_timeout_is_told_that_its_outcome_is_unknown() {
    let server = ClickHouse::shared();
    let table = format!("{}.t", server.create_database("cut"));
    server.sql(&format!("CREATE TABLE {table} (n UInt64) ENGINE = Memory"));
    let gateway = Gateway::start(json!({ "upstream": server.address(), "shutdown_timeout": "1s" }));
    let mut client = connect(gateway.address());
    client.begin_insert(&Query::new(format!("INSERT INTO {table} VALUES"))).unwrap();

    gateway.signal(Signal::TERM);
    assert_ours(&client.finish().unwrap_err(), 319, "shutdown_timeout");
    gateway.wait_exit();
}
