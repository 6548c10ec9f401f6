//! The harness keeps its own promises.

use std::env;
use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use housegate_tests::{
    ClickHouse, Haproxy, Process, Redis, eventually, eventually_some, free_address, http_request, scratch_dir,
};

#[test]
fn clickhouse_restarts_with_its_data_and_logs_only_what_is_wrong() {
    let server = ClickHouse::builder("solo")
        .host("::1")
        .users(
            "<clickhouse><profiles><default><max_threads>3</max_threads></default></profiles></clickhouse>",
        )
        .config("<clickhouse><macros><shard>seven</shard></macros></clickhouse>")
        .start();
    let facts = server.sql("SELECT getMacro('replica'), getMacro('shard'), getSetting('max_threads')");
    assert_eq!(facts, "solo\tseven\t3");
    server.sql("CREATE TABLE kept ENGINE = MergeTree ORDER BY n AS SELECT 42 AS n");

    server.kill();
    assert!(TcpStream::connect(server.address()).is_err());
    server.restart();
    assert_eq!(server.sql("SELECT n FROM kept"), "42");

    assert!(server.try_sql("SELECT no_such_column").unwrap_err().contains("UNKNOWN_IDENTIFIER"));
    server.wait_log("no_such_column");
    assert!(!server.log().contains("<Debug>"));
}

#[test]
fn redis_answers_and_restarts_empty() {
    let redis = Redis::start_with(&["--requirepass", "open sesame"]);
    redis.command(&["SET", "key", "a value"]);
    assert_eq!(redis.command(&["GET", "key"]), "a value");
    redis.restart();
    assert_eq!(redis.command(&["DBSIZE"]), "0");
}

#[test]
fn haproxy_relays() {
    let listen = free_address();
    let _haproxy = Haproxy::start(&Haproxy::section(listen, "", ClickHouse::shared().http_address(), ""));
    assert_eq!(http_request(listen, "GET", "/ping", &[], &[]).unwrap().body, "Ok.\n");
}

/// The test runs a copy of itself, which starts a server and is then killed.
#[test]
fn a_killed_test_process_leaves_nothing_behind() {
    const REPORT_VARIABLE: &str = "HARNESS_REPORT_FILE";
    if let Some(report) = env::var_os(REPORT_VARIABLE) {
        let (redis, dir) = (Redis::start(), scratch_dir());
        fs::write(report, format!("{}\n{}\nend", redis.pid(), dir.path().display())).unwrap();
        eventually("this process is killed", || false);
    }

    let dir = scratch_dir();
    let report = dir.path().join("report");
    let mut command = Command::new(env::current_exe().unwrap());
    command.arg("a_killed_test_process_leaves_nothing_behind").env(REPORT_VARIABLE, &report);
    let copy = Process::spawn("the copy", command, dir.path());
    let report = eventually_some("the copy reports", || {
        fs::read_to_string(&report).ok().filter(|text| text.ends_with("end"))
    });
    let [pid, folder, _] = report.lines().collect::<Vec<_>>()[..] else { panic!("{report}") };
    // A process that has ended has no program, even before it is reaped.
    let server_runs = || fs::read_link(format!("/proc/{pid}/exe")).is_ok();
    assert!(server_runs() && Path::new(folder).exists());

    copy.kill();
    eventually("its server has ended", || !server_runs());
    eventually("its folder is gone", || !Path::new(folder).exists());
}
