//! The limits on queries at once, requests a minute, time and networks.

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Client, Gateway, Redis, eventually, unique_name};
use serde_json::{Value, json};

use super::{ENDLESS, assert_stopped, log_in, reload, value_with, with_users};

fn limited(limits: Value) -> Gateway {
    with_users().config(json!({ "limits": limits })).start()
}

/// Starts a query that does not end, and returns its id once ClickHouse runs it.
#[track_caller]
fn begin(client: &mut Client) -> String {
    let id = unique_name("endless");
    client.send_query(&Query { id: id.clone().into(), ..Query::new(ENDLESS) }).unwrap();
    eventually("the query runs", || ClickHouse::shared().is_running_query(&id));
    id
}

#[test]
fn queries_at_once_are_limited_for_a_user_a_group_and_a_cluster_group() {
    let most = |count: u32| json!({ "max_concurrent_queries": count });
    let gateway = limited(
        json!({ "default": most(1), "users": { "bob": most(0) }, "cluster_groups": { "main": most(3) } }),
    );
    let mut running = ["alice", "ann", "bob"].map(|user| log_in(&gateway, user));
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| log_in(&gateway, user));
    begin(&mut running[0]);
    let refusal =
        "user static:alice is at the limit of 1 queries at once (limits.default.max_concurrent_queries)";
    assert_stopped(alice.value("SELECT 1"), 202, refusal);
    begin(&mut running[1]);
    begin(&mut running[2]);
    assert_stopped(bob.value("SELECT 1"), 202, "(limits.cluster_groups.main.max_concurrent_queries)");

    drop(running);
    eventually("the places are free", || gateway.metric("housegate_limit_permits") == 0.0);
    reload(&gateway, json!({ "limits": { "groups": { "analysts": most(1) } } }));
    begin(&mut alice);
    assert_stopped(log_in(&gateway, "ann").value("SELECT 1"), 202, "group analysts is at the limit");
    assert_eq!(bob.value("SELECT 1").unwrap(), "1");
}

#[test]
fn kill_query_passes_every_count() {
    let gateway = limited(json!({ "default": { "max_concurrent_queries": 1, "requests_per_minute": 1 } }));
    let [mut first, mut second] = [(); 2].map(|()| log_in(&gateway, "alice"));
    let id = begin(&mut first);
    assert_stopped(second.execute("KILL QUERY WHERE 0 PARALLEL WITH SELECT 1"), 202, "at once");
    second.execute(&format!("KILL QUERY WHERE query_id LIKE '%{id}'")).unwrap();
    assert_eq!(first.finish().unwrap_err().code(), Some(394));
    assert_stopped(second.value("SELECT 1"), 201, "limit of 1 requests a minute; try again in");
    assert_eq!(gateway.metric(r#"housegate_limit_refusals_total{limit="requests_per_minute"}"#), 1.0);
}

#[test]
fn with_redis_the_counts_hold_across_gateways() {
    let redis = Redis::start();
    let limits = json!({
        "redis_addr": redis.address(),
        "fail_open": false,
        "users": { "alice": { "max_concurrent_queries": 1 }, "bob": { "requests_per_minute": 3 } },
    });
    let gateways = [(); 2].map(|()| limited(limits.clone()));
    let [mut here, mut there] = gateways.each_ref().map(|gateway| log_in(gateway, "alice"));
    for _ in 0..5 {
        assert_eq!([&mut here, &mut there].map(|client| client.value("SELECT 1").unwrap()), ["1", "1"]);
    }
    begin(&mut here);
    assert_stopped(there.value("SELECT 1"), 202, "(limits.users.alice.max_concurrent_queries)");
    drop(here);
    eventually("her place is free", || there.value("SELECT 1").is_ok());

    let mut bobs = gateways.each_ref().map(|gateway| log_in(gateway, "bob"));
    (0..3).for_each(|turn| bobs[turn % 2].execute("SELECT 1").unwrap());
    for bob in &mut bobs {
        assert_stopped(bob.value("SELECT 1"), 201, "(limits.users.bob.requests_per_minute)");
    }
    let left: u32 = redis.command(&["PTTL", "housegate:limits:v1:rate:user:static:bob"]).parse().unwrap();
    assert!((1..=60_000).contains(&left), "{left}");
}

#[test]
fn without_its_redis_a_gateway_refuses_or_counts_for_itself() {
    let redis = Redis::start();
    let each = json!({ "max_concurrent_queries": 1, "requests_per_minute": 100 });
    let gateway = limited(json!({ "redis_addr": redis.address(), "fail_open": false, "default": each }));
    let [mut first, mut second] = [(); 2].map(|()| log_in(&gateway, "alice"));
    redis.kill();
    assert_stopped(first.value("SELECT 1"), 410, "(limits.fail_open)");
    reload(&gateway, json!({ "limits": { "fail_open": true } }));
    begin(&mut first);
    assert_stopped(second.value("SELECT 1"), 202, "at once");
}

#[test]
fn a_query_that_runs_too_long_is_stopped_and_its_session_goes_on() {
    let gateway = with_users().start();
    let [mut plain, mut pinned] = [(); 2].map(|()| log_in(&gateway, "alice"));
    pinned.execute("CREATE TEMPORARY TABLE kept ENGINE = Memory AS SELECT 7 AS n").unwrap();
    let time = |limit: &str| json!({ "max_execution_time": limit });
    reload(&gateway, json!({ "limits": { "default": time("1h"), "groups": { "analysts": time("1s") } } }));
    let id = unique_name("slow");
    plain.send_query(&Query { id: id.clone().into(), ..Query::new(ENDLESS) }).unwrap();
    let unlimited = value_with(&mut pinned, ENDLESS, &[("max_execution_time", "0")]);
    assert_stopped(unlimited, 159, "cancelled after 1s");
    assert_stopped(plain.finish(), 159, "(limits.groups.analysts.max_execution_time)");
    eventually("ClickHouse has stopped it", || !ClickHouse::shared().is_running_query(&id));

    reload(&gateway, json!({ "limits": { "groups": null } }));
    assert_eq!(plain.value("SELECT 1").unwrap(), "1");
    assert_eq!(pinned.value("SELECT n FROM kept").unwrap(), "7");
}

#[test]
fn a_user_queries_only_from_the_listed_networks() {
    let networks = |network: &str| json!({ "allowed_networks": [network] });
    let gateway =
        limited(json!({ "default": networks("192.0.2.0/24"), "users": { "bob": networks("127.0.0.0/8") } }));
    let refusal = "queries from 127.0.0.1 are not allowed (limits.default.allowed_networks)";
    assert_stopped(log_in(&gateway, "alice").value("SELECT 1"), 195, refusal);
    assert_eq!(log_in(&gateway, "bob").value("SELECT 1").unwrap(), "1");
}
