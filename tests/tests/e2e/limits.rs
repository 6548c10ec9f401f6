//! `concurrency_limit`: one quota a signer, across all gateways that share a Redis.

use std::thread;

use housegate_tests::{ClickHouse, Client, Gateway, Redis, eventually};
use serde_json::{Value, json};

use crate::keys::{ALICE, BOB, assert_refused};
use crate::site::{Site, Way, begin_query, database_with_table, end_query, guarded};
use crate::support::{connect, connect_to};

const OVER_QUOTA: &str = "concurrency quota exceeded";

fn limit(redis: &Redis, per_user: u32) -> Value {
    json!({ "concurrency_limit": { "enabled": true, "per_user": per_user, "redis_addr": redis.address() } })
}

fn limited(redis: &Redis, per_user: u32, more: Value) -> Gateway {
    let builder = guarded(ClickHouse::shared().address()).config(limit(redis, per_user));
    builder.config(json!({ "concurrency_limit": more })).start()
}

fn key() -> String {
    format!("housegate:concurrency:user:{}", ALICE.address())
}

/// Alice's permits.
fn taken(redis: &Redis) -> usize {
    redis.command(&["ZCARD", &key()]).parse().unwrap()
}

#[test]
fn of_twenty_queries_over_three_gateways_five_run() {
    let (redis, database) = (Redis::start(), database_with_table(ClickHouse::shared()));
    let gateways = [(); 3].map(|()| limited(&redis, 5, json!({ "fail_open": false })));
    let mut clients: Vec<_> =
        (0..20).map(|index| connect_to(gateways[index % 3].address(), &database)).collect();
    for _ in 0..3 {
        let outcomes: Vec<_> = thread::scope(|scope| {
            let threads: Vec<_> =
                clients.iter_mut().map(|client| scope.spawn(|| begin_query(client, ALICE))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        assert_eq!((outcomes.iter().flatten().count(), taken(&redis)), (5, 5));
        assert_eq!(BOB.value(&mut connect(gateways[0].address()), "SELECT 1").unwrap(), "1");
        for (client, outcome) in clients.iter_mut().zip(outcomes) {
            match outcome {
                Ok(()) => end_query(client),
                refused => assert_refused(refused, "user:5/5"),
            }
        }
        eventually("all permits are back", || taken(&redis) == 0);
    }
}

#[test]
fn a_permit_returns_however_its_query_ends() {
    let (redis, database) = (Redis::start(), database_with_table(ClickHouse::shared()));
    let gateway = limited(&redis, 1, json!({}));
    let mut client = connect_to(gateway.address(), &database);
    for _ in 0..10 {
        assert_eq!(ALICE.value(&mut client, "SELECT throwIf(1)").unwrap_err().code(), Some(395));
        assert_eq!(ALICE.value(&mut client, "SELECT 1").unwrap(), "1");
    }
    begin_query(&mut client, ALICE).unwrap();
    assert_eq!(taken(&redis), 1);
    drop(client);
    eventually("the permit is back", || taken(&redis) == 0);
}

#[test]
fn a_long_query_keeps_its_permit_until_its_gateway_is_killed() {
    let (redis, database) = (Redis::start(), database_with_table(ClickHouse::shared()));
    let [doomed, other] = [(); 2].map(|()| limited(&redis, 1, json!({ "timeout": "5s" })));
    let (mut long, mut waiting) = (connect_to(doomed.address(), &database), connect(other.address()));
    begin_query(&mut long, ALICE).unwrap();
    let score = || -> u64 {
        let listed = redis.command(&["ZRANGE", &key(), "0", "0", "WITHSCORES"]);
        listed.lines().nth(1).expect("the permit is gone").parse().unwrap()
    };
    let first = score();
    eventually("the query has outlived the timeout", || score() > first + 5);
    assert_refused(ALICE.value(&mut waiting, "SELECT 1"), OVER_QUOTA);

    doomed.kill();
    assert_eq!(taken(&redis), 1);
    eventually("the permit has expired", || ALICE.value(&mut waiting, "SELECT 1").is_ok());
}

#[test]
fn fail_open_holds_both_ways_and_the_limit_returns_with_redis() {
    let (redis, database) = (Redis::start(), database_with_table(ClickHouse::shared()));
    let open = limited(&redis, 1, json!({ "fail_open": true }));
    redis.kill();
    let closed = limited(&redis, 1, json!({ "fail_open": false }));
    let mut running = connect_to(open.address(), &database);
    begin_query(&mut running, ALICE).unwrap();
    assert_eq!(ALICE.value(&mut connect(open.address()), "SELECT 1").unwrap(), "1");
    let mut client = connect(closed.address());
    assert_refused(BOB.value(&mut client, "SELECT 1"), "concurrency limiter unavailable");

    redis.restart();
    eventually("queries run again", || BOB.value(&mut client, "SELECT 1").is_ok());
    eventually("the running query counts", || taken(&redis) == 1);
    assert_refused(ALICE.value(&mut client, "SELECT 1"), OVER_QUOTA);
}

#[test]
fn without_redis_a_gateway_counts_for_itself_and_says_so() {
    let database = database_with_table(ClickHouse::shared());
    let limit = json!({ "concurrency_limit": { "enabled": true, "per_user": 1 } });
    let gateway = guarded(ClickHouse::shared().address()).config(limit).start();
    gateway.wait_log("counts locally");
    let [mut first, mut second]: [Client; 2] = [(); 2].map(|()| connect_to(gateway.address(), &database));
    begin_query(&mut first, ALICE).unwrap();
    assert_refused(begin_query(&mut second, ALICE), "user:1/1");
    end_query(&mut first);
    begin_query(&mut second, ALICE).unwrap();
}

#[test]
fn a_query_that_crosses_nodes_takes_one_permit() {
    let redis = Redis::start();
    for (way, only) in
        [(Way::Go, None), (Way::Gossip, None), (Way::Gossip, Some("a")), (Way::Gossip, Some("b"))]
    {
        let limits = |node: &str| only.is_none_or(|only| only == node);
        let site = Site::start(way, |node| if limits(node) { limit(&redis, 1) } else { json!({}) });
        let [mut first, mut second] = [(); 2].map(|()| connect_to(site.a.address(), &site.on_b));
        begin_query(&mut first, ALICE).unwrap();
        assert_eq!(taken(&redis), 1, "{way:?} {only:?}");
        assert_refused(begin_query(&mut second, ALICE), OVER_QUOTA);
        end_query(&mut first);
        assert_eq!(ALICE.value(&mut second, "SELECT 1").unwrap(), "1");
        eventually("the permit is back", || taken(&redis) == 0);
    }
}
