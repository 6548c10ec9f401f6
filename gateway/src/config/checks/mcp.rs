//! The `mcp` section: its paths, who may call, and its tools.

use std::time::Duration;

use housegate_actors::settings::{HttpUrl, QueryAuth};
use housegate_policy::Authorizer;

use super::addresses::is_host;
use super::http::check_behind;
use crate::config::Config;
use crate::config::foreign::NOT_SUPPORTED;
use crate::config::load::{Report, child_path, item_path};
use crate::mcp::BuiltIn;
use crate::mcp::settings::{
    Access, BearerMode, McpSettings, MulticlusterSettings, PLACEHOLDER, Scheme, ToolRule,
};

/// They would lift a limit, or mean something else to ClickHouse's HTTP interface than a setting.
const NEVER_OFFERED: &str = "readonly allow_ddl allow_introspection_functions max_execution_time max_memory_usage \
    max_result_rows max_result_bytes max_rows_to_read max_bytes_to_read user password database role quota_key query \
    query_id session_id session_timeout session_check close_session default_format format output_format compress \
    decompress stacktrace http_write_exception_in_output_format";

pub(super) fn check(config: &Config, report: &mut Report) {
    let mcp = &config.mcp;
    if !report.is_written("mcp") {
        return;
    }
    for (path, section) in [("mcp.jwe.enabled", &mcp.jwe), ("mcp.openapi.enabled", &mcp.openapi)] {
        if section.as_ref().is_some_and(|section| section.enabled) {
            report.mistake(path, NOT_SUPPORTED);
        }
    }
    if config.sidecar.mode && (mcp.routing().is_some() || mcp.has_template()) {
        report.mistake(
            "mcp",
            "a sidecar reaches only its gateway, so it takes no multicluster or clickhouse.host",
        );
    }
    if mcp.listen.is_some() && !mcp.has_template() && !report.is_doubted("mcp.clickhouse.host") {
        check_behind("mcp.listen", config, report);
    }
    check_endpoint(mcp, report);
    check_callers(config, report);
    if let Some(section) = &mcp.multicluster {
        check_multicluster(section, report);
    }
    check_template(config, report);
    for (index, rule) in mcp.tools.iter().enumerate() {
        check_rule(rule, &item_path("mcp.tools", index), report);
    }
    for (index, name) in mcp.tool_input_settings.iter().enumerate() {
        let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_name || name.starts_with("param_") || NEVER_OFFERED.split(' ').any(|never| never == name) {
            report.mistake(&item_path("mcp.tool_input_settings", index), "an agent may never set this");
        }
    }
}

fn check_endpoint(mcp: &McpSettings, report: &mut Report) {
    let origins =
        (0..).zip(&mcp.allowed_origins).map(|(index, url)| (item_path("mcp.allowed_origins", index), url));
    for (path, url) in origins.chain(mcp.public_url.iter().map(|url| ("mcp.public_url".to_owned(), url))) {
        if let Err(problem) = url.parse::<HttpUrl>() {
            report.mistake(&path, problem);
        }
    }
    for (index, host) in mcp.allowed_hosts.iter().enumerate() {
        if host != "*" && (host.is_empty() || !is_host(host)) {
            report.mistake(&item_path("mcp.allowed_hosts", index), "expected a name with no port, or *");
        }
    }
    check_range("mcp.max_request_bytes", mcp.max_request_bytes, 1 << 10, 1 << 30, report);
    check_range("mcp.max_concurrent_requests", mcp.max_concurrent_requests, 1, 100_000, report);
    let limit = mcp.clickhouse.max_execution_time;
    if !limit.is_zero() && limit < Duration::from_millis(1) {
        report.mistake("mcp.clickhouse.max_execution_time", "give it a unit, as in 600s");
    }
}

fn check_callers(config: &Config, report: &mut Report) {
    let mcp = &config.mcp;
    let passes_on = mcp.bearer == BearerMode::Passthrough;
    if mcp.username_claim.is_some() && !passes_on {
        report.mistake("mcp.username_claim", "applies only when mcp.bearer is passthrough");
    }
    if mcp.routing().is_some() && !config.mcp_needs_bearer() && !report.is_doubted("auth.provider") {
        let advice = "needs a token on each request; configure auth.oidc, or set mcp.bearer to passthrough";
        report.mistake("mcp.multicluster", advice);
    }
    if mcp.routing().is_some() && mcp.allow_anonymous {
        report.mistake("mcp.allow_anonymous", "mcp.multicluster needs a token on each request");
    }
    if passes_on {
        check_passing_on(config, report);
    }
    if mcp.allow_anonymous && config.auth.verifies_logins() && config.auth.is_required() {
        report.mistake("mcp.allow_anonymous", "auth.required refuses every such caller");
    }
    if mcp.listen.is_some() && !mcp.clickhouse.username.is_empty() {
        check_own_login(config, report);
    }
    if passes_on && mcp.authorization_servers.is_empty() && config.oidc_issuer().is_none() {
        report.warn("mcp.bearer", "clients cannot learn where to get a token; set mcp.authorization_servers");
    }
    if mcp.clickhouse.username.is_empty() && !mcp.clickhouse.password.is_empty() {
        report.mistake("mcp.clickhouse.username", "this key is required with a password");
    }
}

/// A token that the gateway does not verify must reach ClickHouse, or nobody would.
fn check_passing_on(config: &Config, report: &mut Report) {
    if config.has_oidc() {
        return;
    }
    let lends_login = config.credential_replace_enabled.unwrap_or(config.ckh_manager_config_path.is_some());
    let groups = config.groups();
    let mut replicas = groups.iter().flat_map(|group| &group.shard.replicas);
    if config.auth.verifies_logins() {
        report.mistake("mcp.bearer", "auth.provider would refuse every token, since it is not oidc");
    } else if lends_login && replicas.any(|replica| replica.member.query_auth != QueryAuth::Passthrough) {
        let advice = "nobody would check a token, since the service login replaces it; set \
            credential_replace_enabled to false, or configure auth.oidc";
        report.mistake("mcp.bearer", advice);
    }
}

/// Says who gets `mcp.clickhouse.username` on the port, where that may surprise.
fn check_own_login(config: &Config, report: &mut Report) {
    let mcp = &config.mcp;
    let is_sent = mcp.has_template() || config.credential_replace_enabled == Some(false);
    if mcp.allow_anonymous {
        report.warn("mcp.allow_anonymous", "anyone who can reach mcp.listen gets mcp.clickhouse.username");
    } else if !config.mcp_needs_bearer() {
        let advice = "callers of mcp.listen must bring a login of their own; configure auth.oidc, or set \
            mcp.allow_anonymous to lend them this one";
        report.warn("mcp.clickhouse.username", advice);
    } else if mcp.bearer == BearerMode::Verify && !is_sent {
        let advice = "callers of mcp.listen run under the service login instead; that is upstream_auth";
        report.warn("mcp.clickhouse.username", advice);
    }
}

fn check_multicluster(section: &MulticlusterSettings, report: &mut Report) {
    let key = |name| child_path("mcp.multicluster", name);
    check_range(&key("catalog_cache_max"), section.catalog_cache_max, 100, 10_000_000, report);
    check_range(&key("max_pools"), section.max_pools, 1, 10_000, report);
    if !(60..=24 * 3600).contains(&section.catalog_ttl_fallback.as_secs()) {
        report.mistake(&key("catalog_ttl_fallback"), "must be from 1m to 24h");
    }
    if section.pool_idle_timeout < Duration::from_secs(1) {
        report.mistake(&key("pool_idle_timeout"), "must be at least 1s");
    }
    for (index, name) in section.cluster_allowlist.iter().enumerate() {
        if !section.admits(name) && !report.is_doubted(&key("cluster_name_regex")) {
            report.mistake(&item_path(&key("cluster_allowlist"), index), "does not match cluster_name_regex");
        }
    }

    let prefix = &section.mount_prefix;
    let is_literal = prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_".contains(&byte));
    let sample = section.cluster_allowlist.first().map_or("cluster", String::as_str);
    if !(is_literal && prefix.starts_with('/') && prefix.ends_with('/')) {
        let advice = "must start and end with `/`, and hold only letters, digits, `-`, `_` and `/`";
        report.mistake(&key("mount_prefix"), advice);
    } else if !section.path_regex.0.capture_names().any(|name| name == Some("cluster")) {
        report.mistake(&key("path_regex"), "needs a group named cluster, as in (?P<cluster>[^/]+)");
    } else if section.name_in(&format!("{prefix}{sample}")) != Some(sample) {
        let advice =
            format!("does not find the cluster in {prefix}{sample}; change it and mount_prefix together");
        report.mistake(&key("path_regex"), advice);
    }
}

fn check_template(config: &Config, report: &mut Report) {
    let (mcp, clickhouse) = (&config.mcp, &config.mcp.clickhouse);
    let Some(host) = &clickhouse.host else {
        for (name, is_set) in [
            ("port", clickhouse.port.is_some()),
            ("protocol", clickhouse.protocol != Scheme::default()),
            ("allow_users", clickhouse.allow_users.is_some()),
            ("allow_groups", clickhouse.allow_groups.is_some()),
        ] {
            let path = child_path("mcp.clickhouse", name);
            if is_set && !report.is_doubted("mcp.clickhouse.host") {
                report.warn(&path, "has no effect, since mcp.clickhouse.host is not set");
            }
        }
        return;
    };
    if host.is_empty() || !is_host(&host.replace(PLACEHOLDER, "1")) {
        report.mistake(
            "mcp.clickhouse.host",
            "expected a name or an IP address alone; the port goes in `port`",
        );
    }
    if clickhouse.port == Some(0) {
        report.mistake("mcp.clickhouse.port", "port 0 cannot be dialled");
    }
    let asks_openfga = config.authorization.provider == Authorizer::OpenFga;
    for path in ["mcp.clickhouse.allow_users", "mcp.clickhouse.allow_groups"] {
        if report.is_written(path) && asks_openfga {
            report.warn(path, "has no effect, since authorization.provider is openfga");
        } else if report.is_written(path) && clickhouse.access().is_open() {
            report.mistake(path, "has no value; write [] to admit nobody, or remove it to admit everyone");
        }
    }
    let Some(routing) = mcp.routing() else {
        if host.contains(PLACEHOLDER) {
            report.warn(
                "mcp.clickhouse.host",
                "{cluster} is taken literally, since mcp.multicluster is not set",
            );
        }
        return;
    };
    if !host.contains(PLACEHOLDER) {
        report.warn("mcp.clickhouse.host", "has no {cluster}, so every name leads to the same server");
    }
    // A verified token goes no further, so ClickHouse gets a login of ours. The caller must not choose who sees it.
    if mcp.bearer == BearerMode::Verify {
        let reason = "since the clusters made from mcp.clickhouse.host are sent the service login";
        if routing.cluster_allowlist.is_empty() {
            report.mistake(
                "mcp.multicluster.cluster_allowlist",
                format_args!("this key is required, {reason}"),
            );
        }
        if clickhouse.access().is_open() && !asks_openfga {
            report.mistake(
                "mcp.clickhouse.allow_groups",
                format_args!("this or allow_users is required, {reason}"),
            );
        }
    }
}

fn check_rule(rule: &ToolRule, path: &str, report: &mut Report) {
    let key = |name| child_path(path, name);
    if ["type", "view_regexp", "table_regexp"].iter().any(|name| report.is_doubted(&key(name))) {
        return;
    }
    match (rule.access, &rule.view_regexp, &rule.table_regexp) {
        (Access::Read, _, Some(_)) => report.mistake(&key("table_regexp"), "a read rule takes view_regexp"),
        (Access::Write, Some(_), _) => report.mistake(&key("view_regexp"), "a write rule takes table_regexp"),
        (Access::Read, Some(_), None) if rule.mode.is_some() => {
            report.mistake(&key("mode"), "a read rule has none")
        }
        (_, None, None) => {
            let names =
                BuiltIn::ALL.into_iter().filter(|tool| tool.access() == rule.access).map(BuiltIn::name);
            let names: Vec<_> = names.collect();
            if !rule.name.as_deref().is_some_and(|name| names.contains(&name)) {
                let advice = format!(
                    "a rule without a regexp names a built-in tool of its type: {}",
                    names.join(", ")
                );
                report.mistake(&key("name"), advice);
            } else if !rule.prefix.is_empty() || rule.mode.is_some() {
                report.mistake(path, "a built-in tool takes no prefix or mode");
            }
        }
        _ => {}
    }
}

fn check_range(path: &str, value: usize, least: usize, most: usize, report: &mut Report) {
    if !(least..=most).contains(&value) {
        report.mistake(path, format_args!("must be from {least} to {most}, not {value}"));
    }
}
