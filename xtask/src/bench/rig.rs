//! The programs of a benchmark run, and one measured pass of the load client.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Error, Result, ensure};
use housegate_tests::workspace::build_binary;
use housegate_tests::{ClickHouse, Gateway, Haproxy, Process, free_address, tethered};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use serde_json::Value;

const LOAD_CLIENT: &str = "housegate-load";

pub struct Rig {
    gateway_binary: PathBuf,
    load_binary: PathBuf,
    clickhouse: ClickHouse,
}

/// What the load client got, and what the proxy spent on it.
pub struct Pass {
    pub queries: u64,
    pub rows: u64,
    pub wire_bytes: u64,
    pub cpu: Duration,
}

impl Pass {
    pub fn gib(&self) -> f64 {
        self.wire_bytes as f64 / f64::from(1 << 30)
    }
}

impl Rig {
    /// Builds the load client, and the gateway unless one is given, with the cargo profile `profile`.
    pub fn prepare(profile: &str, gateway: Option<&Path>) -> Result<Self> {
        // One selection for both, so that they share their dependencies.
        let mut selection = vec!["--profile", profile, "--package", "housegate-tests"];
        let gateway_binary = match gateway {
            Some(path) => path.canonicalize().with_context(|| format!("cannot find {}", path.display()))?,
            None => {
                selection.extend(["--package", "housegate"]);
                build_binary("housegate", &selection).map_err(Error::msg)?
            }
        };
        let load_binary = build_binary(LOAD_CLIENT, &selection).map_err(Error::msg)?;
        Ok(Self { gateway_binary, load_binary, clickhouse: ClickHouse::start("bench") })
    }

    /// A gateway with the default config but for `changes`, whose query log goes to a file.
    pub fn start_gateway(&self, changes: Value) -> Gateway {
        Gateway::builder().binary(&self.gateway_binary).both_doors(&self.clickhouse).config(changes).start()
    }

    /// HAProxy, its port in TCP mode and its port in HTTP mode.
    pub fn start_haproxy(&self) -> (Haproxy, [SocketAddr; 2]) {
        let [native, http] = [free_address(), free_address()];
        let tcp_mode = Haproxy::section(native, "", self.clickhouse.address(), "");
        let http_mode = Haproxy::section(http, "", self.clickhouse.http_address(), "") + " mode http\n";
        (
            Haproxy::start(&format!("global\n tune.bufsize 131072\n maxconn 1000\n{tcp_mode}{http_mode}")),
            [native, http],
        )
    }

    /// Runs the load client with `arguments` through `proxy`, which listens at `address`.
    pub fn pass(&self, proxy: &Process, address: SocketAddr, arguments: &[&str]) -> Result<Pass> {
        let mut load = Command::new(&self.load_binary);
        tethered(&mut load).arg(address.to_string()).args(arguments).stderr(Stdio::inherit());
        let before = cpu_time(proxy)?;
        let output = load.output().context("cannot run the load client")?;
        let cpu = cpu_time(proxy)? - before;
        ensure!(output.status.success(), "the load client failed ({})", output.status);

        let report: Value = serde_json::from_slice(&output.stdout)?;
        let count = |name| report[name].as_u64().with_context(|| format!("the load client gave no {name}"));
        Ok(Pass { queries: count("queries")?, rows: count("rows")?, wire_bytes: count("wire_bytes")?, cpu })
    }
}

/// User plus system time of all threads, past and present, in nanoseconds rather than clock ticks.
pub fn cpu_time(process: &Process) -> Result<Duration> {
    let clock = clock_getcpuclockid(Pid::from_raw(process.pid().cast_signed()));
    Ok(clock.and_then(|clock| clock.now()).context("cannot read the proxy's CPU clock")?.into())
}
