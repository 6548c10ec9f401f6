//! Keys that are known but are not ours: retired ones, unbuilt ones, and those that never had an effect.

use super::load::{Node, Report, Value, child_path, suggest};

pub(super) const NOT_SUPPORTED: &str = "not supported by this version";

/// The flat keys of early Go versions, and what replaces each.
const RETIRED: &[(&str, &str)] = &[
    ("auth_enabled", "auth.enabled"),
    ("auth_allowed_addresses", "auth.allowed_addresses"),
    ("auth_max_token_age", "auth.max_token_age"),
    ("auth_allow_no_auth", "auth.allow_no_auth"),
    ("log_queries", "logging.queries"),
    ("log_data", "logging.data"),
    ("max_query_log_bytes", "logging.max_query_bytes"),
    ("max_data_log_bytes", "logging.max_data_bytes"),
    ("sidecar_mode", "sidecar.mode"),
    ("sidecar_upstream", "sidecar.upstream"),
    ("sidecar_private_key_hex", "sidecar.private_key_hex"),
    ("network_state_source", "network_state.source"),
    ("network_state_file", "network_state.source"),
    ("network_state_redis", "network_state.source"),
    ("query_usage_enabled", "usage.enabled"),
    ("sentio_node_addr", "usage.sentio_node_addr"),
    ("ckh_manager_config", "ckh_manager_config_path"),
];
/// What later Go versions call some of our keys.
const RENAMED: &[(&str, &str)] =
    &[("agent", "sidecar"), ("log_level", "logging.level"), ("log_file", "logging.file")];
const RETIRED_REWRITER: &[&str] = &[
    "dbrewriter",
    "rewriter_service_addr",
    "rewriter_timeout",
    "database_processors",
    "default_processor_database",
];
/// The sections of a QueryFlux config that are about other engines and their protocols.
const OTHER_ENGINES: &[&str] = &["queryflux", "frontends", "translation"];
const UNBUILT: &[&str] =
    &["indexing_usage", "lthash", "materialize", "observability", "replication_proxy", "storage_integrity"];

/// Takes such keys out of the top level, with a mistake or a warning for each that needs one.
pub(super) fn take_out(root: &mut Node, report: &mut Report) {
    // A place to define YAML anchors, as in a compose file.
    root.take_entries(|key| key.starts_with("x-"));

    for (key, node) in root.take_entries(|key| refusal(key).is_some()) {
        report.mistake_at(node.origin, &key, refusal(&key).unwrap_or_default());
        if let Some(path) = replacement(RETIRED, &key).or(replacement(RENAMED, &key)) {
            report.doubt(path);
        }
    }
    // The Go proxy has a `state` section with nothing in it.
    for (key, node) in root.take_entries(|key| key == "state") {
        let advice = "has no effect; network state is set by `source` under `network_state`";
        match node.value {
            Value::Null => {}
            Value::Section(entries) => entries.iter().for_each(|(name, entry)| {
                report.warn_at(entry.origin, &child_path(&key, &suggest::printable_key(name)), advice);
            }),
            Value::Text(_) | Value::List(_) => report.warn_at(node.origin, &key, advice),
        }
    }
}

fn refusal(key: &str) -> Option<String> {
    if RETIRED_REWRITER.contains(&key) {
        Some("this key was retired; use the `rewriter` section".to_owned())
    } else if OTHER_ENGINES.contains(&key) {
        Some(format!(
            "{NOT_SUPPORTED}: other engines and their frontends come later; for ClickHouse, set `listen` and `http`"
        ))
    } else if UNBUILT.contains(&key) {
        Some(NOT_SUPPORTED.to_owned())
    } else if let Some(path) = replacement(RETIRED, key) {
        Some(format!("this key was retired; use `{path}`"))
    } else {
        replacement(RENAMED, key).map(|path| format!("this is called `{path}` here"))
    }
}

fn replacement(table: &[(&str, &'static str)], key: &str) -> Option<&'static str> {
    table.iter().find(|(old, _)| *old == key).map(|(_, path)| *path)
}
