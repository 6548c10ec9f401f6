//! Keeps knocking at a seed, so that nodes may start in any order and a split cluster heals.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::address::is_reachable;
use super::driver::Event;

const KNOCK_INTERVAL: Duration = Duration::from_millis(400);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(5);

/// Reports the addresses of `seed` until `events` closes. A failed lookup keeps the last answer.
pub(super) async fn follow(seed: String, bound: SocketAddr, events: mpsc::Sender<Event>) {
    let mut addresses = Vec::new();
    let mut next_lookup = Instant::now();
    let mut is_failing = false;
    loop {
        if Instant::now() >= next_lookup {
            match resolve(&seed, bound).await {
                Ok(resolved) => {
                    addresses = resolved;
                    next_lookup = Instant::now() + LOOKUP_INTERVAL;
                    is_failing = false;
                }
                Err(reason) if !is_failing => {
                    tracing::warn!(seed, reason, "cannot resolve a gossip seed; will keep trying");
                    is_failing = true;
                }
                Err(_) => {}
            }
        }
        for address in &addresses {
            if events.send(Event::SeedDue(*address)).await.is_err() {
                return;
            }
        }
        sleep(KNOCK_INTERVAL).await;
    }
}

async fn resolve(seed: &str, bound: SocketAddr) -> Result<Vec<SocketAddr>, String> {
    let resolved = lookup_host(seed).await.map_err(|error| error.to_string())?;
    let reachable: Vec<_> = resolved.filter(|address| is_reachable(bound, address.ip())).collect();
    if reachable.is_empty() {
        return Err(format!("it has no address that a socket on {bound} can reach"));
    }
    Ok(reachable)
}
