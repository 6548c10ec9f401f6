//! `cargo xtask bench`: what the gateway costs, next to a proxy that only copies bytes.
//!
//! It compares each proxy's own CPU time, not throughput, which on one machine is ClickHouse's and the
//! client's. A missed target is reported, and does not fail the command.

mod case;
mod mcp;
mod rig;
mod size;
mod uploads;
mod versus;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use housegate_tests::workspace::cargo;

use crate::install::{self, Package};
use crate::shell::{self, step};
use case::Case;
use rig::Rig;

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
    /// Use this build of `housegate-load` instead of building one
    #[arg(long, value_name = "PATH")]
    load_client: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let cases = if options.cases.is_empty() { Case::value_variants() } else { &options.cases };
    if cases.iter().any(|case| !matches!(case, Case::Verify | Case::Route | Case::Mcp)) {
        install::ensure(&[Package::Haproxy])?;
        step("Building the gateway and the load client");
        let rig = Rig::prepare(options)?;
        let workloads: Vec<_> = cases.iter().filter_map(|case| case.workload()).collect();
        if !workloads.is_empty() {
            versus::compare_cpu(&rig, &workloads)?;
        }
        for case in cases {
            match case {
                Case::Connect => versus::compare_connecting(&rig)?,
                Case::Idle => size::measure_idle(&rig)?,
                Case::Growth => size::measure_growth(&rig)?,
                Case::Memory => size::measure_slow_reader(&rig)?,
                Case::HttpUploads => uploads::measure(&rig)?,
                _ => {}
            }
        }
    }
    if cases.contains(&Case::Mcp) {
        mcp::measure(options)?;
    }
    for (_, name) in
        [(Case::Verify, "verify"), (Case::Route, "route")].iter().filter(|(case, _)| cases.contains(case))
    {
        step(&format!("Measuring: {name}"));
        let bench = ["bench", "--package", "housegate-policy", "--bench", name, "--profile"];
        shell::run(cargo().args(bench).arg(&options.profile))?;
    }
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
