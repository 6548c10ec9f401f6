//! The concurrency limiter, alone and against a real Redis.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::FutureExt;
use futures_util::future::join_all;
use housegate_policy::{ConcurrencySettings, Limiter, LimiterMetrics};
use housegate_tests::{Redis, Signal, eventually};
use prometheus::Registry;

use crate::{ALICE, BOB, Background, client_of, metric};

fn per_user(per_user: u32) -> ConcurrencySettings {
    ConcurrencySettings { enabled: true, per_user, fail_open: false, ..ConcurrencySettings::default() }
}

/// One gateway's limiter.
struct Node {
    limiter: Limiter,
    registry: Registry,
}

impl Node {
    fn new(settings: &ConcurrencySettings, redis: Option<&Redis>) -> Self {
        let registry = Registry::new();
        Self {
            limiter: Limiter::new(settings, redis.map(client_of), LimiterMetrics::new(&registry)),
            registry,
        }
    }

    fn run(&self) -> Background {
        let limiter = self.limiter.clone();
        Background::spawn(async move { limiter.run().await })
    }

    fn wait_for_redis(&self) {
        eventually("Redis is reached", || {
            metric(&self.registry, "housegate_concurrency_redis_up", None) == 1
        });
    }

    async fn refusal(&self) -> String {
        self.limiter.acquire(ALICE).await.unwrap_err().message
    }
}

fn key() -> String {
    format!("housegate:concurrency:user:{ALICE}")
}

fn taken(redis: &Redis) -> u32 {
    redis.command(&["ZCARD", &key()]).parse().unwrap()
}

/// The member and the score of the oldest permit.
fn oldest(redis: &Redis) -> (String, u64) {
    let reply = redis.command(&["ZRANGE", &key(), "0", "0", "WITHSCORES"]);
    let (member, score) = reply.split_once('\n').expect("a permit");
    (member.to_owned(), score.parse().unwrap())
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

#[tokio::test]
async fn without_redis_it_counts_locally_across_reloads() {
    let node = Node::new(&per_user(2), None);
    let first = node.limiter.acquire(ALICE).await.unwrap();
    let second = node.limiter.acquire(ALICE).await.unwrap();
    let _other = node.limiter.acquire(BOB).await.unwrap();
    let message = node.refusal().await;
    assert!(message.starts_with("concurrency quota exceeded") && message.ends_with("user:2/2"), "{message}");

    node.limiter.reconfigure(&per_user(1));
    first.release().await;
    assert!(node.refusal().await.ends_with("user:1/1"));
    std::thread::spawn(move || drop(second)).join().unwrap();
    let _third = node.limiter.acquire(ALICE).await.unwrap();

    node.limiter.reconfigure(&per_user(0));
    let _unlimited = node.limiter.acquire(ALICE).await.unwrap();
    assert_eq!(metric(&node.registry, "housegate_concurrency_permits", None), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_share_one_quota() {
    let redis = Redis::start();
    let nodes = [(); 3].map(|()| Node::new(&per_user(5), Some(&redis)));
    let requests = nodes.iter().cycle().take(20).map(|node| {
        let limiter = node.limiter.clone();
        tokio::spawn(async move { limiter.acquire(ALICE).await })
    });
    let permits: Vec<_> = join_all(requests).await.into_iter().flatten().flatten().collect();
    assert_eq!((permits.len(), taken(&redis)), (5, 5));
    for permit in permits {
        tokio::spawn(permit.release()).await.unwrap();
    }
    assert_eq!(taken(&redis), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_is_never_refused_by_its_own_last_permit() {
    let redis = Redis::start();
    let nodes = [(); 2].map(|()| Node::new(&per_user(1), Some(&redis)));
    let _loops = nodes.each_ref().map(Node::run);
    for node in nodes.iter().cycle().take(200) {
        let permit = node.limiter.acquire(ALICE).await.unwrap();
        // This starts a renewal, which races with the release.
        node.limiter.reconfigure(&per_user(1));
        permit.release().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn permits_are_shared_with_go_nodes() {
    let redis = Redis::start();
    let node = Node::new(&per_user(2), Some(&redis));
    let before = now();
    redis.command(&[
        "ZADD",
        &key(),
        &(before + 100).to_string(),
        "1:2:3",
        &(before - 60).to_string(),
        "stale",
    ]);
    let _permit = node.limiter.acquire(ALICE).await.unwrap();
    assert!(node.refusal().await.ends_with("user:2/2"));

    let (member, score) = oldest(&redis);
    let parts: Vec<u128> = member.split(':').map(|part| part.parse().unwrap()).collect();
    assert!(matches!(parts[..], [_, pid, _] if pid == std::process::id().into()), "{member}");
    assert!((before..=now()).contains(&score));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_query_keeps_its_permit_until_its_gateway_dies() {
    let redis = Redis::start();
    let settings = ConcurrencySettings { timeout: Duration::from_secs(4), ..per_user(1) };
    let (holder, other) = (Node::new(&settings, Some(&redis)), Node::new(&settings, Some(&redis)));
    let renewing = holder.run();
    let _permit = holder.limiter.acquire(ALICE).await.unwrap();
    let (_, granted_at) = oldest(&redis);
    eventually("the permit outlives the timeout", || oldest(&redis).1 > granted_at + 4);
    assert!(other.refusal().await.ends_with("user:1/1"));

    drop(renewing);
    eventually("the permit is stale", || now() >= oldest(&redis).1 + 4);
    assert!(other.limiter.acquire(ALICE).await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn dropped_permits_are_released_by_the_loop_a_flush_or_the_next_request() {
    let redis = Redis::start();
    let node = Node::new(&per_user(1), Some(&redis));
    drop(node.limiter.acquire(ALICE).await.unwrap());
    drop(node.limiter.acquire(ALICE).await.unwrap());
    assert_eq!(taken(&redis), 1);
    node.limiter.flush().await;
    assert_eq!(taken(&redis), 0);

    drop(node.run());
    let _restarted = node.run();
    let permit = node.limiter.acquire(ALICE).await.unwrap();
    std::thread::spawn(move || drop(permit)).join().unwrap();
    eventually("the loop releases it", || taken(&redis) == 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_request_leaks_nothing() {
    let redis = Redis::start();
    let node = Node::new(&per_user(1), Some(&redis));
    node.limiter.acquire(ALICE).await.unwrap().release().await;
    redis.signal(Signal::STOP);
    let mut request = Box::pin(node.limiter.acquire(ALICE));
    assert!(request.as_mut().now_or_never().is_none());
    redis.signal(Signal::CONT);
    eventually("Redis grants the request", || taken(&redis) == 1);
    drop(request);
    node.limiter.flush().await;
    assert_eq!(taken(&redis), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_fails_open_or_closed_and_running_queries_count_again_after_it() {
    let redis = Redis::start();
    let open = Node::new(&ConcurrencySettings { fail_open: true, ..per_user(1) }, Some(&redis));
    let closed = Node::new(&per_user(1), Some(&redis));
    let _loops = [open.run(), closed.run()];
    let before_outage = closed.limiter.acquire(ALICE).await.unwrap();

    redis.kill();
    let during_outage = open.limiter.acquire(ALICE).await.unwrap();
    assert_eq!(metric(&open.registry, "housegate_concurrency_requests_total", Some("failed_open")), 1);
    assert!(closed.refusal().await.starts_with("concurrency limiter unavailable"));

    redis.restart();
    eventually("both permits are back", || taken(&redis) == 2);
    assert!(closed.refusal().await.ends_with("user:2/1"));
    before_outage.release().await;
    during_outage.release().await;
    assert_eq!(taken(&redis), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_first_call_waits_for_a_silent_redis() {
    let redis = Redis::start();
    let node = Node::new(&per_user(2), Some(&redis));
    let _loop = node.run();
    let permit = node.limiter.acquire(ALICE).await.unwrap();

    redis.signal(Signal::STOP);
    assert!(node.refusal().await.contains("no answer"));
    assert!(node.limiter.acquire(ALICE).now_or_never().expect("no wait").is_err());
    permit.release().now_or_never().expect("no wait");
    node.limiter.flush().now_or_never().expect("no wait");

    redis.signal(Signal::CONT);
    node.wait_for_redis();
    eventually("the release and the unanswered request are undone", || taken(&redis) == 0);
    assert!(node.limiter.acquire(ALICE).await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_that_redis_closed_costs_no_query() {
    let redis = Redis::start();
    let node = Node::new(&per_user(1), Some(&redis));
    node.limiter.acquire(ALICE).await.unwrap().release().await;
    redis.restart();
    assert!(node.limiter.acquire(ALICE).await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_about_one_key_is_no_outage() {
    let redis = Redis::start();
    redis.command(&["SET", &key(), "not a sorted set"]);
    let node = Node::new(&per_user(1), Some(&redis));
    assert!(node.refusal().await.contains("WRONGTYPE"));
    assert!(node.limiter.acquire(BOB).await.is_ok());
}
