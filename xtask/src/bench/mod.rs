//! `cargo xtask bench`: what the gateway costs, next to a proxy that only copies bytes.
//!
//! It compares each proxy's own CPU time, not throughput, which on one machine is ClickHouse's and the
//! client's. A missed target is reported, and does not fail the command.

mod case;
mod mcp;
mod rig;
mod uploads;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use housegate_tests::workspace::cargo;
use serde_json::json;

use crate::install::{self, Package};
use crate::shell::{self, step};
use case::{Case, Unit, Workload};
use rig::{Pass, Rig};

/// The gateway's CPU time may be this many times HAProxy's.
const TARGET_RATIO: f64 = 1.5;
const TARGET_RESIDENT_MIB: f64 = 64.0;

/// 10 GiB, read far more slowly than ClickHouse sends it.
const SLOW_READ: [&str; 2] = ["--mib-per-second=250", "SELECT number FROM numbers(1342177280)"];
const WARM_UP: [&str; 2] = ["--repeat=50", "SELECT number FROM numbers(100000)"];

#[derive(clap::Args)]
pub struct Options {
    /// The cases to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    cases: Vec<Case>,
    /// How often each proxy runs each case
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The cargo profile. With `dev` the figures mean nothing, but the build is short
    #[arg(long, default_value = "release")]
    profile: String,
    /// Measure this binary, such as an earlier release, instead of building one
    #[arg(long, value_name = "PATH")]
    gateway: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let cases = if options.cases.is_empty() { Case::value_variants() } else { &options.cases };
    if cases.iter().any(|case| !matches!(case, Case::Verify | Case::Mcp)) {
        install::ensure(&[Package::Haproxy])?;
        step("Building the gateway and the load client");
        let rig = Rig::prepare(&options.profile, options.gateway.as_deref())?;
        let workloads: Vec<_> = cases.iter().filter_map(|case| case.workload()).collect();
        if !workloads.is_empty() {
            compare_cpu(&rig, &workloads, options.rounds)?;
        }
        if cases.contains(&Case::HttpUploads) {
            uploads::measure(&rig)?;
        }
        if cases.contains(&Case::Memory) {
            measure_memory(&rig)?;
        }
    }
    if cases.contains(&Case::Mcp) {
        mcp::measure(options)?;
    }
    if cases.contains(&Case::Verify) {
        step("Verifying signed queries");
        let bench = ["bench", "--package", "housegate-policy", "--bench", "verify", "--profile"];
        shell::run(cargo().args(bench).arg(&options.profile))?;
    }
    Ok(())
}

fn compare_cpu(rig: &Rig, workloads: &[Workload], rounds: u8) -> Result<()> {
    let (haproxy, [native, http]) = rig.start_haproxy();
    let gateway = rig.start_gateway(json!({}));
    let native_proxies = [(&*haproxy, native), (&*gateway, gateway.address())];
    let http_proxies = [(&*haproxy, http), (&*gateway, gateway.http_address())];
    for (proxy, address) in native_proxies {
        rig.pass(proxy, address, &WARM_UP)?;
    }

    let mut lines = Vec::new();
    for workload in workloads {
        step(&format!("Measuring: {}", workload.title));
        let proxies = if workload.arguments.contains(&case::HTTP) { http_proxies } else { native_proxies };
        let mut passes = [Vec::new(), Vec::new()];
        for round in 0..rounds {
            // Neither is always first, so that drift hits both alike.
            for side in if round % 2 == 0 { [0, 1] } else { [1, 0] } {
                let (proxy, address) = proxies[side];
                passes[side].push(rig.pass(proxy, address, workload.arguments)?);
            }
        }
        let rows = passes[0][0].rows;
        ensure!(passes.iter().flatten().all(|pass| pass.rows == rows), "the passes got different results");
        lines.push(compared(workload, &passes[0], &passes[1]));
    }

    println!("\nThe proxy's own CPU time: median (lowest to highest) of {rounds} rounds\n");
    println!("{:<34} {:>26} {:>26} {:>6}  target {TARGET_RATIO}x", "", "HAProxy", "House Gate", "ratio");
    println!("{}\n", lines.join("\n"));
    Ok(())
}

fn compared(workload: &Workload, haproxy: &[Pass], gateway: &[Pass]) -> String {
    let cost = |pass: &Pass| match workload.unit {
        Unit::Query => pass.cpu.as_secs_f64() * 1e6 / pass.queries as f64,
        Unit::Gib => pass.cpu.as_secs_f64() * 1e3 / pass.gib(),
    };
    let unit = match workload.unit {
        Unit::Query => "µs",
        Unit::Gib => "ms/GiB",
    };
    let [theirs, ours] = [haproxy, gateway].map(|passes| Spread::of(passes.iter().map(cost).collect()));
    let ratio = ours.median / theirs.median;
    let outcome = if workload.has_target { verdict(ratio <= TARGET_RATIO) } else { "none" };
    let title = format!("{} ({unit})", workload.title);
    format!("{title:<34} {:>26} {:>26} {ratio:>6.2}  {outcome}", theirs.shown(), ours.shown())
}

fn measure_memory(rig: &Rig) -> Result<()> {
    step("Measuring: memory with a slow reader (about 45 s)");
    let gateway = rig.start_gateway(json!({}));
    let pass = rig.pass(&gateway, gateway.address(), &SLOW_READ)?;
    let peak = gateway.peak_resident_bytes() as f64 / f64::from(1 << 20);
    println!(
        "\nPeak resident memory while {:.1} GiB went to a slow reader: {peak:.1} MiB; target {TARGET_RESIDENT_MIB} MiB: {}\n",
        pass.gib(),
        verdict(peak < TARGET_RESIDENT_MIB),
    );
    Ok(())
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

#[derive(Debug, PartialEq)]
struct Spread {
    lowest: f64,
    median: f64,
    highest: f64,
}

impl Spread {
    fn of(mut samples: Vec<f64>) -> Self {
        samples.sort_by(f64::total_cmp);
        let last = samples.len() - 1;
        let median = samples[last / 2].midpoint(samples[last.div_ceil(2)]);
        Self { lowest: samples[0], median, highest: samples[last] }
    }

    fn shown(&self) -> String {
        format!("{:.1} ({:.1} to {:.1})", self.median, self.lowest, self.highest)
    }
}

#[cfg(test)]
mod tests {
    use super::Spread;

    #[test]
    fn the_median_is_the_middle_of_odd_and_even_counts() {
        assert_eq!(Spread::of(vec![9.0, 1.0, 2.0]), Spread { lowest: 1.0, median: 2.0, highest: 9.0 });
        assert_eq!(Spread::of(vec![9.0, 1.0, 4.0, 2.0]).median, 3.0);
        assert_eq!(Spread::of(vec![7.0]).median, 7.0);
    }
}
