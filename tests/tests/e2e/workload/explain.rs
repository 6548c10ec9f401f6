//! `POST /admin/route/explain` and `housegate explain`.

use housegate_tests::Gateway;
use serde_json::json;

use super::{assert_fields, log_in, post, with_users};

const EXPLAIN: &str = "/admin/route/explain";

fn start() -> Gateway {
    let analysts = json!({ "requests_per_minute": 1, "forced_settings": { "max_threads": 2 } });
    with_users()
        .config(json!({
            "cluster_groups": { "batch": { "authorization": { "allow_groups": ["analysts"] } } },
            "routers": [
                { "type": "queryRegex", "rules": [{ "regex": "^DROP", "action": "deny" }] },
                { "type": "header", "headerName": "X-Team", "headerValueToGroup": { "etl": "batch" } },
                { "type": "tags", "rules": [{ "tags": { "heavy": "" }, "targetGroup": "batch" }] },
            ],
            "limits": { "groups": { "analysts": analysts } },
        }))
        .start()
}

#[test]
fn the_trace_shows_each_rule_and_nothing_is_run_or_counted() {
    let gateway = start();
    let explain = |case| post(&gateway, EXPLAIN, &case).json();
    let answer = explain(json!({ "user": "alice", "sql": "SELECT 1", "tags": "heavy" }));
    assert_fields(
        &answer,
        json!({
            "outcome": "routed", "group": "batch", "routed_by": "router", "groups": ["analysts"],
            "tags": { "heavy": "" }, "settings": { "max_threads": "2" },
            "limits": ["limits.groups.analysts.requests_per_minute", "limits.groups.analysts.forced_settings"],
            "members": [{ "cluster": "b", "profile": null, "login": "svc" }],
        }),
    );
    let steps: Vec<_> = answer["steps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|step| json!([step["rule"], step["outcome"]]))
        .collect();
    assert_eq!(
        json!(steps),
        json!([
            ["routers[0]", "no_match"],
            ["routers[1]", "no_match"],
            ["routers[2].rules[0]", "matched"],
            ["cluster_groups.batch.authorization", "allowed"],
        ])
    );

    for (case, expected) in [
        (json!({ "user": "bob", "sql": "SELECT 1" }), json!({ "group": "main", "routed_by": "fallback" })),
        (
            json!({ "user": "bob", "sql": "SELECT 1", "tags": "heavy" }),
            json!({ "outcome": "refused", "group": "batch" }),
        ),
        (json!({ "user": "alice", "sql": "SET max_threads = 9" }), json!({ "outcome": "refused" })),
        (json!({ "sql": "SELECT 1" }), json!({ "outcome": "refused", "steps": [] })),
        (
            json!({ "user": "new", "groups": ["analysts"], "sql": "", "protocol": "http", "headers": { "X-TEAM": "etl" } }),
            json!({ "outcome": "routed", "group": "batch" }),
        ),
        (
            json!({ "user": "alice", "sql": "SELECT 1", "tags": "heavy", "protocol": "mcp", "cluster_group": "main" }),
            json!({ "group": "main", "routed_by": "named" }),
        ),
        (
            json!({ "user": "alice", "sql": "DROP TABLE t", "protocol": "mcp", "cluster_group": "main" }),
            json!({ "outcome": "refused", "error": "the query is denied by a rule (routers[0].rules[0])" }),
        ),
    ] {
        assert_fields(&explain(case), expected);
    }
    assert_eq!(gateway.metric("clickhouse_proxy_queries_forwarded_total"), 0.0);
    assert_eq!(log_in(&gateway, "alice").value("SELECT 1").unwrap(), "1");
    assert!(!gateway.log().contains("admin change"));

    for (case, status, words) in [
        (json!({ "user": "alice" }), 400, "missing field `sql`"),
        (json!({ "user": "nobody", "sql": "" }), 404, "auth.static has no user"),
        (json!({ "sql": "", "protocol": "trinoHttp" }), 400, "other engines"),
        (json!({ "sql": "x".repeat(140_000) }), 413, "limit of 131072 bytes"),
    ] {
        let refused = post(&gateway, EXPLAIN, &case);
        assert!(refused.status == status && refused.body.contains(words), "{refused:?}");
    }
    let no_store = post(
        &gateway,
        "/admin/authz/tuples",
        &json!({ "writes": [{ "user": "user:a", "relation": "r", "object": "o:a" }] }),
    );
    assert_eq!(no_store.status, 409);
}

#[test]
fn the_command_prints_the_trace_and_fails_for_a_refusal() {
    let gateway = start();
    let explain = |arguments: &[&str]| {
        let mut command = Gateway::command();
        let output = command
            .args(["explain", "--config"])
            .arg(gateway.config_path())
            .args(arguments)
            .output()
            .unwrap();
        let words: Vec<_> = str::from_utf8(&output.stdout).unwrap().split_whitespace().collect();
        (output.status.code().unwrap(), words.join(" "))
    };
    let (code, text) = explain(&["--user", "alice", "--header", "X-Team: etl", "SELECT 1"]);
    assert!(code == 0 && text.contains("routers[1] header matched batch"), "{text}");
    assert!(
        text.ends_with(
            "added settings: max_threads=2 members: b as svc result: cluster group batch (router)"
        ),
        "{text}"
    );
    let (code, text) = explain(&["--user", "bob", "--tags", "heavy", "--json", "SELECT 1"]);
    assert!(code == 1 && text.contains(r#""outcome": "refused""#), "{text}");
}
