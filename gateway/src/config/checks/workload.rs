//! `routers`, `authorization` and `limits`.

use std::sync::Arc;

use housegate_policy::{Authorizer, LimitSettings, LimitsSettings};

use crate::config::Config;
use crate::config::load::{Report, child_path};

pub(super) fn check(config: &Config, report: &mut Report) {
    if config.sidecar.mode {
        for (path, is_set) in [
            ("routers", !config.routers.is_empty()),
            ("routing_fallback", config.routing_fallback.is_some()),
            ("authorization", config.authorization != Default::default()),
            ("limits", config.limits != LimitsSettings::default()),
        ] {
            if is_set {
                report.mistake(
                    &as_written(path, report),
                    "a sidecar applies no rules; set this on its gateway",
                );
            }
        }
        return;
    }
    let groups: Vec<_> = config.groups().into_iter().map(Arc::new).collect();
    // With the groups unread, each rule that names one would seem wrong too.
    let is_unsure =
        ["cluster_groups", "clusterGroups", "clusters"].iter().any(|path| report.is_doubted(path));
    match config.compile_workload(&groups, false) {
        Ok(workload) => {
            if let Some(router) = workload.routing.avoidable_denial() {
                let advice =
                    "a client can get past its deny rules by matching an earlier router; put it first";
                report.warn(router, advice);
            }
        }
        Err(_) if is_unsure => {}
        Err(mistakes) => {
            mistakes
                .iter()
                .for_each(|found| report.mistake(&as_written(&found.path, report), &found.problem));
        }
    }
    check_authorization(config, groups.is_empty(), report);
    for name in config.limits.cluster_groups.keys() {
        if groups.iter().all(|group| group.name() != name) && !config.mcp.lists_cluster(name) && !is_unsure {
            report.mistake(&child_path("limits.cluster_groups", name), "there is no such cluster group");
        }
    }
    let limits = &config.limits;
    let mut entries = limits.users.values().chain(limits.groups.values()).chain([&limits.default]);
    if groups.is_empty() && !config.mcp.has_template() && entries.any(is_for_the_running_node) {
        let advice = "this node runs no query, so it counts none and adds no settings; \
                      give these limits to the nodes that have a ClickHouse too";
        report.warn("limits", advice);
    }
    if !limits.groups.is_empty() && !config.auth.verifies_logins() && config.membership.is_none() {
        report.warn("limits.groups", "has no effect, since no auth.provider gives users their groups");
    }
}

fn check_authorization(config: &Config, has_no_groups: bool, report: &mut Report) {
    if report.is_doubted("authorization.provider") {
        return;
    }
    let asks_openfga = config.authorization.provider == Authorizer::OpenFga;
    // Left unused, either kind of rule would leave a group open while it looks guarded.
    if !asks_openfga && config.authorization.openfga.is_some() && !report.is_written("authorization.provider")
    {
        report.mistake(&as_written("authorization.openfga", report), "needs `provider: openfga`");
    } else if !asks_openfga && config.authorization.openfga.is_some() {
        report
            .warn(&as_written("authorization.openfga", report), "has no effect, since the provider is none");
    } else if asks_openfga && has_no_groups && !config.mcp.has_template() {
        report.warn("authorization", "decides on no query here, since this node has no cluster group");
    }
    for (name, group) in config.cluster_groups.iter() {
        let path = format!("{}.{name}.authorization", as_written("cluster_groups", report));
        if asks_openfga && !group.authorization.is_open() {
            report.warn(&path, "has no effect, since authorization.provider is openfga");
        }
        // Such as a list whose last name was deleted, or a variable that is empty.
        for key in ["allow_users", "allowUsers", "allow_groups", "allowGroups"] {
            let path = child_path(&path, key);
            if group.authorization.is_open() && report.is_written(&path) {
                report
                    .mistake(&path, "has no value; write [] to admit nobody, or remove it to admit everyone");
            }
        }
    }
}

fn is_for_the_running_node(entry: &LimitSettings) -> bool {
    entry.max_concurrent_queries.is_some()
        || entry.requests_per_minute.is_some()
        || entry.default_settings.is_some()
        || entry.forced_settings.is_some()
}

/// `path` with each key in camelCase where the config has it so.
fn as_written(path: &str, report: &Report) -> String {
    path.split('.').fold(String::new(), |parent, key| {
        let mut words = key.split('_');
        let capitalized = |word: &str| {
            let mut letters = word.chars();
            letters
                .next()
                .map(|first| first.to_ascii_uppercase())
                .into_iter()
                .chain(letters)
                .collect::<String>()
        };
        let camel: String =
            words.next().map(str::to_owned).into_iter().chain(words.map(capitalized)).collect();
        let camel = child_path(&parent, &camel);
        if report.is_written(&camel) { camel } else { child_path(&parent, key) }
    })
}
