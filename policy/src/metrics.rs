//! The metrics of logins, of the limiter and of usage accounting.

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

/// The metrics of a [`Limiter`](crate::Limiter).
#[derive(Clone, Debug)]
pub struct LimiterMetrics {
    pub(crate) permits: IntGauge,
    pub(crate) granted: IntCounter,
    pub(crate) over_quota: IntCounter,
    pub(crate) failed_open: IntCounter,
    pub(crate) failed_closed: IntCounter,
    pub(crate) abandoned_releases: IntCounter,
    pub(crate) redis_up: IntGauge,
}

impl LimiterMetrics {
    /// Registers the metrics. Call it once for a registry, and clone the result.
    pub fn new(registry: &Registry) -> Self {
        let [granted, over_quota, failed_open, failed_closed] = outcomes(
            registry,
            Opts::new("housegate_concurrency_requests_total", "Requests for a concurrency permit."),
            ["granted", "over_quota", "failed_open", "failed_closed"],
        );
        let abandoned_releases = IntCounter::new(
            "housegate_concurrency_abandoned_releases_total",
            "Permits left to expire in Redis because the release queue was full.",
        );
        Self {
            permits: gauge(registry, "housegate_concurrency_permits", "Permits that this node holds."),
            granted,
            over_quota,
            failed_open,
            failed_closed,
            abandoned_releases: register(registry, abandoned_releases),
            redis_up: gauge(registry, "housegate_concurrency_redis_up", "1 while the limiter reaches Redis."),
        }
    }
}

impl LimiterMetrics {
    /// Those of the `limits` section, whose refusals are counted where they are made.
    pub(crate) fn of_limits(registry: &Registry) -> Self {
        Self {
            permits: gauge(
                registry,
                "housegate_limit_permits",
                "Places in concurrency limits that this node holds.",
            ),
            redis_up: gauge(registry, "housegate_limit_redis_up", "1 while limits are counted in Redis."),
            ..Self::new(&Registry::new())
        }
    }
}

/// The metrics of a [`Usage`](crate::Usage).
#[derive(Clone, Debug)]
pub struct UsageMetrics {
    pub(crate) allowed: IntCounter,
    pub(crate) refused: IntCounter,
    pub(crate) failed_open: IntCounter,
    pub(crate) cache_hits: IntCounter,
    pub(crate) reported: IntCounter,
    pub(crate) retried: IntCounter,
    pub(crate) given_up: IntCounter,
    pub(crate) overflowed: IntCounter,
    pub(crate) pending: IntGauge,
    pub(crate) redis_up: IntGauge,
}

impl UsageMetrics {
    /// Registers the metrics. Call it once for a registry, and clone the result.
    pub fn new(registry: &Registry) -> Self {
        let [allowed, refused, failed_open] = outcomes(
            registry,
            Opts::new("housegate_usage_checks_total", "Balance checks."),
            ["allowed", "refused", "failed_open"],
        );
        let [reported, retried, given_up, overflowed] = outcomes(
            registry,
            Opts::new("housegate_usage_reports_total", "What became of usage reports."),
            ["reported", "retried", "given_up", "overflowed"],
        );
        let cache_hits =
            IntCounter::new("housegate_usage_cache_hits_total", "Checks answered from the cache.");
        Self {
            allowed,
            refused,
            failed_open,
            cache_hits: register(registry, cache_hits),
            reported,
            retried,
            given_up,
            overflowed,
            pending: gauge(registry, "housegate_usage_pending_reports", "Reports queued or being sent."),
            redis_up: gauge(registry, "housegate_usage_redis_up", "1 while the check cache reaches Redis."),
        }
    }
}

/// What became of logins that were shown to the identity provider.
pub(crate) struct SignInMetrics {
    pub accepted: IntCounter,
    pub cached: IntCounter,
    pub denied: IntCounter,
    pub throttled: IntCounter,
    pub unavailable: IntCounter,
}

impl SignInMetrics {
    pub fn new(registry: &Registry) -> Self {
        let [accepted, cached, denied, throttled, unavailable] = outcomes(
            registry,
            Opts::new("housegate_sign_ins_total", "Passwords and tokens shown to the identity provider."),
            ["accepted", "cached", "denied", "throttled", "unavailable"],
        );
        Self { accepted, cached, denied, throttled, unavailable }
    }
}

pub(crate) fn group_state_gauge(registry: &Registry) -> IntGauge {
    gauge(registry, "housegate_group_state_redis_up", "1 while cluster groups reach their Redis.")
}

fn gauge(registry: &Registry, name: &str, help: &str) -> IntGauge {
    register(registry, IntGauge::new(name, help))
}

fn outcomes<const N: usize>(registry: &Registry, options: Opts, names: [&str; N]) -> [IntCounter; N] {
    let family = register(registry, IntCounterVec::new(options, &["outcome"]));
    names.map(|name| family.with_label_values(&[name]))
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the metric names in this file are valid");
    if let Err(error) = registry.register(Box::new(metric.clone())) {
        tracing::warn!(%error, "a policy metric is not exported");
    }
    metric
}
