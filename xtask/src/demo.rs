//! `cargo xtask demo`: a small cluster to try things on.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use housegate_tests::{ClickHouse, Cluster, venv_python, workspace};
use nix::sys::signal::{SigSet, Signal};
use serde_json::json;

use crate::install;
use crate::shell::{self, step};

const ADMIN_TOKEN: &str = "demo-admin-token";

const SHOP: [&str; 2] = [
    "CREATE DATABASE shop",
    "CREATE TABLE shop.orders ENGINE = MergeTree ORDER BY id AS
     SELECT number AS id, ['tea', 'coffee', 'cocoa'][number % 7 % 3 + 1] AS product,
            toDecimal32(number % 40 + 2, 2) AS price
     FROM numbers(100000)",
];

const WEATHER: [&str; 2] = [
    "CREATE DATABASE weather",
    "CREATE TABLE weather.readings ENGINE = MergeTree ORDER BY (city, time) AS
     SELECT ['Cairo', 'Lima', 'Oslo'][number % 3 + 1] AS city,
            toDateTime('2026-01-01 00:00:00', 'UTC') + number * 60 AS time,
            round([24, 19, 6][number % 3 + 1] + 8 * sin(number / 229), 1) AS celsius
     FROM numbers(100000)",
];

/// One session that visits both servers.
const TOUR: [&str; 4] = [
    "USE shop",
    "SELECT 'on server ' || getMacro('replica'), product, sum(price) FROM orders GROUP BY ALL ORDER BY ALL",
    "USE weather",
    "SELECT 'on server ' || getMacro('replica'), city, max(celsius) FROM readings GROUP BY ALL ORDER BY ALL",
];

pub fn run() -> Result<()> {
    install::ensure(&[])?;
    step("Building the gateway");
    workspace::housegate_binary();

    step("Starting two ClickHouse servers with sample data");
    let (server_a, server_b) = (start_server("a", &SHOP), start_server("b", &WEATHER));
    step("Starting three gateways");
    let cluster = Cluster::start_before(server_a, server_b, |_| json!({ "admin": { "token": ADMIN_TOKEN } }));
    for gateway in cluster.gateways() {
        gateway.wait_database("shop");
        gateway.wait_database("weather");
    }

    step("One session through gateway c, which has no ClickHouse of its own");
    TOUR.iter().for_each(|statement| println!("  {statement}"));
    println!();
    shell::run(Command::new(venv_python()).arg("tools/sql").arg(cluster.c.address().to_string()).args(TOUR))?;

    // Until here a signal simply ends us, and the harness cleans up just after.
    let stop = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    stop.thread_block()?;
    print_directions(&cluster);
    stop.wait()?;
    step("Stopping, and removing the data");
    Ok(())
}

fn start_server(name: &str, statements: &[&str]) -> ClickHouse {
    let server = ClickHouse::start(name);
    for statement in statements {
        server.sql(statement);
    }
    server
}

fn print_directions(cluster: &Cluster) {
    println!("\nEvery gateway reaches every database. Log in as `default`, with no password.\n");
    let roles = [("a", "holds `shop`"), ("b", "holds `weather`"), ("c", "router-only")];
    for ((name, role), gateway) in roles.into_iter().zip(cluster.gateways()) {
        let log = gateway.log_path().display();
        println!("  gateway {name}  {}  {role:<15}  log: {log}", gateway.address());
    }
    let python = venv_python().strip_prefix(workspace::root()).unwrap_or(venv_python());
    print_examples(python, cluster.a.address(), cluster.a.http_address(), cluster.a.metrics_address());
}

fn print_examples(python: &Path, native: SocketAddr, http: SocketAddr, metrics: SocketAddr) {
    let (python, host, port) = (python.display(), native.ip(), native.port());
    println!(
        "
From the root of the repository, in another terminal:

  {python} tools/sql {native} 'USE weather' 'SELECT count() FROM readings'
  clickhouse client --host {host} --port {port} --database weather
  curl 'http://{http}/?database=weather' -d 'SELECT count() FROM readings'
  curl -H 'Authorization: Bearer {ADMIN_TOKEN}' http://{metrics}/admin/cluster
  curl http://{metrics}/metrics

Ctrl-C stops everything."
    );
}
