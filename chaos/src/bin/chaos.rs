//! Runs fault scenarios on the compose cluster. `cargo xtask chaos` builds the images, then runs this.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use housegate_chaos::checker::{Bounds, check};
use housegate_chaos::{Cluster, SCENARIOS, Scenario, table};
use housegate_tests::workspace;

const SHOWN_VIOLATIONS: usize = 8;

#[derive(Parser)]
#[command(bin_name = "cargo xtask chaos", about = "Injects faults under load, and checks what clients saw")]
struct Options {
    /// What to run. Default: all
    #[arg(value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|scenario| scenario.name)))]
    scenario: Vec<String>,
    /// Decides the load and the victims. Default: a random one, which is printed
    #[arg(long)]
    seed: Option<u64>,
    /// Run only the scenarios that `cargo xtask test` runs
    #[arg(long, conflicts_with = "scenario")]
    short: bool,
    /// For a loaded machine: report times, but do not fail on them
    #[arg(long)]
    patient: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let bounds = if options.patient { Bounds::PATIENT } else { Bounds::PROMISED };
    let is_chosen = |scenario: &&Scenario| match &options.scenario[..] {
        [] => scenario.is_short || !options.short,
        names => names.iter().any(|name| name == scenario.name),
    };
    let folder = workspace::target_dir().join("chaos");
    fs::create_dir_all(&folder)?;

    eprintln!("==> Starting the cluster");
    let cluster = Cluster::start()?;
    println!("Seed {seed}\n\n{}", table::HEAD);
    let chosen = SCENARIOS.iter().filter(is_chosen);
    let outcome: Result<Vec<_>> =
        chosen.map(|scenario| run(&cluster, scenario, seed, bounds, &folder)).collect();
    cluster.save_logs(&folder)?;
    eprintln!("\n==> Removing the cluster. The histories and logs are in {}", folder.display());
    drop(cluster);

    let verdicts = outcome?;
    let failed = verdicts.iter().filter(|has_passed| !**has_passed).count();
    println!("chaos: {} passed, {failed} failed", verdicts.len() - failed);
    ensure!(failed == 0, "promises were broken; run the same load again with --seed {seed}");
    Ok(())
}

/// Says whether every promise held.
fn run(cluster: &Cluster, scenario: &Scenario, seed: u64, bounds: Bounds, folder: &Path) -> Result<bool> {
    let history =
        scenario.run(cluster, seed).with_context(|| format!("{} could not be played", scenario.name))?;
    fs::write(folder.join(format!("{}.json", scenario.name)), serde_json::to_vec(&history)?)?;
    let violations = check(&history, bounds);
    println!("{}", table::row(scenario.name, &history, &violations));
    for violation in violations.iter().take(SHOWN_VIOLATIONS) {
        eprintln!("    {:?}: {}", violation.fault, violation.detail);
    }
    Ok(violations.is_empty())
}
