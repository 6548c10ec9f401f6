//! The HTTP front door, and the HTTP interfaces behind it.

use crate::config::Config;
use crate::config::load::{Report, child_path, item_path};

pub(super) fn check(config: &Config, report: &mut Report) {
    let http = &config.http;
    let prefix = &http.path_prefix;
    let is_plain = prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte));
    if !(prefix.is_empty() || prefix.starts_with('/') && is_plain) {
        report.mistake("http.path_prefix", "expected a path such as /clickhouse");
    }
    for (index, origin) in http.allowed_origins.iter().flatten().enumerate() {
        let authority = origin.split_once("://").map(|(_, authority)| authority);
        if origin != "*" && authority.is_none_or(|name| name.is_empty() || name.contains(['/', '*', ' '])) {
            let path = item_path("http.allowed_origins", index);
            report.mistake(&path, "expected `*`, or an origin such as https://bi.example.com, with no path");
        }
    }
    for (index, host) in http.allowed_hosts.iter().flatten().enumerate() {
        if host != "*" && (host.is_empty() || host.contains([':', '/', '*', ' '])) {
            let path = item_path("http.allowed_hosts", index);
            report.mistake(&path, "expected `*`, or a name such as ch.example.com, with no port");
        }
    }
    if http.keep_alive_timeout.as_secs() == 0 {
        report.mistake("http.keep_alive_timeout", "must be at least 1s");
    }
    for (path, bytes) in
        [("http.max_statement_bytes", http.max_statement_bytes), ("http.max_form_bytes", http.max_form_bytes)]
    {
        if !(1 << 10..=1 << 30).contains(&bytes) {
            report.mistake(path, "must be between 1024 and 1073741824");
        }
    }
    if config.upstream_http.is_some() && config.shard.is_some() && !config.sidecar.mode {
        report.mistake("upstream_http", "goes with `upstream`; give each replica of `shard` an `http_port`");
    }
    for (index, replica) in config.shard.iter().flat_map(|shard| &shard.replicas).enumerate() {
        if replica.http_port == Some(0) {
            report.mistake(
                &child_path(&item_path("shard.replicas", index), "http_port"),
                "port 0 cannot be dialled",
            );
        }
    }
    if http.listen.is_some() {
        check_behind("http.listen", config, report);
    }
}

/// A node with no ClickHouse of its own has peers to ask. Any other needs an HTTP interface.
pub(super) fn check_behind(path: &str, config: &Config, report: &mut Report) {
    let groups = config.groups();
    let has_http =
        groups.iter().flat_map(|group| &group.shard.replicas).any(|replica| replica.http_address().is_some());
    if config.sidecar.mode && config.upstream_http.is_none() {
        report.mistake(path, "a sidecar needs `upstream_http`, the URL of its gateway's HTTP port");
    } else if !groups.is_empty() && !has_http && !report.is_doubted("upstream_http") {
        report.mistake(
            path,
            "needs ClickHouse's HTTP interface: set `upstream_http`, or a replica's `http_port`",
        );
    }
}
