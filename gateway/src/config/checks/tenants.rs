//! The `rewriter` section, and the keys that say where tenants' changes are kept.

use housegate_membership::{NetworkStateSettings, is_yaml_source};
use housegate_policy::{RewriterService, RewriterSettings};
use housegate_sql::rewrite::is_system_database;

use crate::config::Config;
use crate::config::load::Report;

pub(super) fn check(config: &Config, report: &mut Report) {
    let (rewriter, default) = (&config.rewriter, RewriterSettings::default());
    let physical = rewriter.physical_database.as_str();
    let has_service = !rewriter.service_addr.is_empty();
    if config.sidecar.mode {
        if *rewriter != default {
            report.warn("rewriter", "has no effect in sidecar mode");
        }
        return;
    }
    if is_system_database(physical) {
        report.mistake("rewriter.physical_database", "cannot be one of ClickHouse's own databases");
    }
    if has_service && let Err(problem) = RewriterService::new(rewriter, String::new()) {
        report.mistake("rewriter.service_addr", problem);
    }
    if rewriter.timeout.is_zero() {
        report.mistake("rewriter.timeout", "must be more than zero");
    }
    for (path, is_set) in [
        ("rewriter.timeout", rewriter.timeout != default.timeout),
        ("rewriter.delimiter", rewriter.delimiter != default.delimiter),
        ("rewriter.enable_static_mapping", rewriter.enable_static_mapping),
    ] {
        if is_set && !has_service {
            report.warn(path, "has no effect, since rewriter.service_addr is not set");
        }
    }
    let has_tenants = has_service || !physical.is_empty();
    let source = config.network_state_source();
    if !has_tenants && config.auth.enabled && source.is_some() && !config.groups().is_empty() {
        let advice = "the permissions in network state are not enforced without rewriter.physical_database or service_addr";
        report.warn("auth.enabled", advice);
    }
    let is_redis = source.is_some_and(|source| !is_yaml_source(source));
    if config.network_state.writable && !is_redis {
        report.mistake("network_state.writable", "needs network_state.source to be a Redis server");
    }
    let names_file = config.network_state.file != NetworkStateSettings::default().file;
    if names_file && (is_redis || !has_tenants || config.membership.is_some()) {
        report.warn(
            "network_state.file",
            "has no effect; only a single node with tenants and without Redis uses it",
        );
    }
}
