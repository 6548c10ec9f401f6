//! Disabling and resizing clusters through the admin API.

use std::fs;

use housegate_tests::{ADMIN_TOKEN, HttpResponse, Redis, free_address, http_request, node_config};

use super::*;

const FILE: &str = "changes.json";

fn a_then_b() -> GatewayBuilder {
    with_group(json!({ "members": ["a", "b"], "strategy": "failover", "maxRunningQueries": 5 }))
}

fn send(gateway: &Gateway, method: &str, path: &str, body: &str) -> HttpResponse {
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    let headers = [("Authorization", bearer.as_str()), ("Content-Type", "application/json")];
    let path = format!("/admin/clusters/{path}");
    http_request(gateway.metrics_address(), method, &path, &headers, body.as_bytes()).unwrap()
}

#[track_caller]
fn change(gateway: &Gateway, path: &str) -> Value {
    let response = send(gateway, "POST", path, "");
    assert_eq!(response.status, 200, "{response:?}");
    response.json()
}

/// Whether `a` is enabled, and its limit.
fn state_of_a(gateway: &Gateway) -> Value {
    let member = &first_group(gateway)["members"][0];
    json!([member["enabled"], member["max_running_queries"]])
}

#[test]
fn a_change_lasts_through_reloads_and_restarts_until_it_is_reset() {
    let gateway = a_then_b().start();
    let (mut session, mut busy) = (connect(gateway.address()), running(&gateway));
    let answer = change(&gateway, "main/a?enabled=false&max_running_queries=2");
    assert_eq!(answer["groups"][0]["members"][0]["changed"], json!(["enabled", "max_running_queries"]));
    assert_eq!(session.value(SERVER).unwrap(), "b");
    vacate(&mut busy);

    reload(&gateway, in_main(json!({ "maxRunningQueries": 9 })));
    assert_eq!(state_of_a(&gateway), json!([false, 2]));
    gateway.restart();
    assert_eq!((state_of_a(&gateway), server_of_a_new_session(&gateway)), (json!([false, 2]), "b".into()));

    change(&gateway, "main/a/reset");
    gateway.restart();
    assert_eq!((state_of_a(&gateway), server_of_a_new_session(&gateway)), (json!([true, 9]), "a".into()));
}

#[test]
fn resizing_lets_waiters_in_and_disabling_the_last_member_turns_them_away() {
    let gateway = one_slot(json!({})).start();
    let _holder = running(&gateway);
    let [mut first, mut second] = [(); 2].map(|()| waiting(&gateway));
    assert_eq!(send(&gateway, "PATCH", "main/a", r#"{"maxRunningQueries": 2}"#).status, 200);
    first.next_data().unwrap();
    change(&gateway, "main/a?enabled=false");
    let error = second.finish().unwrap_err().to_string();
    assert!(error.contains("no enabled replica in cluster group \"main\""), "{error}");
    vacate(&mut first);
}

#[test]
fn a_star_stands_for_every_group_and_a_change_beats_the_config() {
    let config = json!({
        "clusters": { "a": { "enabled": false } },
        "clusterGroups": { "second": { "members": ["a"] }, "third": { "members": ["b"] } },
    });
    let gateway = a_then_b().config(config).start();
    let groups = change(&gateway, "*/a?enabled=true")["groups"].clone();
    let changed = [0, 1, 2].map(|index| groups[index]["members"][0]["changed"].clone());
    assert_eq!(changed, [json!(["enabled"]), json!(["enabled"]), json!([])]);
    assert_eq!(server_of_a_new_session(&gateway), "a");
}

#[test]
fn a_bad_request_changes_nothing() {
    let gateway = a_then_b().start();
    for (method, path, body, status, words) in [
        ("POST", "main/c?enabled=false", "", 404, "no cluster \\\"c\\\""),
        ("POST", "other/a/reset", "", 404, "in group \\\"other\\\""),
        ("POST", "main/a", "", 400, "give enabled or max_running_queries"),
        ("POST", "main/a?enabled=false&max_running_queries=0", "", 400, "1 or more"),
        ("POST", "main/a?max_running_queries=-1", "", 400, "max_running_queries"),
        ("PATCH", "main/a", r#"{"enable": false}"#, 400, "unknown field"),
        ("PATCH", "main/a", "{", 400, "JSON"),
    ] {
        let response = send(&gateway, method, path, body);
        assert!(response.status == status && response.body.contains(words), "{path}: {response:?}");
    }
    assert_eq!(gateway.admin("/admin/cluster-changes")["changes"], json!([]));
}

#[test]
fn a_file_that_cannot_be_written_or_read_is_named() {
    let keeping_in =
        |path: &str| a_then_b().file(FILE, "{").config(json!({ "group_state": { "file": path } }));
    let gateway = keeping_in("changes.json/below").start();
    let response = send(&gateway, "POST", "main/a?enabled=false", "");
    assert!(response.status == 202 && response.body.contains("(group_state.file)"), "{response:?}");
    assert_eq!(server_of_a_new_session(&gateway), "b");

    let damaged = keeping_in(FILE).spawn();
    assert_eq!(damaged.wait_exit().code(), Some(1));
    assert!(damaged.log().contains("group_state.file: cannot read changes.json"), "{}", damaged.log());
}

#[test]
fn redis_keeps_a_change_and_brings_it_to_every_gateway() {
    let redis = Redis::start();
    let state = json!({ "group_state": { "redis_addr": redis.address(), "file": FILE } });
    let start = || a_then_b().config(state.clone()).start();
    let [one, other] = [start(), start()];
    change(&one, "main/a?enabled=false");
    eventually("the other has it", || server_of_a_new_session(&other) == "b");
    assert_eq!(server_of_a_new_session(&start()), "b");

    redis.kill();
    let response = send(&one, "POST", "main/a?max_running_queries=3", "");
    assert!(response.status == 202 && response.body.contains("Redis"), "{response:?}");
    eventually("the other has a copy", || other.dir().join(FILE).exists());
    other.restart();
    assert_eq!(state_of_a(&other), json!([false, 5]));

    redis.restart();
    eventually("Redis has both again", || state_of_a(&other) == json!([false, 3]));
    assert_eq!(state_of_a(&start()), json!([false, 3]));
}

#[test]
fn without_redis_nodes_that_gossip_pass_a_change_on() {
    let gossip = [free_address(), free_address()];
    let [one, other] = [("one & only", 0), ("other", 1)].map(|(name, index)| {
        let node = node_config(name, 1, gossip[index], &[gossip[1 - index]]);
        a_then_b().config(node).config(json!({ "group_state": { "file": FILE } })).start()
    });
    one.wait_node("other", "ready");
    other.wait_node("one & only", "ready");
    eventually("the other confirms", || change(&one, "main/a?enabled=false")["silent"] == json!([]));
    assert_eq!(server_of_a_new_session(&other), "b");
    other.wait_log("through node one & only");

    let relayed = || send(&one, "PATCH", "main/a?node=other", r#"{"max_running_queries": 4}"#);
    eventually("the other takes it", || relayed().status == 200 && state_of_a(&one) == json!([false, 4]));

    other.kill();
    assert_eq!(change(&one, "main/a?max_running_queries=3")["silent"][0]["node"], "other");
    fs::remove_file(other.dir().join(FILE)).unwrap();
    other.restart();
    eventually("the other has caught up", || state_of_a(&other) == json!([false, 3]));
}
