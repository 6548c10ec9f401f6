//! What size costs: idle sessions, ten times of everything, and a result far larger than memory.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use housegate_tests::Gateway;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use super::case::{SMALL, SMALL_IN_SHOP};
use super::rig::{Contender, Rig, cpu_time};
use super::{Spread, verdict};
use crate::shell::step;

const TARGET_RESIDENT_MIB: f64 = 64.0;
const TARGET_IDLE_KIB: f64 = 8.0;
const IDLE_TIME: Duration = Duration::from_secs(10);
/// A cost is flat if it grows by no more than ratios vary from run to run.
const FLAT: f64 = 1.1;

/// 10 GiB, read far more slowly than ClickHouse sends it.
const SLOW_READ: [&str; 2] = ["--mib-per-second=250", "SELECT number FROM numbers(1342177280)"];

fn through<'a>(gateway: &'a Gateway, arguments: &'a [&'a str]) -> Contender<'a> {
    Contender { processes: vec![gateway], address: gateway.address(), arguments }
}

/// Lets the load client open all the files that it may, and says how many that is.
fn raise_file_limit() -> Result<u64> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    Ok(limit.maximum.unwrap_or(u64::MAX))
}

pub fn measure_slow_reader(rig: &Rig) -> Result<()> {
    step("Measuring: memory with a slow reader (about 45 s)");
    let gateway = rig.start_gateway(json!({}));
    let gib = rig.pass(&through(&gateway, &SLOW_READ))?.gib();
    let peak = gateway.peak_resident_bytes() as f64 / f64::from(1 << 20);
    let outcome = verdict(peak < TARGET_RESIDENT_MIB);
    println!(
        "\nPeak resident memory while {gib:.1} GiB went to a slow reader: {peak:.1} MiB; target {TARGET_RESIDENT_MIB} MiB: {outcome}\n"
    );
    Ok(())
}

pub fn measure_idle(rig: &Rig) -> Result<()> {
    let files = raise_file_limit()?;
    for count in [10_000, 50_000] {
        if files < count as u64 + 1000 {
            println!(
                "{count} idle sessions: not measured, since a process may open only {files} files here\n"
            );
            continue;
        }
        step(&format!("Measuring: {count} idle sessions"));
        let gateway = rig.start_gateway(json!({}));
        rig.pass(&through(&gateway, &SMALL))?;
        let idle_cpu = || {
            let before = cpu_time(&gateway)?;
            sleep(IDLE_TIME);
            anyhow::Ok((cpu_time(&gateway)? - before).as_secs_f64() * 1e3 / IDLE_TIME.as_secs_f64())
        };
        let (alone, before) = (idle_cpu()?, gateway.resident_bytes());
        let _crowd = rig.gather(&gateway, count)?;
        // The deadlines of their handshakes pass first.
        sleep(IDLE_TIME / 2);
        let (crowded, each) =
            (idle_cpu()?, gateway.resident_bytes().saturating_sub(before) as f64 / 1024.0 / count as f64);
        println!(
            "\n{count} idle sessions: {each:.1} KiB each; target {TARGET_IDLE_KIB} KiB: {}",
            verdict(each <= TARGET_IDLE_KIB)
        );
        println!("CPU time a second: {crowded:.2} ms with them, {alone:.2} ms without\n");
    }
    Ok(())
}

pub fn measure_growth(rig: &Rig) -> Result<()> {
    step("Measuring: ten times the sessions, databases, rules and SQL");
    raise_file_limit()?;
    let compare = |what: &str, target: f64, contenders: [Contender<'_>; 2]| {
        let passes = rig.alternate(&contenders)?;
        let [small, large] =
            [0, 1].map(|side| Spread::of(passes[side].iter().map(|pass| pass.micros_a_query()).collect()));
        let ratio = large.median / small.median;
        println!(
            "{what:<28} {:>26} {:>26} {ratio:>6.2}  target {target}: {}",
            small.shown(),
            large.shown(),
            verdict(ratio <= target)
        );
        anyhow::Ok(())
    };
    println!("\nThe gateway's CPU time for a query, in µs\n");
    {
        let [few, many] = [(); 2].map(|()| rig.start_gateway(json!({})));
        let _crowds = (rig.gather(&few, 1000)?, rig.gather(&many, 10_000)?);
        compare("1,000 and 10,000 sessions", FLAT, [&few, &many].map(|gateway| through(gateway, &SMALL)))?;
    }
    let base = rig.start_with_policies(20, 1000);
    for (what, rules, databases) in
        [("1,000 and 10,000 databases", 20, 10_000), ("20 and 200 rules", 200, 1000)]
    {
        let grown = rig.start_with_policies(rules, databases);
        compare(what, FLAT, [&base, &grown].map(|gateway| through(gateway, &SMALL_IN_SHOP)))?;
    }
    let sql = [2000, 20_000].map(|items| format!("SELECT n FROM t WHERE n IN (1{})", ",1000".repeat(items)));
    let arguments = [0, 1].map(|side| ["--repeat=100", "--database=shop", &sql[side]]);
    compare("10 kB and 100 kB of SQL", 10.0, [0, 1].map(|side| through(&base, &arguments[side])))?;
    println!();
    Ok(())
}
