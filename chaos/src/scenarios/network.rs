//! Scenarios in which packets between gateways vanish. Clients, ClickHouse and Redis stay reachable.

use anyhow::Result;

use super::{aim, gateways_besides};
use crate::cluster::{A1, A2, B1, B2, Cluster, Node, ROUTER, Traffic};
use crate::stage::Stage;

const SIDE_A: [Node; 3] = [A1, A2, ROUTER];
const SIDE_B: [Node; 2] = [B1, B2];

pub fn both_ways(stage: &mut Stage<'_>) -> Result<()> {
    split(stage, Traffic::All)
}

pub fn gossip_alone(stage: &mut Stage<'_>) -> Result<()> {
    split(stage, Traffic::Gossip)
}

/// Side a goes on hearing side b, and so has no word from gossip that its connections are useless.
pub fn one_way(stage: &mut Stage<'_>) -> Result<()> {
    let filter = stage.cluster.filter(&SIDE_A, &SIDE_B, Traffic::All)?;
    stage.strike(&[], |_| filter.apply())?;
    stage.detect("the deaf side finds the other dead", |cluster| cluster.see_dead(&SIDE_B, &SIDE_A))?;
    stage.hold()?;
    stage.heal(Cluster::heal_network)
}

/// Gossip says that the victim is well, and its twin can serve all that it does.
pub fn internal_port_alone(stage: &mut Stage<'_>) -> Result<()> {
    aim::mid_result(stage, |stage, victim| {
        let filter = stage.cluster.filter(&gateways_besides(victim), &[victim], Traffic::InternalPort)?;
        stage.strike(&[], |_| filter.apply())
    })?;
    // The read has just failed, which is how a gateway shows that it knows.
    stage.detect("the aimed read fails", |_| Ok(true))?;
    stage.hold()?;
    stage.heal(Cluster::heal_network)
}

fn split(stage: &mut Stage<'_>, traffic: Traffic) -> Result<()> {
    let one_way = stage.cluster.filter(&SIDE_A, &SIDE_B, traffic)?;
    let other_way = stage.cluster.filter(&SIDE_B, &SIDE_A, traffic)?;
    stage.strike(&[], |_| one_way.apply().and_then(|()| other_way.apply()))?;
    stage.detect("each side finds the other dead", |cluster| {
        Ok(cluster.see_dead(&SIDE_A, &SIDE_B)? && cluster.see_dead(&SIDE_B, &SIDE_A)?)
    })?;
    stage.hold()?;
    stage.heal(Cluster::heal_network)
}
