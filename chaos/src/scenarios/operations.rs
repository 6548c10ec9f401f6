//! Scenarios of what operators do on purpose.

use anyhow::Result;
use rand::seq::SliceRandom;

use crate::cluster::{ARCHIVE, Cluster, GATEWAYS, SIDECAR, WEATHER};
use crate::load::Stream;
use crate::stage::Stage;

/// No fault: the baseline. One query crosses three nodes and, between its rows, is silent for longer
/// than a gateway would wait for a peer that it suspects.
pub fn calm(stage: &mut Stage<'_>) -> Result<()> {
    let slow =
        Stream { blocks: 2, rows_per_block: 1, millis_per_block: 3_000, salt: 1, is_compressed: false };
    stage.client(SIDECAR, WEATHER)?.read(slow, || ());
    stage.heal(|_| Ok(()))
}

pub fn rolling_restart(stage: &mut Stage<'_>) -> Result<()> {
    let mut order = GATEWAYS;
    order.shuffle(&mut stage.random);
    for node in order {
        stage.strike(&[node.name], |cluster| cluster.stop(node.name))?;
        stage.heal(|cluster| cluster.revive(node.name))?;
    }
    Ok(())
}

/// There and back again. Both shards have the database, so every query has somewhere to go.
pub fn move_database(stage: &mut Stage<'_>) -> Result<()> {
    for (indexer_id, servers) in [(2, "ch-b"), (1, "ch-a")] {
        stage.strike(&[], |cluster| cluster.assign(ARCHIVE, indexer_id))?;
        stage.detect("every gateway uses the new owner", |cluster| is_served_by(cluster, servers))?;
        stage.hold()?;
    }
    stage.heal(|_| Ok(()))
}

fn is_served_by(cluster: &Cluster, servers: &str) -> Result<bool> {
    for node in GATEWAYS {
        if !cluster.server_behind(node, ARCHIVE)?.starts_with(servers) {
            return Ok(false);
        }
    }
    Ok(true)
}
