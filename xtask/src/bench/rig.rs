//! The programs of a benchmark run, and measured passes of the load client.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use housegate_tests::workspace::build_binary;
use housegate_tests::{
    ClickHouse, Gateway, GatewayBuilder, Haproxy, Process, free_address, node_config, tethered,
};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde_json::{Map, Value, json};

use super::Options;

const LOAD_CLIENT: &str = "housegate-load";

/// The table `shop.t`, as a real one and as a tenant's.
const FIXTURE: [&str; 5] = [
    "CREATE DATABASE shop",
    "CREATE TABLE shop.t ENGINE = Memory AS SELECT 1 AS n",
    "CREATE TABLE shop.sink (n UInt64) ENGINE = Null",
    "CREATE DATABASE tenants",
    "CREATE TABLE tenants.`shop.t` ENGINE = Memory AS SELECT 1 AS n",
];

pub struct Rig {
    pub gateway_binary: PathBuf,
    load_binary: PathBuf,
    pub clickhouse: ClickHouse,
    pub rounds: u8,
}

/// Where a load goes, and whose CPU time counts.
pub struct Contender<'a> {
    pub processes: Vec<&'a Process>,
    pub address: SocketAddr,
    pub arguments: &'a [&'a str],
}

/// What the load client got, and what the proxy spent on it.
pub struct Pass {
    pub queries: u64,
    pub rows: u64,
    pub wire_bytes: u64,
    pub cpu: Duration,
    /// The median and the 99th percentile of a query's wall time, in µs.
    pub latencies: [f64; 2],
}

impl Pass {
    pub fn gib(&self) -> f64 {
        self.wire_bytes as f64 / f64::from(1 << 30)
    }

    pub fn micros_a_query(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.queries as f64
    }
}

/// Idle sessions, which end when this is dropped.
pub struct Crowd(Child);

impl Drop for Crowd {
    fn drop(&mut self) {
        // Waiting closes its standard input first.
        let _ = self.0.wait();
    }
}

impl Rig {
    /// Builds the load client and the gateway, unless they are given.
    pub fn prepare(options: &Options) -> Result<Self> {
        // One selection for both, so that they share their dependencies.
        let mut selection = vec!["--profile", &options.profile, "--package", "housegate-tests"];
        if options.gateway.is_none() {
            selection.extend(["--package", "housegate"]);
        }
        let find = |name, given: &Option<PathBuf>| match given {
            Some(path) => path.canonicalize().with_context(|| format!("cannot find {}", path.display())),
            None => build_binary(name, &selection).map_err(Error::msg),
        };
        let (gateway_binary, load_binary) =
            (find("housegate", &options.gateway)?, find(LOAD_CLIENT, &options.load_client)?);
        let clickhouse = ClickHouse::start("bench");
        FIXTURE.into_iter().for_each(|statement| drop(clickhouse.sql(statement)));
        Ok(Self { gateway_binary, load_binary, clickhouse, rounds: options.rounds })
    }

    fn gateway(&self) -> GatewayBuilder {
        Gateway::builder().binary(&self.gateway_binary)
    }

    /// A gateway with the default config but for `changes`, whose query log goes to a file.
    pub fn start_gateway(&self, changes: Value) -> Gateway {
        self.gateway().both_doors(&self.clickhouse).config(changes).start()
    }

    /// A gateway that checks the login, tries `rules` that do not match, counts against limits, and rewrites
    /// for a tenant who has `databases`.
    pub fn start_with_policies(&self, rules: usize, databases: usize) -> Gateway {
        let names = || (1..databases).map(|number| format!("db_{number}")).chain(["shop".to_owned()]);
        let each = |value: Value| names().map(|name| (name, value.clone())).collect::<Map<_, _>>();
        let gateway = self.gateway().both_doors(&self.clickhouse);
        let state = json!({
            "indexer_infos": { "1": { "indexer_url": "127.0.0.1", "clickhouse_proxy_port": gateway.address().port() } },
            "database_infos": each(json!({ "indexer_id": 1 })),
            "database_permissions": { "static:svc": each(json!("read")) },
        });
        let rule = |number| json!({ "regex": format!(r"(?i)\bfrom\s+archive_{number}\b"), "target_group": "default" });
        let config = json!({
            "indexer_id": 1,
            "network_state": { "source": "state.yaml" },
            "rewriter": { "physical_database": "tenants" },
            "upstream_auth": { "username": "svc", "password": "s3cret" },
            "auth": { "provider": "static", "static": { "users": { "svc": { "password": "s3cret" } } } },
            "routers": [{ "type": "queryRegex", "rules": (0..rules).map(rule).collect::<Vec<_>>() }],
            "limits": { "default": { "max_concurrent_queries": 8, "requests_per_minute": 1_000_000, "max_execution_time": "1m" } },
        });
        gateway.file("state.yaml", state.to_string()).config(config).start()
    }

    /// A gateway with no ClickHouse, and the peer that it forwards to.
    pub fn start_pair(&self) -> [Gateway; 2] {
        let [near, far] = [free_address(), free_address()];
        let peer = self.start_gateway(node_config("far", 1, far, &[near]));
        let router = self.gateway().config(node_config("near", 2, near, &[far])).start();
        router.wait_node("far", "ready");
        [router, peer]
    }

    /// HAProxy, its port in TCP mode and its port in HTTP mode.
    pub fn start_haproxy(&self, splices: bool) -> (Haproxy, [SocketAddr; 2]) {
        let [native, http] = [free_address(), free_address()];
        let options = if splices { " option splice-request\n option splice-response\n" } else { "" };
        let tcp_mode = Haproxy::section(native, "", self.clickhouse.address(), "") + options;
        let http_mode =
            Haproxy::section(http, "", self.clickhouse.http_address(), "") + " mode http\n" + options;
        (
            Haproxy::start(&format!("global\n tune.bufsize 131072\n maxconn 1000\n{tcp_mode}{http_mode}")),
            [native, http],
        )
    }

    fn load(&self, address: SocketAddr, arguments: &[&str]) -> Command {
        let mut load = Command::new(&self.load_binary);
        tethered(&mut load).arg(address.to_string()).args(arguments).stderr(Stdio::inherit());
        load
    }

    pub fn pass(&self, contender: &Contender<'_>) -> Result<Pass> {
        let spent = || contender.processes.iter().map(|process| cpu_time(process)).sum::<Result<Duration>>();
        let before = spent()?;
        let output = self
            .load(contender.address, contender.arguments)
            .output()
            .context("cannot run the load client")?;
        let cpu = spent()? - before;
        ensure!(output.status.success(), "the load client failed ({})", output.status);

        let report: Value = serde_json::from_slice(&output.stdout)?;
        let count = |name| report[name].as_u64().with_context(|| format!("the load client gave no {name}"));
        let latencies = ["p50", "p99"].map(|name| report[name].as_f64().unwrap_or(f64::NAN) * 1e6);
        Ok(Pass {
            queries: count("queries")?,
            rows: count("rows")?,
            wire_bytes: count("wire_bytes")?,
            cpu,
            latencies,
        })
    }

    /// Each contender's passes. None is always first, so that drift hits all alike.
    pub fn alternate(&self, contenders: &[Contender<'_>]) -> Result<Vec<Vec<Pass>>> {
        let mut passes: Vec<Vec<Pass>> = contenders.iter().map(|_| Vec::new()).collect();
        for round in 0..usize::from(self.rounds) {
            for side in (0..contenders.len()).map(|turn| (round + turn) % contenders.len()) {
                passes[side].push(self.pass(&contenders[side])?);
            }
        }
        let rows = passes[0][0].rows;
        ensure!(passes.iter().flatten().all(|pass| pass.rows == rows), "the passes got different results");
        Ok(passes)
    }

    /// Opens `count` sessions, each of which runs one query and then stays.
    pub fn gather(&self, gateway: &Gateway, count: usize) -> Result<Crowd> {
        let mut load = self.load(gateway.address(), &[&format!("--hold={count}"), "SELECT 1"]);
        let mut crowd = Crowd(load.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        let output = crowd.0.stdout.take().context("the load client has no output")?;
        ensure!(
            BufReader::new(output).read_line(&mut String::new())? > 0,
            "the load client could not open {count} sessions"
        );
        Ok(crowd)
    }
}

/// User plus system time of all threads, past and present, in nanoseconds rather than clock ticks.
pub fn cpu_time(process: &Process) -> Result<Duration> {
    let clock = clock_getcpuclockid(Pid::from_raw(process.pid().cast_signed()));
    Ok(clock.and_then(|clock| clock.now()).context("cannot read the proxy's CPU clock")?.into())
}
