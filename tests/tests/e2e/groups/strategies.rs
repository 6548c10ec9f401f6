//! Which member serves, and groups that change under open sessions.

use housegate_tests::{Ending, FaultRelay};

use super::*;
use crate::shard::{sessions, shares, wait_health};

#[test]
fn round_robin_is_the_default() {
    let gateway = with_group(json!({ "members": ["a", "b"] })).start();
    assert_eq!([(); 4].map(|()| server_of_a_new_session(&gateway)), ["a", "b", "a", "b"]);
}

#[test]
fn weights_come_from_the_member_or_from_the_strategy() {
    let strategy = json!({ "type": "weighted", "weights": { "a": 100, "b": 2 } });
    let members = json!([{ "cluster": "a", "weight": 1 }, "b"]);
    let gateway = with_group(json!({ "members": members, "strategy": strategy })).start();
    assert_eq!(shares(&mut sessions(gateway.address(), 9)), "a=3 b=6");

    reload(&gateway, in_main(json!({ "strategy": { "weights": { "b": 0 } } })));
    assert_eq!(shares(&mut sessions(gateway.address(), 3)), "a=3");
}

#[test]
fn least_loaded_avoids_the_member_that_runs_more() {
    let gateway = with_group(json!({ "members": ["a", "b"], "strategy": { "type": "leastLoaded" } })).start();
    let mut busy = running(&gateway);
    assert_eq!(shares(&mut sessions(gateway.address(), 3)), "b=3");
    vacate(&mut busy);
    assert_eq!(busy.value(SERVER).unwrap(), "a");
}

#[test]
fn failover_keeps_to_the_first_member_that_is_up() {
    let relay = FaultRelay::start(ClickHouse::shared_b().address());
    let gateway = with_group(json!({ "members": ["b", "a"], "strategy": "failover" }))
        .config(json!({ "clusters": { "b": { "native_endpoint": relay.address() } } }))
        .start();
    let mut open = sessions(gateway.address(), 3);
    assert_eq!(shares(&mut open), "b=3");
    relay.refuse();
    relay.cut(Ending::Reset);
    wait_health(&gateway, relay.address(), false);
    open.push(connect(gateway.address()));
    assert_eq!(shares(&mut open), "a=4");
    relay.restore();
    eventually("all are back", || shares(&mut open) == "b=4");
}

#[test]
fn a_full_member_leaves_queries_to_the_next() {
    let group = json!({ "members": ["a", "b"], "strategy": "failover", "maxRunningQueries": 1 });
    let gateway =
        with_group(group).config(json!({ "clusters": { "b": { "maxRunningQueries": 2 } } })).start();
    let (mut session, mut on_a) = (connect(gateway.address()), running(&gateway));
    assert_eq!(session.value(SERVER).unwrap(), "b");
    let _on_b = [running(&gateway), running(&gateway)];
    let members = first_group(&gateway)["members"].clone();
    assert_eq!((&members[0]["running_queries"], &members[1]["running_queries"]), (&json!(1), &json!(2)));
    vacate(&mut on_a);
    assert_eq!(session.value(SERVER).unwrap(), "a");
}

#[test]
fn groups_and_members_come_and_go_under_open_sessions() {
    let gateway = with_group(json!({ "members": ["a"] })).start();
    let (mut session, mut busy) = (connect(gateway.address()), running(&gateway));
    session.execute("SET max_threads = 3").unwrap();
    let state = "SELECT getMacro('replica') || toString(getSetting('max_threads'))";

    reload(&gateway, json!({ "clusterGroups": { "main": null, "other": { "members": ["b"] } } }));
    assert_eq!(session.value(state).unwrap(), "b3");
    vacate(&mut busy);
    assert!(!gateway.get("/metrics").body.contains(r#"group="main""#));

    let changes = json!({ "clusterGroups": { "other": { "members": ["b", "a"] } } });
    reload(&gateway, changes);
    reload(&gateway, json!({ "clusters": { "b": { "enabled": false } } }));
    assert_eq!(session.value(state).unwrap(), "a3");

    reload(&gateway, json!({ "clusterGroups": { "other": { "enabled": false } } }));
    let error = session.value(state).unwrap_err().to_string();
    assert!(error.contains("\"other\"") && error.contains("disabled"), "{error}");
}
