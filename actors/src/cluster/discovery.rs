//! `membership.databases: auto`: asks this node's own ClickHouse servers which databases they hold.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use housegate_membership::DatabaseNames;

use crate::net::within;
use crate::pool::Replica;
use crate::rules::Rules;
use crate::shared::Shared;
use crate::upstream::{ConnectionError, Inspector};

/// One row however many databases there are, so that asking every second is cheap.
const DIGEST: &str =
    "SELECT toString(count()), toString(sumWithOverflow(sipHash64(name))) FROM system.databases";
const NAMES: &str = "SELECT name FROM system.databases \
                     WHERE name NOT IN ('default', 'system', 'information_schema', 'INFORMATION_SCHEMA')";

/// What one replica last said, and the connection on which it said so.
struct Listing {
    inspector: Inspector,
    digest: Vec<Vec<String>>,
    names: Vec<String>,
}

#[derive(Default)]
pub(super) struct Discovery {
    listings: HashMap<Arc<str>, Listing>,
    /// The rules under which the connections were opened.
    rules: Option<Arc<Rules>>,
    is_failing: bool,
}

impl Discovery {
    /// The databases of all replicas that answer, or `None` if there is no news or no answer.
    pub async fn look(&mut self, shared: &Shared) -> Option<DatabaseNames> {
        let rules = shared.rules();
        let reloaded =
            !self.rules.replace(Arc::clone(&rules)).is_some_and(|before| Arc::ptr_eq(&before, &rules));
        if reloaded {
            self.listings.clear();
        }
        let servers = shared.groups.servers();
        if servers.is_empty() {
            return reloaded.then(DatabaseNames::default);
        }
        // Waiting for a silent replica would hold up the news from the others.
        let any_healthy = servers.iter().any(|(_, replica)| replica.is_healthy());
        let servers = servers.iter().filter(|(_, replica)| replica.is_healthy() || !any_healthy);

        let mut before = std::mem::take(&mut self.listings);
        let answered_before = before.len();
        let asking = servers.map(|(group, replica)| {
            let limit = group.settings.health_check.timeout;
            let listing = ask(replica, before.remove(&replica.name), &rules, limit);
            async move { (Arc::clone(&replica.name), within(limit, "health_check.timeout", listing).await) }
        });
        let (mut changed, mut failure) = (false, None);
        for (replica, answer) in join_all(asking).await {
            match answer {
                Ok((listing, is_news)) => {
                    changed |= is_news;
                    self.listings.insert(replica, listing);
                }
                Err(error) => failure = Some(error),
            }
        }
        let was_failing = std::mem::replace(&mut self.is_failing, self.listings.is_empty());
        if let Some(error) = failure.filter(|_| self.is_failing && !was_failing) {
            tracing::warn!(%error, "cannot list ClickHouse's databases; check upstream_auth, or list membership.databases");
        }
        (!self.is_failing && (changed || self.listings.len() != answered_before))
            .then(|| self.listings.values().flat_map(|listing| &listing.names).collect())
    }
}

/// Brings a listing up to date, and says whether it changed.
async fn ask(
    replica: &Replica,
    listing: Option<Listing>,
    rules: &Rules,
    budget: std::time::Duration,
) -> Result<(Listing, bool), ConnectionError> {
    let mut listing = match listing {
        Some(listing) if listing.inspector.has_expired() => {
            Listing { inspector: Inspector::open(replica, rules, budget).await?, ..listing }
        }
        Some(listing) => listing,
        None => {
            let inspector = Inspector::open(replica, rules, budget).await?;
            Listing { inspector, digest: Vec::new(), names: Vec::new() }
        }
    };
    let digest = listing.inspector.select(DIGEST).await?;
    let is_news = digest != listing.digest;
    if is_news {
        listing.names = listing.inspector.select(NAMES).await?.into_iter().flatten().collect();
        listing.digest = digest;
    }
    Ok((listing, is_news))
}
