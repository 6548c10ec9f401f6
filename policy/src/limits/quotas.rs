//! The limits that need counting: queries at once, and requests a minute.

use std::sync::Arc;

use futures_util::future::join_all;
use prometheus::Registry;

use super::rate::Rates;
use super::{Allowance, Breach, LimitKind, Owner};
use crate::limiter::Denial;
use crate::{Limiter, LimiterMetrics, Permit};

const PERMIT_PREFIX: &str = "housegate:limits:v1:running:";
const RATE_PREFIX: &str = "housegate:limits:v1:rate:";

/// The counts, in Redis or on this node alone. They outlive reloads, and clones share them.
#[derive(Clone)]
pub struct Quotas(Arc<Counts>);

struct Counts {
    limiter: Limiter,
    rates: Rates,
}

/// One running query's place in each count that it is part of. Dropping it frees them in the background.
#[derive(Debug, Default)]
pub struct Seats(Vec<Permit>);

impl Seats {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Frees them, and waits until every gateway can see that.
    pub async fn release(self) {
        join_all(self.0.into_iter().map(Permit::release)).await;
    }
}

impl Quotas {
    pub fn new(redis: Option<redis::Client>, registry: &Registry) -> Self {
        let limiter =
            Limiter::counting_under(PERMIT_PREFIX, "limits", redis, LimiterMetrics::of_limits(registry));
        Self(Arc::new(Counts { limiter, rates: Rates::new() }))
    }

    /// As [`Limiter::run`].
    pub async fn run(&self) {
        self.0.limiter.run().await;
    }

    /// As [`Limiter::flush`].
    pub async fn flush(&self) {
        self.0.limiter.flush().await;
    }

    /// Counts one query, unless a limit is reached. It never queues.
    pub async fn admit(&self, allowance: &Allowance<'_>) -> Result<Seats, Breach> {
        let mut seats = Seats::default();
        for (owner, entry) in &allowance.entries {
            let Some(limit) = &entry.concurrency else { continue };
            match self.0.limiter.acquire_within(&owner.key(), limit.value, allowance.fail_open).await {
                Ok(permit) => seats.0.push(permit),
                Err(Denial::Full { .. }) => {
                    let what = format_args!("{owner} is at the limit of {} queries at once", limit.value);
                    return Err(limit.breach(LimitKind::Concurrency, what));
                }
                Err(Denial::Unavailable(error)) => return Err(unavailable(error)),
            }
        }
        self.count_request(allowance).await.map(|()| seats)
    }

    async fn count_request(&self, allowance: &Allowance<'_>) -> Result<(), Breach> {
        let limits: Vec<_> = allowance
            .entries
            .iter()
            .filter_map(|(owner, entry)| Some((owner, entry.rate.as_ref()?)))
            .collect();
        if limits.is_empty() {
            return Ok(());
        }
        let owners: Vec<_> = limits
            .iter()
            .map(|(owner, limit)| (format!("{RATE_PREFIX}{}", owner.key()), limit.value))
            .collect();
        let Counts { limiter, rates } = &*self.0;
        let exhausted = match limiter.link() {
            Some(redis) => match rates.count_in(redis, &owners).await {
                Ok(exhausted) => exhausted,
                Err(_) if allowance.fail_open => rates.count_here(&owners),
                Err(error) => return Err(unavailable(error)),
            },
            None => rates.count_here(&owners),
        };
        let Some(((owner, limit), left)) =
            exhausted.and_then(|(index, left)| Some((limits.get(index)?, left)))
        else {
            return Ok(());
        };
        let seconds = left.as_millis().div_ceil(1000);
        let what = format_args!(
            "{owner} is at the limit of {} requests a minute; try again in {seconds}s",
            limit.value
        );
        Err(limit.breach(LimitKind::Rate, what))
    }
}

impl Owner<'_> {
    fn key(&self) -> String {
        match self {
            Self::User(name) => format!("user:{name}"),
            Self::Address(address) => format!("address:{address}"),
            Self::Group(name) => format!("group:{name}"),
            Self::ClusterGroup(name) => format!("cluster_group:{name}"),
        }
    }
}

fn unavailable(cause: impl std::fmt::Display) -> Breach {
    let message = format!("the counts of limits cannot be read (limits.fail_open): {cause}");
    Breach { kind: LimitKind::Unavailable, message }
}
