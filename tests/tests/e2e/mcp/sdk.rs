//! The official Python SDK, through `agent.py`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use housegate_tests::{
    ClickHouse, Cluster, Gateway, OidcProvider, free_address, python, scratch_dir, tethered, workspace,
};
use serde_json::{Value, json};

use super::support::{Endless, WHERE, address, before, client, furnish, token, tools_for, two_groups};

#[track_caller]
pub fn run_agent(arguments: &[&str]) {
    let said = python("agent.py", arguments);
    assert!(said.contains("passed 2025-11-25") && said.contains("passed 2026-07-28"), "{said}");
}

#[test]
fn any_node_serves_any_step_for_a_database_on_one_of_them() {
    let servers = [ClickHouse::start("a"), ClickHouse::start("b")];
    let configs = servers.each_ref().map(before);
    let [server_a, server_b] = servers;
    let cluster = Cluster::start_before(server_a, server_b, |name| {
        let mut config = match name {
            "a" => configs[0].clone(),
            "b" => configs[1].clone(),
            _ => json!({ "mcp": { "listen": free_address() } }),
        };
        config["mcp"]["tools"] = tools_for("(far|near)");
        config
    });
    for (server, database) in [(&cluster.clickhouse_a, "near"), (&cluster.clickhouse_b, "far")] {
        server.sql(&format!("CREATE DATABASE {database}"));
        furnish(server, database);
        cluster.gateways().iter().for_each(|gateway| gateway.wait_database(database));
    }
    let ports = cluster.gateways().map(|gateway| address(gateway).port().to_string());
    run_agent(&["far", "b", "http", "/mcp", &ports[0], &ports[1], &ports[2]]);

    let both = "SELECT (SELECT count() FROM near.events), (SELECT count() FROM far.events)";
    assert_eq!(client(&cluster.a).rows(both), Ok(json!([[0, 1]])));

    cluster.clickhouse_b.kill();
    let mut newcomer = client(&cluster.a).basic("svc", "s3cret");
    let names = newcomer.tool_names();
    assert!(names.contains(&"near_v_by_note".to_owned()) && !names.contains(&"far_v_by_note".to_owned()));
}

#[test]
fn a_desktop_client_has_the_same_tools_over_stdio() {
    let (server, dir) = (ClickHouse::shared(), scratch_dir());
    let database = server.create_database("desktop");
    furnish(server, &database);
    let config = json!({
        "upstream_http": format!("http://{}", server.http_address()),
        "mcp": { "clickhouse": { "username": "svc", "password": "s3cret" }, "tools": tools_for(&database) },
    });
    let path = dir.path().join("desktop.json");
    fs::write(&path, config.to_string()).unwrap();
    let binary = workspace::housegate_binary().to_str().unwrap();
    run_agent(&[&database, "a", "stdio", binary, "mcp", "-config", path.to_str().unwrap()]);
}

#[test]
fn stdio_opens_no_port_and_stops_its_queries_when_the_client_goes() {
    let (server, dir) = (ClickHouse::shared(), scratch_dir());
    let mut config = before(server);
    config["membership"] = json!({ "listen": free_address(), "secret": housegate_tests::CLUSTER_SECRET });
    fs::write(dir.path().join("config.json"), config.to_string()).unwrap();
    let mut command = Gateway::command();
    tethered(&mut command).arg("mcp").current_dir(dir.path());
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let mut send = |mut message: Value| {
        message["jsonrpc"] = "2.0".into();
        writeln!(input, "{message}").unwrap();
    };
    let hello = json!({ "protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": { "name": "t", "version": "1" } });
    send(json!({ "id": 0, "method": "initialize", "params": hello }));
    send(json!({ "method": "notifications/initialized" }));
    let queries = [Endless::on(server), Endless::on(server)];
    for (id, query) in (1..).zip(&queries) {
        let params = json!({ "name": "execute_query", "arguments": { "query": query.sql() } });
        send(json!({ "id": id, "method": "tools/call", "params": params }));
        query.wait_running(true);
    }

    let descriptors = fs::read_dir(format!("/proc/{}/fd", child.id())).unwrap();
    let held: Vec<_> = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).collect();
    for table in ["tcp", "tcp6", "udp", "udp6"] {
        for line in fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default().lines() {
            let fields: Vec<_> = line.split_whitespace().collect();
            let is_waiting = ["0A", "07"].contains(&fields[3]);
            assert!(!is_waiting || !held.contains(&format!("socket:[{}]", fields[9]).into()), "{line}");
        }
    }

    send(json!({ "method": "notifications/cancelled", "params": { "requestId": 1 } }));
    queries[0].wait_running(false);
    drop(input);
    let lines: Vec<_> = BufReader::new(output).lines().map(Result::unwrap).collect();
    assert!(child.wait().unwrap().success());
    queries[1].wait_running(false);
    assert!(
        !lines.is_empty() && lines.iter().all(|line| line.starts_with(r#"{"jsonrpc":"2.0""#)),
        "{lines:?}"
    );
}

#[test]
fn stdio_takes_its_token_from_a_variable_and_its_cluster_from_a_flag() {
    let (dir, mut config) = (scratch_dir(), two_groups());
    config["upstream_auth"] = json!({ "username": "svc", "password": "s3cret" });
    config["auth"] = json!({ "provider": "oidc", "oidc": OidcProvider::shared().settings() });
    fs::write(dir.path().join("config.json"), config.to_string()).unwrap();
    let meta = json!({
        "io.modelcontextprotocol/protocolVersion": "2026-07-28",
        "io.modelcontextprotocol/clientCapabilities": {},
    });
    let params = json!({ "name": "execute_query", "arguments": { "query": WHERE }, "_meta": meta });
    let run = |token: &str, cluster: &str| {
        let mut command = Gateway::command();
        tethered(&mut command).args(["mcp", "-cluster", cluster]).current_dir(dir.path());
        command.env("HOUSEGATE_MCP_TOKEN", token).stderr(Stdio::piped());
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        // One that refuses to start reads nothing.
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params });
        let _ = writeln!(child.stdin.as_mut().unwrap(), "{call}");
        let answer = BufReader::new(child.stdout.as_mut().unwrap()).lines().next().map(Result::unwrap);
        let ended = child.wait_with_output().unwrap();
        assert_eq!(ended.status.success(), answer.is_some());
        answer.unwrap_or_else(|| String::from_utf8(ended.stderr).unwrap())
    };
    let good = token("alice", &[]);
    for (token, cluster, words) in [
        (&*good, "batch", r#""rows":[["b","svc"]]"#),
        (&*good, "other", "there is no cluster"),
        ("", "batch", "give it in HOUSEGATE_MCP_TOKEN"),
        ("nonsense", "batch", "HOUSEGATE_MCP_TOKEN: "),
    ] {
        let said = run(token, cluster);
        assert!(said.contains(words), "{said}");
    }
}
