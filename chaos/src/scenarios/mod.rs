//! The list of scenarios.

mod aim;
mod kills;
mod network;
mod operations;
mod supervision;

use anyhow::Result;

use crate::cluster::{GATEWAYS, Node};
use crate::history::Tolerance::{self, AllButFailover, Anything, InFlight, Nothing};
use crate::stage::Stage;

type Play = fn(&mut Stage<'_>) -> Result<()>;

pub struct Scenario {
    pub name: &'static str,
    /// Whether the short pass has it.
    pub is_short: bool,
    pub(crate) tolerance: Tolerance,
    /// Injects the fault and heals it, while the load runs.
    pub(crate) play: Play,
}

const fn short(name: &'static str, tolerance: Tolerance, play: Play) -> Scenario {
    Scenario { name, is_short: true, tolerance, play }
}

const fn long(name: &'static str, tolerance: Tolerance, play: Play) -> Scenario {
    Scenario { name, is_short: false, tolerance, play }
}

pub const SCENARIOS: &[Scenario] = &[
    long("calm", Nothing, operations::calm),
    short("kill-mid-result", InFlight, kills::peer_mid_result),
    short("kill-mid-insert", InFlight, kills::peer_mid_insert),
    long("kill-mid-rebind", InFlight, kills::peer_mid_rebind),
    long("pause-peer", InFlight, kills::pause_peer),
    long("kill-replica", InFlight, kills::replica),
    long("kill-redis", Nothing, kills::redis),
    short("partition", Anything, network::both_ways),
    long("partition-one-way", Anything, network::one_way),
    long("drop-gossip", Anything, network::gossip_alone),
    short("drop-internal-port", InFlight, network::internal_port_alone),
    short("rolling-restart", AllButFailover, operations::rolling_restart),
    short("crash-actors", Nothing, supervision::crash_lasting_actors),
    long("crash-sessions", Anything, supervision::crash_sessions),
    long("kill-process", InFlight, supervision::kill_process),
    long("spend-restart-budget", Anything, supervision::spend_restart_budget),
    short("move-database", Nothing, operations::move_database),
];

fn gateways_besides(node: Node) -> Vec<Node> {
    GATEWAYS.into_iter().filter(|other| *other != node).collect()
}
