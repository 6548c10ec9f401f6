//! What the admin API shows of queries, placement and actors, and of itself.

use std::collections::BTreeSet;
use std::fs;

use housegate_tests::{Cluster, Gateway, eventually, eventually_some, unique_name, workspace};
use serde_json::{Value, json};

use super::start;
use super::support::{gathered, list, post, request, text};
use crate::support::{connect, connect_to};

#[test]
fn recent_queries_show_outcomes_and_hide_secrets() {
    let cluster = Cluster::shared();
    let database = cluster.create_database(&cluster.clickhouse_a, "recent");
    let mut client = connect_to(cluster.a.address(), &database);
    client.execute(&format!("SELECT 1 /* {} */", "x".repeat(100_000))).unwrap();
    client.execute("CREATE USER u IDENTIFIED BY 'hunter2' AND NO SYNTAX").unwrap_err();

    let path = format!("/admin/queries?scope=cluster&database={database}");
    let answer = eventually_some("both are listed", || {
        Some(gathered(&cluster.c, &path)).filter(|answer| list(&answer["queries"]).len() == 2)
    });
    let [failed, long] = list(&answer["queries"]) else { unreachable!() };
    assert_eq!((&failed["code"], &long["code"], text(&long["node"])), (&json!(62), &Value::Null, "a"));
    assert!(text(&failed["query"]).contains("[HIDDEN]") && !answer.to_string().contains("hunter2"));
    assert!(text(&long["query"]).len() < 2000);
    for (filter, count) in
        [("failed=true", 1), ("search=create+user", 1), ("search=hunter2", 0), ("limit=1", 1)]
    {
        assert_eq!(
            list(&gathered(&cluster.c, &format!("{path}&{filter}"))["queries"]).len(),
            count,
            "{filter}"
        );
    }
}

#[test]
fn traffic_counts_queries_and_errors() {
    let gateway = start(json!({}));
    let mut client = connect(gateway.address());
    client.execute("SELECT sleep(0.2)").unwrap();
    client.execute("SELECT no_such_column").unwrap_err();
    let points = eventually_some("their seconds are over", || {
        let points = gateway.admin("/admin/traffic?seconds=300")["points"].take();
        let sum = |key| list(&points).iter().map(|point| point["counts"][key].as_u64().unwrap()).sum::<u64>();
        (sum("queries") == 2 && sum("errors") == 1).then_some(points)
    });
    assert!(list(&points).iter().any(|point| point["p99_seconds"].as_f64() >= Some(0.2)));
}

#[test]
fn placement_shows_who_serves_a_name_and_who_contests_it() {
    let cluster = Cluster::shared();
    let prefix = unique_name("placed") + "_";
    cluster.clickhouse_b.sql(&format!("CREATE DATABASE {prefix}alone"));
    for server in [&cluster.clickhouse_a, &cluster.clickhouse_b] {
        server.sql(&format!("CREATE DATABASE {prefix}both"));
    }
    let path = format!("/admin/placement?search={prefix}");
    let expected = json!([
        { "name": format!("{prefix}alone"), "served": "peers", "indexer_id": 2, "nodes": ["b"], "is_contested": false },
        { "name": format!("{prefix}both"), "served": "local", "indexer_id": 1, "nodes": ["a"], "is_contested": true },
    ]);
    eventually("a has heard of both", || cluster.a.admin(&path)["databases"] == expected);
    let first = cluster.a.admin(&format!("{path}&limit=1"));
    assert!(
        list(&first["conflicts"])
            .contains(&json!({ "database": format!("{prefix}both"), "indexer_ids": [1, 2] }))
    );
    let second = cluster.a.admin(&format!("{path}&after={}", text(&first["next"])));
    assert_eq!((&second["databases"], &second["next"]), (&json!([expected[1]]), &Value::Null));
    assert!(cluster.a.metric("housegate_placement_conflicts") >= 1.0);
    cluster.clickhouse_b.sql(&format!("DROP DATABASE {prefix}both"));
}

#[test]
fn the_supervision_tree_counts_restarts() {
    let gateway = start(json!({}));
    let _client = connect(gateway.address());
    let branch = |kind: &str| {
        list(&gateway.admin("/admin/supervision")["children"])
            .iter()
            .find(|branch| branch["kind"] == kind)
            .unwrap()
            .clone()
    };
    let sessions = &branch("listener")["children"][0];
    assert_eq!((text(&sessions["kind"]), &sessions["running"]), ("session", &json!(1)));
    assert_eq!(branch("shard_pool")["restarts"], 0);

    post(&gateway, "/admin/crash/shard_pool");
    eventually("the restart is counted", || branch("shard_pool")["restarts"] == 1);
    assert!(text(&branch("shard_pool")["last_panic"]).contains("a test crashed"));
    assert_eq!(gateway.admin("/admin/status")["nodes"][0]["restarts"], 1);
}

#[test]
fn each_route_of_the_openapi_document_is_served_guarded_and_in_the_manual() {
    let gateway = Gateway::shared();
    let manual = fs::read_to_string(workspace::root().join("docs/admin.md")).unwrap();
    let document = gateway.admin("/admin/openapi.json");
    assert!(text(&document["openapi"]).starts_with("3."));
    let mut names = BTreeSet::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            assert!(names.insert(text(&operation["operationId"])), "{path}");
            let (method, concrete) = (method.to_uppercase(), path.replace(['{', '}'], ""));
            if !path.starts_with("/admin/") {
                assert_eq!(gateway.get(path).status, 200);
                continue;
            }
            assert!(path.contains("/crash/") || manual.contains(&format!("`{method} {path}`")), "{path}");
            // The unknown parameter gets to the handler, and keeps it from changing anything.
            assert_eq!(request(gateway, &method, &format!("{concrete}?no_such=1")).status, 400, "{path}");
            let stranger =
                housegate_tests::http_request(gateway.metrics_address(), &method, &concrete, &[], &[]);
            assert_eq!(stranger.unwrap().status, 401, "{path}");
        }
    }
    assert!(names.contains("sessions") && names.contains("drain"));
}
