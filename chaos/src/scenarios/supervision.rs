//! Scenarios in which a supervisor brings something back: the gateway's own, or Docker's restart policy.

use anyhow::Result;
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::cluster::{A1, A2, B1, B2, Cluster, GATEWAYS, Node, ROUTER};
use crate::stage::{Stage, wait_for};

/// The kinds of actor that start again after a panic.
const LASTING_ACTORS: [&str; 8] = [
    "chore",
    "internal_port",
    "listener",
    "membership",
    "network_state",
    "peer_link",
    "session_registry",
    "shard_pool",
];

pub fn crash_lasting_actors(stage: &mut Stage<'_>) -> Result<()> {
    let (victim, mut kinds) = (any_server(stage), LASTING_ACTORS);
    kinds.shuffle(&mut stage.random);
    for kind in kinds {
        let restarts = |cluster: &Cluster| {
            cluster.metric(&[victim], &format!(r#"housegate_actor_restarts_total{{kind="{kind}"}}"#))
        };
        let before = restarts(stage.cluster)?;
        let crashed = stage.strike(&[victim.name], |cluster| crash_some(cluster, victim, kind))?;
        stage.detect("the actors run again", |cluster| Ok(restarts(cluster)? >= before + crashed))?;
    }
    stage.hold()?;
    stage.heal(|_| Ok(()))
}

/// Sessions and their connections are not restarted. Several rounds catch them at different moments.
pub fn crash_sessions(stage: &mut Stage<'_>) -> Result<()> {
    for kind in ["session", "upstream", "session", "upstream"] {
        let victim = any_server(stage);
        stage.strike(&[victim.name], |cluster| crash_some(cluster, victim, kind))?;
        stage.hold()?;
    }
    stage.heal(|_| Ok(()))
}

/// The router is the one that holds the signed client's permits.
pub fn kill_process(stage: &mut Stage<'_>) -> Result<()> {
    for victim in [any_server(stage), ROUTER] {
        await_restart(stage, victim, |cluster| cluster.signal(victim.name, "KILL"))?;
    }
    Ok(())
}

/// An actor that keeps failing makes the process exit.
pub fn spend_restart_budget(stage: &mut Stage<'_>) -> Result<()> {
    let victim = any_server(stage);
    // One more than the budget. The messages wait in the mailbox through each backoff.
    await_restart(stage, victim, |cluster| {
        (0..9).try_for_each(|_| cluster.crash(victim, "session_registry").map(drop))
    })
}

fn await_restart(
    stage: &mut Stage<'_>,
    victim: Node,
    fault: impl FnOnce(&Cluster) -> Result<()>,
) -> Result<()> {
    let restarts = stage.cluster.restarts(victim.name)?;
    let generation = |cluster: &Cluster, witness| {
        anyhow::Ok(cluster.view(witness)?.get(victim.name).map(|seen| seen.generation))
    };
    let former = generation(stage.cluster, victim)?;
    stage.strike(&[victim.name], fault)?;
    stage.heal(|cluster| {
        wait_for("Docker restarts the container", || {
            Ok(cluster.restarts(victim.name)? > restarts && cluster.is_running(victim.name)?)
        })
    })?;
    GATEWAYS.into_iter().try_for_each(|witness| {
        wait_for("the new process is known", || Ok(generation(stage.cluster, witness)? > former))
    })
}

fn any_server(stage: &mut Stage<'_>) -> Node {
    [A1, A2, B1, B2][stage.random.random_range(0..4)]
}

/// Waits until there is an actor of the kind to crash.
fn crash_some(cluster: &Cluster, node: Node, kind: &str) -> Result<u64> {
    let mut crashed = 0;
    wait_for(&format!("{} has a {kind} actor", node.name), || {
        crashed = cluster.crash(node, kind)?;
        Ok(crashed > 0)
    })?;
    Ok(crashed)
}
