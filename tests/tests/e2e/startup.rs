//! Where the binary takes its config from, and what it logs.

use std::net::TcpStream;

use housegate_tests::{ClickHouse, Gateway, GatewayBuilder, Signal, eventually, free_address};
use serde_json::{Value, json};

use crate::support::connect;

fn server_behind(gateway: &Gateway) -> String {
    connect(gateway.address()).value("SELECT getMacro('replica')").unwrap()
}

/// A config, valid as JSON and as YAML, with the ports that `builder` expects.
fn config_text(builder: &GatewayBuilder, server: &ClickHouse) -> String {
    let (listen, metrics) = (builder.address(), builder.metrics_address());
    json!({ "listen": listen, "metrics_listen": metrics, "upstream": server.address() }).to_string()
}

#[test]
fn variables_alone_are_enough() {
    let builder = Gateway::builder();
    let (listen, metrics) = (builder.address().port(), builder.metrics_address());
    let gateway = builder
        .env("HOUSEGATE_LISTEN", format!(":{listen}"))
        .env("HOUSEGATE_UPSTREAM", format!("localhost:{}", ClickHouse::shared().address().port()))
        // Only so that the default port, which anything on this machine may hold, is left alone.
        .env("HOUSEGATE_METRICS_LISTEN", metrics)
        .start();
    assert_eq!(server_behind(&gateway), "a");
}

#[test]
fn a_yaml_file_is_named_with_one_dash_or_two() {
    for flag in [&["-config", "gate.yaml"][..], &["--config", "gate.yaml"], &["-config=gate.yaml"]] {
        let builder = Gateway::builder();
        let (listen, metrics, upstream) =
            (builder.address(), builder.metrics_address(), ClickHouse::shared().address());
        let yaml =
            format!("# A gateway\nlisten: {listen}\nmetrics_listen: {metrics}\nupstream: {upstream}\n");
        assert_eq!(server_behind(&builder.file("gate.yaml", yaml).args(flag).start()), "a");
    }
}

#[test]
fn the_file_is_found_by_flag_then_variable_then_working_folder() {
    let with_files = |wanted: &str| {
        ["by-flag.json", "by-variable.json", "config.json"].into_iter().fold(
            Gateway::builder(),
            |builder, name| {
                let server = if name == wanted { ClickHouse::shared_b() } else { ClickHouse::shared() };
                let text = config_text(&builder, server);
                builder.file(name, text)
            },
        )
    };
    let variable = |builder: GatewayBuilder| builder.env("HOUSEGATE_CONFIG", "by-variable.json");
    for builder in [
        with_files("config.json"),
        variable(with_files("by-variable.json")),
        variable(with_files("by-flag.json")).args(["-config", "by-flag.json"]),
    ] {
        assert_eq!(server_behind(&builder.start()), "b");
    }
}

#[test]
fn flags_beat_variables_and_variables_beat_the_file() {
    let (by_flag, by_variable) = (free_address(), free_address());
    let gateway = Gateway::builder()
        .config(json!({ "upstream": ClickHouse::shared().address() }))
        .env("HOUSEGATE_UPSTREAM", ClickHouse::shared_b().address())
        .env("HOUSEGATE_LISTEN", by_variable)
        .args(["-listen", &by_flag.to_string()])
        .start();
    assert_eq!(connect(by_flag).value("SELECT getMacro('replica')").unwrap(), "b");
    assert!(TcpStream::connect(by_variable).is_err() && TcpStream::connect(gateway.address()).is_err());
}

#[test]
fn a_missing_file_or_a_taken_port_is_named_and_fails_the_start() {
    let no_file = Gateway::builder().args(["-config", "absent.yaml"]).spawn();
    assert!(!no_file.wait_exit().success());
    assert!(no_file.log().contains("absent.yaml"));

    let taken = ClickHouse::shared().address();
    let no_port = Gateway::builder().config(json!({ "listen": taken, "upstream": free_address() })).spawn();
    assert!(!no_port.wait_exit().success());
    assert!(no_port.log().contains(&taken.to_string()));
}

#[test]
fn queries_are_logged_as_json_and_cut_short() {
    let logging = json!({ "format": "json", "max_query_bytes": 40 });
    let gateway = Gateway::start(json!({ "upstream": ClickHouse::shared().address(), "logging": logging }));
    let sql = format!("SELECT 1 AS head_of_query,\n{}2 AS tail_of_query", " ".repeat(40));
    connect(gateway.address()).execute(&sql).unwrap();

    gateway.wait_log("head_of_query");
    gateway.kill();
    assert!(!gateway.log().contains("tail_of_query"));
    for line in gateway.log().lines() {
        assert!(serde_json::from_str::<Value>(line).is_ok_and(|entry| entry.is_object()), "{line}");
    }
}

#[test]
fn the_query_log_can_be_turned_off() {
    let gateway = Gateway::builder()
        .config(json!({ "upstream": ClickHouse::shared().address() }))
        .args(["-log-queries=false"])
        .start();
    connect(gateway.address()).execute("SELECT 1 AS unlogged").unwrap();
    gateway.signal(Signal::TERM);
    gateway.wait_exit();
    assert!(!gateway.log().contains("unlogged"));
}

#[test]
fn idle_and_old_sessions_are_closed() {
    let upstream = ClickHouse::shared().address();
    let gateway = Gateway::start(json!({ "upstream": upstream, "idle_timeout": "1s" }));
    let mut idle = connect(gateway.address());
    eventually("the idle session is closed", || gateway.sessions().is_empty());
    assert!(idle.ping().is_err());

    let gateway = Gateway::start(json!({ "upstream": upstream, "max_connection_lifetime": "1s" }));
    let mut busy = connect(gateway.address());
    eventually("the busy session is closed", || busy.execute("SELECT 1").is_err());
}
