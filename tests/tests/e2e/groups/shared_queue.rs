//! The slots and the queue of gateways that share a Redis.

use housegate_tests::Redis;

use super::queue::most_at_once;
use super::*;

const SLOTS: &str = "housegate:groups:v1:main:slots:a";
const WAITERS: &str = "housegate:groups:v1:main:waiters";

fn pair(redis: &Redis, group: Value, slot_timeout: &str) -> [Gateway; 2] {
    let state = json!({ "group_state": { "redis_addr": redis.address(), "slot_timeout": slot_timeout } });
    [(); 2].map(|()| one_slot(group.clone()).config(state.clone()).start())
}

#[track_caller]
fn wait_count(redis: &Redis, key: &str, count: usize) {
    eventually(&format!("{key} has {count}"), || redis.command(&["ZCARD", key]) == count.to_string());
}

#[test]
fn the_limit_the_order_and_the_bound_of_the_queue_hold_across_gateways() {
    let redis = Redis::start();
    let [one, other] = pair(&redis, json!({ "maxQueuedQueries": 4 }), "5m");
    let mut holder = running(&one);
    let [first, leaver, second, third] = [&other, &one, &one, &other].map(waiting);
    assert_ours(&connect(one.address()).value(SERVER).unwrap_err(), TOO_MANY, "(max_queued_queries)");
    drop(leaver);
    wait_count(&redis, WAITERS, 3);
    wait_queued(&one, 1);
    let fourth = waiting(&one);

    for mut next in [first, second, third, fourth] {
        vacate(&mut holder);
        next.next_data().unwrap();
        holder = next;
    }
    drop(holder);
    eventually("nothing is left", || redis.command(&["KEYS", "*"]).is_empty());
}

#[test]
fn clickhouse_never_runs_more_than_the_limit() {
    let redis = Redis::start();
    let [one, other] = pair(&redis, json!({ "maxRunningQueries": 2 }), "5m");
    assert!((1..=2).contains(&most_at_once(&[&one, &other])));
    wait_count(&redis, SLOTS, 0);
}

#[test]
fn a_slot_outlasts_its_timeout_but_not_its_gateway() {
    let redis = Redis::start();
    let [doomed, other] = pair(&redis, json!({}), "3s");
    let (_holder, _first) = (running(&doomed), waiting(&doomed));
    let lapse = || {
        let entry = redis.command(&["ZRANGE", SLOTS, "0", "0", "WITHSCORES"]);
        entry.lines().last().and_then(|score| score.parse::<u64>().ok())
    };
    let (first_lapse, mut second) = (lapse().unwrap(), waiting(&other));
    eventually("it is renewed past its first end", || lapse() > Some(first_lapse + 3000));
    wait_queued(&other, 1);

    doomed.kill();
    second.next_data().unwrap();
}

#[test]
fn each_gateway_counts_alone_while_redis_is_away_and_all_together_again_after() {
    let redis = Redis::start();
    let [one, other] = pair(&redis, json!({}), "5m");
    let mut before = running(&one);
    redis.kill();
    let mut during = running(&other);
    let mut next = waiting(&other);
    assert_eq!(other.metric("housegate_group_state_redis_up"), 0.0);

    redis.restart();
    wait_count(&redis, SLOTS, 2);
    vacate(&mut during);
    wait_count(&redis, SLOTS, 1);
    wait_count(&redis, WAITERS, 1);
    wait_queued(&other, 1);
    vacate(&mut before);
    next.next_data().unwrap();
}

#[test]
fn a_gateway_without_clusters_leaves_redis_alone() {
    let redis = Redis::start();
    let state = json!({ "redis_addr": redis.address() });
    let gateway = Gateway::start(json!({ "upstream": ClickHouse::shared().address(), "group_state": state }));
    assert_eq!(server_of_a_new_session(&gateway), "a");
    assert_eq!(redis.command(&["CLIENT", "LIST"]).lines().count(), 1);
}
