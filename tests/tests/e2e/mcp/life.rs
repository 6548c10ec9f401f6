//! The MCP port through a shutdown, a takeover and a reload, and behind TLS and allow-lists.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use housegate_tests::{Authority, ClickHouse, Gateway, Haproxy, McpClient, Signal, eventually, free_address};
use serde_json::json;

use super::support::{Endless, address, assert_fails, client, start};

/// Starts a call on `gateway`, lets `disturb` run, and requires the call to end well afterwards.
fn call_outlives<T>(gateway: &Gateway, disturb: impl FnOnce() -> T) -> T {
    let server = ClickHouse::shared();
    let signal = format!("{}.signal", server.create_database("held"));
    server.sql(&format!("CREATE TABLE {signal} (n UInt8, go UInt8) ENGINE = Join(ANY, LEFT, n)"));
    let held = Endless::on(server);
    let sql = held.select("7").replace(
        "SETTINGS",
        &format!(
            "WHERE sleepEachRow(0.05) + joinGet('{signal}', 'go', toUInt8(number % 2)) LIMIT 1 SETTINGS"
        ),
    );
    let mut agent = client(gateway);
    agent.send_query(&sql);
    held.wait_running(true);
    let outcome = disturb();
    server.sql(&format!("INSERT INTO {signal} VALUES (1, 1)"));
    assert_eq!(agent.answer().outcome().unwrap()["rows"], json!([[7]]));
    outcome
}

#[test]
fn a_shutdown_closes_the_port_and_lets_calls_finish() {
    let gateway = start(json!({ "shutdown_timeout": "2m" }));
    let _idle = client(&gateway);
    call_outlives(&gateway, || {
        gateway.signal(Signal::TERM);
        eventually("the port is closed", || TcpStream::connect(address(&gateway)).is_err());
    });
    assert!(gateway.wait_exit().success());
}

#[test]
fn a_call_that_outlasts_the_shutdown_is_told_so_and_stopped() {
    let (gateway, endless) = (start(json!({ "shutdown_timeout": "1s" })), Endless::on(ClickHouse::shared()));
    let mut agent = client(&gateway);
    agent.send_query(&endless.sql());
    endless.wait_running(true);
    gateway.signal(Signal::TERM);
    assert_fails(agent.answer().outcome(), "shutting down");
    assert!(gateway.wait_exit().success());
    endless.wait_running(false);
}

#[test]
fn a_successor_takes_the_port_while_calls_finish() {
    let old = start(json!({ "shutdown_timeout": "2m" }));
    let new = call_outlives(&old, || {
        let new = Gateway::builder().config(old.config()).args(["-takeover"]).spawn();
        eventually("the old process has let go", || {
            assert_eq!(client(&old).rows("SELECT 1"), Ok(json!([[1]])));
            old.log().contains("handed the ports")
        });
        new
    });
    assert!(old.wait_exit().success());
    assert_eq!(client(&new).rows("SELECT 1"), Ok(json!([[1]])));
}

#[test]
fn a_reload_changes_tools_and_networks_on_open_connections() {
    let gateway = start(json!({}));
    let mut agent = client(&gateway);
    assert!(agent.tool_names().contains(&"write_query".to_owned()));
    gateway.rewrite_config(json!({ "mcp": { "tools": [{ "type": "read", "name": "list_tables" }] } }));
    gateway.signal(Signal::HUP);
    eventually("the list has changed", || agent.tool_names() == ["list_tables"]);
    gateway.rewrite_config(json!({ "allowed_networks": ["192.0.2.0/24"] }));
    gateway.signal(Signal::HUP);
    eventually("the address is refused", || agent.request("tools/list", json!({})).status == 403);
}

#[test]
fn with_tls_nothing_is_served_in_the_clear() {
    let authority = Authority::create("ours");
    let identity = authority.issue("127.0.0.1");
    let gateway =
        start(json!({ "tls": { "cert_file": identity, "key_file": identity }, "handshake_timeout": "1m" }));
    let call = json!({
        "jsonrpc": "2.0", "id": 1, "method": "tools/call",
        "params": { "name": "execute_query", "arguments": { "query": "SELECT 6 * 7" } },
    });
    let curl = |scheme: &str| {
        let output = Command::new("curl")
            .args(["-s", "--noproxy", "*", "-H", "Content-Type: application/json", "-d", &call.to_string()])
            .args(["-H", "Accept: application/json, text/event-stream", "--cacert"])
            .arg(authority.certificate())
            .arg(format!("{scheme}://{}/mcp", address(&gateway)))
            .output();
        String::from_utf8_lossy(&output.unwrap().stdout).contains(r#""rows":[[42]]"#)
    };
    assert!(curl("https") && !curl("http"));
}

#[test]
fn a_listed_proxy_says_who_the_client_is() {
    let gateway = start(json!({
        "allowed_networks": ["127.0.0.1", "192.0.2.7"],
        "proxy_protocol": { "trusted_networks": ["127.0.0.9"] },
        "http": { "trusted_networks": ["127.0.0.8"] },
    }));
    let balancer = |options: &str| {
        let front = free_address();
        (Haproxy::start(&Haproxy::section(front, "", address(&gateway), options)), front)
    };
    let status = |front: SocketAddr, forwarded_for: &str| {
        let mut agent = McpClient::connect(front, "/mcp").header("X-Forwarded-For", forwarded_for);
        agent.send_query("SELECT 1");
        agent.answer().status
    };
    let (_by_header, front) = balancer("source 127.0.0.8");
    assert_eq!([status(front, "192.0.2.7"), status(front, "192.0.2.8")], [200, 403]);
    gateway.wait_log("client=192.0.2.7:");
    let (_by_protocol, front) = balancer("source 127.0.0.9 send-proxy-v2");
    assert_eq!(status(front, "192.0.2.8"), 200);
    let (_unlisted, front) = balancer("source 127.0.0.7");
    assert_eq!(status(front, "192.0.2.7"), 403);
}
