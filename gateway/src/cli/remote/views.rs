//! The admin API's answers as tables and sentences.

use serde_json::Value;

use super::table::{printable, table};

pub(super) fn status(answer: &Value) -> String {
    let heard = list(&answer["nodes"]).iter().map(|node| {
        [
            text(&node["id"]),
            text(&node["indexer_id"]),
            text(&node["state"]),
            text(&node["sessions"]),
            text(&node["queries_per_second"]),
            text(&node["database_count"]),
            text(&node["restarts"]),
            age(&node["uptime_seconds"]),
            text(&node["version"]),
        ]
    });
    let heads =
        ["NODE", "INDEXER", "STATE", "SESSIONS", "QUERIES/S", "DATABASES", "RESTARTS", "UP", "VERSION"];
    let mut parts = vec![table(heads, heard)];

    let replicas: Vec<_> = list(&answer["nodes"]).iter().flat_map(replica_rows).collect();
    if !replicas.is_empty() {
        parts.push(table(
            ["NODE", "POOL", "REPLICA", "STATE", "IDLE", "LEASED", "PINNED", "WAITING"],
            replicas,
        ));
    }
    if let silent @ [_, ..] = list(&answer["silent"]) {
        let rows = silent.iter().map(|node| [text(&node["node"]), text(&node["reason"])]);
        parts.push(table(["SILENT NODE", "REASON"], rows));
    }
    if let conflicts @ [_, ..] = list(&answer["conflicts"]) {
        let rows =
            conflicts.iter().map(|found| [text(&found["database"]), joined(&found["indexer_ids"], ", ")]);
        parts.push(table(["CONTESTED DATABASE", "INDEXERS"], rows));
    }
    parts.join("\n")
}

fn replica_rows(node: &Value) -> Vec<[String; 8]> {
    let mut rows = Vec::new();
    for pool in list(&node["pools"]) {
        let name = text(&pool["name"]) + if pool["paused"] == true { " (paused)" } else { "" };
        for replica in list(&pool["replicas"]) {
            let troubles = [("enabled", "disabled"), ("healthy", "unhealthy"), ("writable", "read-only")];
            let state =
                troubles.iter().find(|(key, _)| replica[key] == false).map_or("healthy", |(_, word)| word);
            let [address, idle, leased, pinned, waiting] =
                ["address", "idle", "leased", "pinned", "waiting"].map(|key| text(&replica[key]));
            rows.push([
                text(&node["id"]),
                name.clone(),
                address,
                state.to_owned(),
                idle,
                leased,
                pinned,
                waiting,
            ]);
        }
    }
    rows
}

pub(super) fn sessions(page: &Value) -> String {
    let rows = list(&page["sessions"]).iter().map(|session| {
        [
            text(&session["id"]),
            text(&session["user"]),
            text(&session["database"]),
            joined(&session["route"], " > "),
            text(&session["state"]),
            age(&session["age_seconds"]),
            bytes(&session["bytes_from_client"]),
            bytes(&session["bytes_to_client"]),
            age(&session["query_age_seconds"]),
            text(&session["query"]),
        ]
    });
    table(["SESSION", "USER", "DATABASE", "ROUTE", "STATE", "AGE", "IN", "OUT", "RUNNING", "QUERY"], rows)
}

/// What a page of sessions leaves out.
pub(super) fn gaps(page: &Value) -> Vec<String> {
    let silent = list(&page["silent"]).iter();
    let silent =
        silent.map(|node| format!("node {} is silent: {}", text(&node["node"]), text(&node["reason"])));
    let shown = list(&page["sessions"]).len();
    let more =
        page["next"].as_str().map(|_| format!("{shown} of {} sessions are shown (--limit)", page["total"]));
    silent.chain(more).collect()
}

pub(super) fn killed(answer: &Value) -> String {
    let outcome = match answer["outcome"].as_str() {
        Some("cancelled") => "its query is cancelled",
        Some("closed") => "closed",
        Some("not_running") => "no query is running",
        _ => "it has the order, but has not carried it out yet",
    };
    printable(&format!("session {} on node {}: {outcome}", text(&answer["session"]), text(&answer["node"])))
        + "\n"
}

pub(super) fn drained(answer: &Value) -> String {
    let [node, state, sessions] = ["node", "state", "sessions"].map(|key| text(&answer[key]));
    printable(&format!("node {node} is {state}; open sessions: {sessions}")) + "\n"
}

pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub(super) fn joined(values: &Value, separator: &str) -> String {
    list(values).iter().map(text).collect::<Vec<_>>().join(separator)
}

fn age(seconds: &Value) -> String {
    match seconds.as_f64() {
        None => String::new(),
        Some(seconds @ ..60.0) => format!("{seconds:.1}s"),
        Some(seconds @ ..3600.0) => format!("{:.1}m", seconds / 60.0),
        Some(seconds @ ..86_400.0) => format!("{:.1}h", seconds / 3600.0),
        Some(seconds) => format!("{:.1}d", seconds / 86_400.0),
    }
}

fn bytes(count: &Value) -> String {
    let count = count.as_f64().unwrap_or_default();
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    let unit = units.iter().find(|(size, _)| count >= *size);
    unit.map_or_else(|| format!("{count}B"), |(size, name)| format!("{:.1}{name}", count / size))
}
