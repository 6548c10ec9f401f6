//! `clusters` and `cluster_groups`, and the names by which they refer to each other.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::time::Duration;

use housegate_actors::settings::{ClusterGroupSettings, ClusterSettings, QueryAuth, Strategy};

use crate::config::Config;
use crate::config::load::{Report, child_path, item_path, suggest};

const MAX_NAME_BYTES: usize = 128;
/// A waiter renews its place only once a second.
const SLOT_TIMEOUTS: RangeInclusive<Duration> = Duration::from_secs(3)..=Duration::from_secs(600);

pub(super) fn check(config: &Config, report: &mut Report) {
    let groups_path = spelled("", "cluster_groups", "clusterGroups", report);
    if config.sidecar.mode {
        for path in ["clusters", &groups_path] {
            if report.is_written(path) && !config.clusters.is_empty() {
                report.warn(path, "has no effect in sidecar mode");
            }
        }
        return;
    }
    if !SLOT_TIMEOUTS.contains(&config.group_state.slot_timeout) {
        report.mistake("group_state.slot_timeout", "must be from 3s to 10m");
    }
    let short_name = config.short_group().map(|group| group.shard.name);
    let check_free = |path: &str, name: &String, report: &mut Report| {
        if short_name.as_ref() == Some(name) {
            report.mistake(path, "the group that `upstream` or `shard` makes has this name already");
        }
    };
    for (name, cluster) in config.clusters.iter() {
        let path = child_path("clusters", name);
        check_name(&path, name, report);
        check_cluster(&path, name, cluster, config, report);
        let mut members = config.cluster_groups.iter().flat_map(|(_, group)| &group.members);
        if config.cluster_groups.is_empty() {
            check_free(&path, name, report);
        } else if !members.any(|member| member.cluster == *name) {
            report.warn(&path, "has no effect, since no group lists it among its members");
        }
    }
    for (name, group) in config.cluster_groups.iter() {
        let path = child_path(&groups_path, name);
        check_name(&path, name, report);
        check_free(&path, name, report);
        check_members(&path, group, config, report);
        check_strategy(&path, group, config, report);
        check_limit(&path, group.max_running_queries, report);
    }
}

/// The path of a key, in the spelling that was used.
fn spelled(parent: &str, snake: &str, camel: &str, report: &Report) -> String {
    child_path(parent, if report.is_written(&child_path(parent, camel)) { camel } else { snake })
}

/// Names go into URLs, metrics and Redis keys.
fn check_name(path: &str, name: &str, report: &mut Report) {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    if !is_plain || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        report.mistake(
            path,
            format_args!("a name is up to {MAX_NAME_BYTES} letters, digits, `_`, `-` and `.`"),
        );
    }
}

fn check_limit(parent: &str, limit: Option<u32>, report: &mut Report) {
    if limit == Some(0) {
        let path = spelled(parent, "max_running_queries", "maxRunningQueries", report);
        report.mistake(&path, "must be 1 or more; leave it out for no limit, or set `enabled: false`");
    }
}

fn check_cluster(path: &str, name: &str, cluster: &ClusterSettings, config: &Config, report: &mut Report) {
    let native_path = spelled(path, "native_endpoint", "nativeEndpoint", report);
    let was_tried = [&native_path, &child_path(path, "engine")].iter().any(|path| report.is_doubted(path));
    match &cluster.native_endpoint {
        Some(address) => super::addresses::check_upstream(&native_path, address, config, report),
        None if cluster.endpoint.is_none() && !was_tried => report.mistake(
            &child_path(path, "endpoint"),
            "a cluster needs `endpoint` (http://host:8123), `native_endpoint` (host:9000), or both",
        ),
        None => {}
    }
    check_limit(path, cluster.max_running_queries, report);
    check_profile(path, cluster.default_auth_profile.as_ref(), name, cluster, report);

    let names_service_account =
        cluster.query_auth.as_ref().is_some_and(|auth| auth.kind == QueryAuth::ServiceAccount);
    let lends_logins = config.auth.enabled
        || config.auth.verifies_logins()
        || config.ckh_manager_config_path.is_some()
        || config.credential_replace_enabled.is_some();
    if !lends_logins && (names_service_account || !cluster.auth_profiles.is_empty()) {
        report.warn(
            path,
            "clients keep their own logins, since none is verified; set auth.provider, or \
             `credential_replace_enabled: true` to lend the gateway's login to anyone",
        );
    }
    if names_service_account {
        let auth_path = spelled(path, "query_auth", "queryAuth", report);
        if report.is_doubted(&child_path(&auth_path, "type")) {
            return;
        }
        let groups = config.groups();
        let mut members = groups.iter().flat_map(|group| &group.shard.replicas).map(|listed| &listed.member);
        let lacks_login = members.any(|member| member.cluster == name && member.query_login.is_none());
        if config.credential_replace_enabled == Some(false) {
            report.mistake(&auth_path, "serviceAccount contradicts `credential_replace_enabled: false`");
        } else if lacks_login && config.upstream_auth.is_none() && config.ckh_manager_config_path.is_none() {
            report.mistake(
                &auth_path,
                "serviceAccount needs a login: `auth`, a default profile or `upstream_auth`",
            );
        }
    }
}

fn check_profile(
    parent: &str,
    profile: Option<&String>,
    name: &str,
    cluster: &ClusterSettings,
    report: &mut Report,
) {
    if let Some(profile) = profile.filter(|profile| !cluster.auth_profiles.contains_key(*profile)) {
        let path = spelled(parent, "default_auth_profile", "defaultAuthProfile", report);
        let advice = advice(profile, cluster.auth_profiles.keys());
        report.mistake(&path, format_args!("cluster {name} has no {profile:?} in its auth_profiles{advice}"));
    }
}

fn check_members(path: &str, group: &ClusterGroupSettings, config: &Config, report: &mut Report) {
    let list = child_path(path, "members");
    if group.members.is_empty() {
        report.mistake(&list, "a group needs at least one member, named in `clusters`");
    }
    let (mut seen, mut modes) = (HashSet::new(), HashSet::new());
    for (index, member) in group.members.iter().enumerate() {
        let (path, name) = (item_path(&list, index), &member.cluster);
        let Some(cluster) = config.clusters.get(name) else {
            if !report.is_doubted(&child_path("clusters", name)) {
                let advice = advice(name, config.clusters.iter().map(|(name, _)| name));
                report.mistake(&path, format_args!("there is no {name:?} in `clusters`{advice}"));
            }
            continue;
        };
        if !seen.insert(name) {
            report.mistake(&path, format_args!("{name} is listed twice; use `weight` for a larger share"));
        }
        modes.insert(cluster.passes_logins_through());
        check_profile(&path, member.default_auth_profile.as_ref(), name, cluster, report);
    }
    if modes.len() > 1 {
        report.warn(&list, "these differ in query_auth, so a query's login depends on which one runs it");
    }
}

fn check_strategy(path: &str, group: &ClusterGroupSettings, config: &Config, report: &mut Report) {
    let path = child_path(path, "strategy");
    let weighted = group.strategy.iter().flat_map(|strategy| strategy.weights.keys());
    for name in weighted.clone().filter(|name| group.members.iter().all(|member| member.cluster != **name)) {
        report.mistake(&child_path(&child_path(&path, "weights"), name), "this is not a member of the group");
    }
    let has_weights = weighted.count() > 0 || group.members.iter().any(|member| member.weight.is_some());
    let strategy = group.strategy.as_ref().map_or(config.routing.strategy, |strategy| strategy.kind);
    if has_weights && strategy != Strategy::Weighted {
        report.warn(&path, "weights have no effect, since the strategy is not `weighted`");
    }
}

fn advice<'a>(name: &str, known: impl Iterator<Item = &'a String>) -> String {
    let nearest = suggest::nearest(name, known.map(String::as_str));
    nearest.map(|name| format!("; did you mean `{name}`?")).unwrap_or_default()
}
