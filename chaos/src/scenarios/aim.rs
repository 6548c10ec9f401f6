//! Aiming a fault at the very peer that serves a query.

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;

use crate::cluster::{A1, A2, ARCHIVE, B2, Node};
use crate::load::Stream;
use crate::stage::Stage;

/// No client of the load uses this database through this node, so the aimed session is easy to find.
const ENTRY: Node = B2;
const DATABASE: &str = ARCHIVE;
const OWNERS: [Node; 2] = [A1, A2];

type Fault = fn(&mut Stage<'_>, Node) -> Result<()>;

/// Starts a long read, and calls `fault` with its peer once rows flow. Returns that peer when the read has failed.
pub fn mid_result(stage: &mut Stage<'_>, fault: Fault) -> Result<Node> {
    let endless =
        Stream { blocks: 6_000, rows_per_block: 100, millis_per_block: 20, salt: 1, is_compressed: true };
    let mut victim = Err(anyhow!("the aimed read got no rows"));
    let is_whole = stage.client(ENTRY, DATABASE)?.read(endless, || victim = hit(stage, fault));
    let victim = victim?;
    ensure!(!is_whole, "the fault missed the aimed read");
    Ok(victim)
}

/// The same between two blocks of an insert.
pub fn mid_insert(stage: &mut Stage<'_>, fault: Fault) -> Result<Node> {
    let mut victim = Err(anyhow!("the aimed insert did not begin"));
    let is_acknowledged = stage.client(ENTRY, DATABASE)?.insert(|| victim = hit(stage, fault));
    let victim = victim?;
    ensure!(!is_acknowledged, "the fault missed the aimed insert");
    Ok(victim)
}

fn hit(stage: &mut Stage<'_>, fault: Fault) -> Result<Node> {
    let sessions = stage.cluster.sessions(ENTRY)?;
    let is_aimed = |session: &&Value| session["database"] == DATABASE && session["state"] == "running";
    let upstream = sessions.iter().find(is_aimed).and_then(|session| session["upstream"].as_str());
    let victim =
        OWNERS.into_iter().find(|node| upstream.is_some_and(|upstream| upstream.ends_with(node.name)));
    let victim = victim.with_context(|| format!("the aimed query is not among {sessions:?}"))?;
    fault(stage, victim)?;
    Ok(victim)
}
