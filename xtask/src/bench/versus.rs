//! The gateway against HAProxy, and against no proxy at all.

use anyhow::Result;
use serde_json::json;

use super::case::{Door, Unit, Workload};
use super::rig::{Contender, Pass, Rig};
use super::{Spread, verdict};
use crate::shell::step;

pub fn compare_cpu(rig: &Rig, workloads: &[Workload]) -> Result<()> {
    let haproxies = [false, true].map(|splices| rig.start_haproxy(splices));
    let (mut costs, mut latencies) = (Vec::new(), Vec::new());
    for workload in workloads {
        step(&format!("Measuring: {}", workload.title));
        let gateways = match workload.door {
            Door::Native | Door::Http => vec![rig.start_gateway(json!({}))],
            Door::Policies => vec![rig.start_with_policies(20, 10)],
            Door::Peer => rig.start_pair().into(),
        };
        let is_http = workload.door == Door::Http;
        let to = |processes, address| Contender { processes, address, arguments: workload.arguments };
        let mut contenders: Vec<_> = haproxies
            .iter()
            .map(|(haproxy, ports)| to(vec![&**haproxy], ports[usize::from(is_http)]))
            .collect();
        let entry = if is_http { gateways[0].http_address() } else { gateways[0].address() };
        contenders.push(to(gateways.iter().map(|gateway| &**gateway).collect(), entry));
        if workload.unit == Unit::Query {
            contenders.push(to(
                Vec::new(),
                if is_http { rig.clickhouse.http_address() } else { rig.clickhouse.address() },
            ));
        }
        let passes = rig.alternate(&contenders)?;
        costs.push(cost_line(workload, &passes));
        latencies.extend(passes.get(3).map(|direct| latency_line(workload, &passes[..3], direct)));
    }

    println!("\nThe proxy's own CPU time: median (lowest to highest) of {} rounds\n", rig.rounds);
    println!(
        "{:<26} {:>26} {:>26} {:>26} {:>6}  target",
        "", "HAProxy", "HAProxy with splice", "House Gate", "ratio"
    );
    println!("{}\n", costs.join("\n"));
    if !latencies.is_empty() {
        println!("Wall time of a query, p50 and p99 in µs: directly, and what each proxy adds\n");
        println!(
            "{:<26} {:>16} {:>16} {:>20} {:>16}",
            "", "directly", "HAProxy", "HAProxy with splice", "House Gate"
        );
        println!("{}\n", latencies.join("\n"));
    }
    Ok(())
}

fn cost_line(workload: &Workload, passes: &[Vec<Pass>]) -> String {
    let (unit, cost): (_, fn(&Pass) -> f64) = match workload.unit {
        Unit::Query => ("µs", Pass::micros_a_query),
        Unit::Gib => ("ms/GiB", |pass| pass.cpu.as_secs_f64() * 1e3 / pass.gib()),
    };
    let spreads = [0, 1, 2].map(|side| Spread::of(passes[side].iter().map(cost).collect()));
    let (ratio, target) = (spreads[2].median / spreads[0].median, workload.target);
    let ([plain, splicing, ours], title) =
        (spreads.map(|spread| spread.shown()), format!("{} ({unit})", workload.title));
    format!(
        "{title:<26} {plain:>26} {splicing:>26} {ours:>26} {ratio:>6.2}  {target:.1}: {}",
        verdict(ratio <= target)
    )
}

fn percentiles(passes: &[Pass]) -> [f64; 2] {
    [0, 1].map(|which| Spread::of(passes.iter().map(|pass| pass.latencies[which]).collect()).median)
}

fn latency_line(workload: &Workload, proxied: &[Vec<Pass>], direct: &[Pass]) -> String {
    let [base50, base99] = percentiles(direct);
    let [plain, splicing, ours] = [0, 1, 2]
        .map(|side| percentiles(&proxied[side]))
        .map(|[p50, p99]| format!("{:+.0}, {:+.0}", p50 - base50, p99 - base99));
    format!(
        "{:<26} {:>16} {plain:>16} {splicing:>20} {ours:>16}",
        workload.title,
        format!("{base50:.0}, {base99:.0}")
    )
}

pub fn compare_connecting(rig: &Rig) -> Result<()> {
    step("Measuring: connect, log in and run one query");
    let (gateway, arguments) = (rig.start_gateway(json!({})), &["--reconnect", "--repeat=1000", "SELECT 1"]);
    let contenders = [rig.clickhouse.address(), gateway.address()].map(|address| Contender {
        processes: Vec::new(),
        address,
        arguments,
    });
    let passes = rig.alternate(&contenders)?;
    let [direct, ours] =
        [0, 1].map(|side| Spread::of(passes[side].iter().map(|pass| pass.latencies[0]).collect()));
    let outcome = verdict(ours.median < direct.median);
    println!(
        "\nConnect, log in and one query, median µs: directly {}, House Gate {}; target faster: {outcome}\n",
        direct.shown(),
        ours.shown()
    );
    Ok(())
}
