//! The ranges of counts, sizes and durations.

use std::time::Duration;

use crate::config::Config;
use crate::config::load::{Report, duration};

const MIN_REVISION: u64 = 54400;
const MAX_REVISION: u64 = 54495;
/// Far above what one process can hold, and far below what would overflow a semaphore.
const MAX_CONNECTIONS: u64 = 100_000_000;

pub(super) fn check(config: &Config, report: &mut Report) {
    check_ranges(config, report);
    check_durations(config, report);
}

fn check_ranges(config: &Config, report: &mut Report) {
    let (pool, health, any) = (&config.pool, &config.health_check, u64::from(u32::MAX));
    for (path, value, range) in [
        ("max_connections", config.max_connections as u64, 1..=MAX_CONNECTIONS),
        ("max_query_packet_bytes", config.max_query_packet_bytes as u64, 1 << 10..=4 << 30),
        ("max_revision", config.max_revision, MIN_REVISION..=MAX_REVISION),
        ("streaming_buf_size", config.streaming_buf_size as u64, 4 << 10..=16 << 20),
        ("pool.max_open", pool.max_open as u64, 1..=MAX_CONNECTIONS),
        ("pool.max_idle", pool.max_idle as u64, 0..=MAX_CONNECTIONS),
        ("pool.max_pinned", pool.max_pinned as u64, 0..=MAX_CONNECTIONS),
        ("pool.max_waiting", pool.max_waiting as u64, 0..=MAX_CONNECTIONS),
        ("health_check.failure_threshold", health.failure_threshold.into(), 1..=any),
        ("health_check.recovery_threshold", health.recovery_threshold.into(), 1..=any),
    ] {
        if !range.contains(&value) {
            report.mistake(
                path,
                format_args!("must be from {} to {}, not {value}", range.start(), range.end()),
            );
        }
    }
}

fn check_durations(config: &Config, report: &mut Report) {
    let (pool, health) = (&config.pool, &config.health_check);
    let never_zero = [
        ("dial_timeout", config.dial_timeout),
        ("handshake_timeout", config.handshake_timeout),
        ("peer_token_ttl", config.peer_token_ttl),
        ("auth.max_token_age", config.auth.max_token_age),
        ("concurrency_limit.timeout", config.concurrency_limit.timeout),
        ("health_check.interval", health.interval),
        ("health_check.timeout", health.timeout),
        ("health_check.max_replica_lag", health.max_replica_lag),
        ("pool.wait_timeout", pool.wait_timeout),
        ("pool.max_lifetime", pool.max_lifetime),
        ("pool.max_idle_time", pool.max_idle_time),
        ("pool.dial_timeout", pool.dial_timeout.unwrap_or(Duration::MAX)),
        ("pool.resolve_interval", pool.resolve_interval),
    ];
    let may_be_zero = [
        ("idle_timeout", config.idle_timeout),
        ("stalled_client_timeout", config.stalled_client_timeout),
        ("max_connection_lifetime", config.max_connection_lifetime),
        ("shutdown_timeout", config.shutdown_timeout),
        ("stats_interval", config.stats_interval),
    ];
    // Polling is meant to be faster than a second, so that key gets no warning.
    let polling = ("network_state.poll_interval", config.network_state.poll_interval);
    for (path, _) in never_zero.iter().chain([&polling]).filter(|(_, value)| value.is_zero()) {
        report.mistake(path, "must be more than zero; leave it out for the default");
    }
    for (path, value) in never_zero.into_iter().chain(may_be_zero) {
        if !value.is_zero() && value < Duration::from_secs(1) && !report.has_warned(path) {
            report.warn(path, format_args!("{} is less than a second", duration::format(value)));
        }
    }
}
