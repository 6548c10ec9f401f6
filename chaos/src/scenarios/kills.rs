//! Scenarios in which a container dies or freezes, and another can do its work.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use rand::RngExt;

use super::{aim, gateways_besides};
use crate::cluster::{A1, A2, B1, B2, GATEWAYS, Node, ROUTER, SERVERS, SHOP, WEATHER};
use crate::stage::Stage;

/// Each picks one of two peers at random, so all but one run in 65,536 has some that pick the victim.
const REBINDING_CLIENTS: usize = 16;
/// Enough for a USE to get as far as the peer.
const REBIND_LEAD: Duration = Duration::from_millis(300);

pub fn peer_mid_result(stage: &mut Stage<'_>) -> Result<()> {
    let victim = aim::mid_result(stage, kill)?;
    bury_and_revive(stage, victim)
}

pub fn peer_mid_insert(stage: &mut Stage<'_>) -> Result<()> {
    let victim = aim::mid_insert(stage, kill)?;
    bury_and_revive(stage, victim)
}

/// The peer is stopped first, so that the calls are certain to be unanswered when it dies.
pub fn peer_mid_rebind(stage: &mut Stage<'_>) -> Result<()> {
    let victim = if stage.random.random() { B1 } else { B2 };
    let cluster = stage.cluster;
    let failed_rebinds = || cluster.metric(&[ROUTER], r#"housegate_peer_rebinds_total{outcome="failed"}"#);
    let failed_before = failed_rebinds()?;
    let clients = (0..REBINDING_CLIENTS).map(|_| stage.client(ROUTER, SHOP)).collect::<Result<Vec<_>>>()?;
    stage.strike(&[victim.name], |cluster| cluster.signal(victim.name, "STOP"))?;
    thread::scope(|scope| {
        let (report, sent) = mpsc::channel();
        for mut client in clients {
            let report = report.clone();
            scope.spawn(move || {
                if client.use_database(WEATHER, move || report.send(()).unwrap_or_default()) {
                    client.probe("currentDatabase()", WEATHER.to_owned());
                }
            });
        }
        drop(report);
        sent.iter().for_each(drop);
        thread::sleep(REBIND_LEAD);
        cluster.kill(victim.name)?;
        await_death(stage, victim)
    })?;
    ensure!(failed_rebinds()? > failed_before, "no rebind was under way when the peer died");
    stage.hold()?;
    stage.heal(|cluster| cluster.revive(victim.name))
}

pub fn pause_peer(stage: &mut Stage<'_>) -> Result<()> {
    let victim = [A1, B1, B2][stage.random.random_range(0..3)];
    stage.strike(&[victim.name], |cluster| cluster.pause(victim.name))?;
    await_death(stage, victim)?;
    // Only its own timeout can help a client that is connected to the frozen process itself.
    stage.hold_except(|role| role.entries.contains(&victim))?;
    stage.heal(|cluster| cluster.resume(victim.name))
}

pub fn replica(stage: &mut Stage<'_>) -> Result<()> {
    let victim = SERVERS[stage.random.random_range(0..2)].name;
    stage.strike(&[victim], |cluster| cluster.kill(victim))?;
    stage.detect("its gateways find it unhealthy", |cluster| cluster.have_status(&[A1, A2], "degraded"))?;
    stage.hold()?;
    stage.heal(|cluster| cluster.revive(victim))
}

pub fn redis(stage: &mut Stage<'_>) -> Result<()> {
    stage.strike(&["redis"], |cluster| cluster.kill("redis"))?;
    stage.detect("network state is reported stale", |cluster| cluster.have_status(&GATEWAYS, "degraded"))?;
    stage.hold()?;
    stage.heal(|cluster| cluster.revive("redis"))
}

fn kill(stage: &mut Stage<'_>, victim: Node) -> Result<()> {
    stage.strike(&[victim.name], |cluster| cluster.kill(victim.name))
}

fn await_death(stage: &mut Stage<'_>, victim: Node) -> Result<()> {
    stage.detect("the others find it dead", |cluster| cluster.see_dead(&gateways_besides(victim), &[victim]))
}

fn bury_and_revive(stage: &mut Stage<'_>, victim: Node) -> Result<()> {
    await_death(stage, victim)?;
    stage.hold()?;
    stage.heal(|cluster| cluster.revive(victim.name))
}
