//! Whole gossip nodes over real UDP on loopback. `--nocapture` shows how long things took.

use std::time::{Duration, Instant};

use prometheus::Registry;
use sha2::{Digest, Sha256};
use tokio::time::{sleep, timeout};

use super::link::Rejection;
use super::*;
use crate::{Member, NodeState};

const DEADLINE: Duration = Duration::from_secs(90);

struct Node {
    gossip: Gossip,
    address: SocketAddr,
    metrics: GossipMetrics,
}

fn config(id: &str, listen: &str, seeds: &[SocketAddr]) -> GossipConfig {
    let socket = UdpSocket::bind(listen).unwrap();
    GossipConfig {
        node_id: id.to_owned(),
        advertise: socket.local_addr().unwrap(),
        socket,
        seeds: seeds.iter().map(SocketAddr::to_string).collect(),
        key: ClusterKey::from_secret(b"secret"),
        metrics: GossipMetrics::new(&Registry::new()).unwrap(),
    }
}

/// Names that compress badly, so that they fill whole messages.
fn holding(numbers: std::ops::Range<u32>) -> Advertisement {
    let name = |number: u32| {
        let hash = Sha256::digest(number.to_le_bytes());
        format!("tenant_{:016x}", u64::from_le_bytes(hash[..8].try_into().unwrap()))
    };
    let databases = Arc::new(numbers.map(name).collect());
    Advertisement { indexer_id: 1, has_clickhouse: true, databases, ..Advertisement::default() }
}

fn find<'a>(members: &'a Members, id: &str) -> Option<&'a Arc<Member>> {
    members.nodes.iter().find(|node| node.id == id)
}

impl Node {
    async fn start(id: &str, seeds: &[SocketAddr], advertisement: Advertisement) -> Self {
        Self::with(config(id, "127.0.0.1:0", seeds), advertisement).await
    }

    async fn with(config: GossipConfig, advertisement: Advertisement) -> Self {
        let (address, metrics) = (config.advertise, config.metrics.clone());
        Self { gossip: Gossip::start(config, advertisement).await.unwrap(), address, metrics }
    }

    async fn until(&self, condition: impl Fn(&Members) -> bool) -> Arc<Members> {
        let mut members = self.gossip.members();
        timeout(DEADLINE, members.wait_for(|members| condition(members))).await.unwrap().unwrap().clone()
    }

    async fn sees(&self, id: &str, condition: impl Fn(&Member) -> bool) -> Arc<Member> {
        let members = self.until(|members| find(members, id).is_some_and(|node| condition(node))).await;
        find(&members, id).unwrap().clone()
    }

    async fn sees_in(&self, id: &str, state: NodeState) -> Arc<Member> {
        self.sees(id, |node| node.state == state).await
    }

    /// Blocks the gossip thread, as a stopped or starved process would be.
    async fn stall(&self, duration: Duration) {
        self.gossip.runtime.spawn(async move { thread::sleep(duration) }).await.unwrap();
    }
}

async fn eventually(condition: impl Fn() -> bool) {
    let started_at = Instant::now();
    while !condition() {
        assert!(started_at.elapsed() < DEADLINE);
        sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
async fn a_node_is_ready_then_draining_then_dead_and_keeps_its_databases() {
    let a = Node::start("a", &[], holding(0..1)).await;
    let advertisement = Advertisement {
        internal_host: "b".to_owned(),
        internal_port: 9,
        revision: Some(54_495),
        ..holding(1..3)
    };
    let b = Node::start("b", &[a.address], advertisement.clone()).await;
    a.sees_in("b", NodeState::Ready).await;

    let started_at = Instant::now();
    let c = Node::start("c", &[a.address], Advertisement::default()).await;
    let first_view = c.until(|members| members.joined).await;
    println!("joined in {:?}", started_at.elapsed());
    let summary: Vec<_> = first_view.nodes.iter().map(|node| (node.id.as_str(), node.is_self)).collect();
    assert_eq!(summary, [("a", false), ("b", false), ("c", true)]);
    let ready = c.sees_in("b", NodeState::Ready).await;
    assert_eq!(ready.advertisement, advertisement);

    b.gossip.advertise(Advertisement { draining: true, ..advertisement });
    let draining = c.sees_in("b", NodeState::Draining).await;
    assert!(Arc::ptr_eq(&draining.advertisement.databases, &ready.advertisement.databases));

    let (address, mut watcher) = (b.address, b.gossip.members());
    let killed_at = Instant::now();
    drop(b);
    UdpSocket::bind(address).expect("the port is free at once");
    assert!(watcher.wait_for(|_| false).await.is_err());
    let dead = c.sees_in("b", NodeState::Dead).await;
    println!("dead in {:?}", killed_at.elapsed());
    assert_eq!(dead.advertisement.databases, ready.advertisement.databases);
}

#[tokio::test]
async fn a_node_with_another_secret_neither_joins_nor_is_answered() {
    let a = Node::start("a", &[], holding(0..1)).await;
    let config =
        GossipConfig { key: ClusterKey::from_secret(b"other"), ..config("x", "127.0.0.1:0", &[a.address]) };
    let stranger = Node::with(config, holding(1..2)).await;
    eventually(|| a.metrics.rejected(Rejection::Unauthenticated).get() >= 3).await;
    for node in [&a, &stranger] {
        assert_eq!(node.until(|members| members.joined).await.nodes.len(), 1);
    }
    assert_eq!(stranger.metrics.received_bytes.get(), 0);
}

#[tokio::test]
async fn pauses_on_either_side_change_nothing() {
    let a = Node::start("a", &[], holding(0..1)).await;
    let b = Node::start("b", &[a.address], holding(1..2)).await;
    a.until(|members| members.joined && members.nodes.len() == 2).await;
    b.until(|members| members.joined && members.nodes.len() == 2).await;
    let mut watchers = [a.gossip.members(), b.gossip.members()];
    watchers.iter_mut().for_each(watch::Receiver::mark_unchanged);

    // The caller's thread is busy; then one node is starved; then the whole host is suspended.
    thread::sleep(Duration::from_secs(3));
    b.stall(Duration::from_secs(1)).await;
    tokio::join!(a.stall(Duration::from_secs(3)), b.stall(Duration::from_millis(3_500)));
    b.gossip.advertise(holding(1..2));
    let received = a.metrics.received_bytes.get();
    eventually(|| a.metrics.received_bytes.get() > received + 5_000).await;
    assert!(watchers.iter().all(|watcher| !watcher.has_changed().unwrap()));
}

#[tokio::test]
async fn a_node_that_was_taken_for_dead_comes_back() {
    let a = Node::start("a", &[], holding(0..1)).await;
    let b = Node::start("b", &[a.address], holding(1..2)).await;
    let before = a.sees_in("b", NodeState::Ready).await;
    let (resume, resumed) = std::sync::mpsc::channel::<()>();
    b.gossip.runtime.spawn(async move { resumed.recv_timeout(DEADLINE) });
    a.sees_in("b", NodeState::Dead).await;
    drop(resume);
    assert_eq!(a.sees_in("b", NodeState::Ready).await, before);
}

#[tokio::test]
async fn a_restarted_node_replaces_its_old_generation_with_all_its_databases() {
    let a = Node::start("a", &[], holding(0..1)).await;
    let advertisement = holding(0..10_000);
    let mut b = Node::start("b", &[a.address], advertisement.clone()).await;
    let mut generation = a.sees_in("b", NodeState::Ready).await.generation;
    for _ in 0..6 {
        let address = b.address.to_string();
        drop(b);
        let restarted_at = Instant::now();
        b = Node::with(config("b", &address, &[a.address]), advertisement.clone()).await;
        let members = a
            .until(|members| {
                let node = find(members, "b").unwrap();
                assert_eq!((members.nodes.len(), node.advertisement.databases.len()), (2, 10_000));
                node.generation > generation && node.state == NodeState::Ready
            })
            .await;
        println!("replaced in {:?}", restarted_at.elapsed());
        generation = find(&members, "b").unwrap().generation;
    }
    assert_eq!(b.until(|members| members.joined).await.nodes.len(), 2);
}

#[tokio::test]
async fn many_databases_spread_and_one_more_costs_little() {
    let (before, after) = (holding(0..100_000), holding(0..100_001));
    let a = Node::start("a", &[], before.clone()).await;
    let started_at = Instant::now();
    let b = Node::start("b", &[a.address], holding(0..1)).await;
    assert_eq!(b.sees_in("a", NodeState::Ready).await.advertisement, before);
    println!("100,000 databases spread in {:?}", started_at.elapsed());

    let (added_at, sent) = (Instant::now(), a.metrics.sent_bytes.get());
    a.gossip.advertise(after.clone());
    let grown = b.sees("a", |node| node.advertisement.databases.len() > 100_000).await;
    println!("one more in {:?}", added_at.elapsed());
    assert_eq!(grown.advertisement, after);
    assert!(a.metrics.sent_bytes.get() - sent < sent / 4);
}

#[tokio::test]
async fn a_seed_may_start_late_be_a_name_and_use_ipv6() {
    for (listen, host) in [("127.0.0.1:0", "localhost"), ("[::1]:0", "[::1]"), ("[::]:0", "127.0.0.1")] {
        let mut late = config("late", listen, &[]);
        let mut early = config("early", listen, &[]);
        for config in [&mut late, &mut early] {
            if config.advertise.ip().is_unspecified() {
                config.advertise.set_ip(host.parse().unwrap());
            }
        }
        early.seeds = [&late, &early].map(|config| format!("{host}:{}", config.advertise.port())).into();
        let early = Node::with(early, holding(0..1)).await;
        eventually(|| early.metrics.sent_bytes.get() > 0).await;
        let late = Node::with(late, holding(1..2)).await;
        early.sees_in("late", NodeState::Ready).await;
        late.sees_in("early", NodeState::Ready).await;
    }
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    let start =
        |config| async { Gossip::start(config, Advertisement::default()).await.unwrap_err().to_string() };
    assert!(start(config("", "127.0.0.1:0", &[])).await.contains("node_id"));
    let seeds = vec!["gw-b".to_owned()];
    assert!(start(GossipConfig { seeds, ..config("a", "127.0.0.1:0", &[]) }).await.contains("\"gw-b\""));
}

#[tokio::test]
async fn replayed_datagrams_do_not_revive_a_dead_node() {
    // Node `a` is reachable only through a relay, which records what `b` sends to it.
    let relay = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let relay_address = relay.local_addr().unwrap();
    let a_config = config("a", "127.0.0.1:0", &[]);
    let a_address = a_config.advertise;
    let a = Node::with(GossipConfig { advertise: relay_address, ..a_config }, holding(0..1)).await;
    let b_config = config("b", "127.0.0.1:0", &[relay_address]);
    let b_address = b_config.advertise;
    let b = Node::with(GossipConfig { advertise: relay_address, ..b_config }, holding(1..2)).await;
    let (mut recording, mut buffer) = (Vec::new(), [0; 2_048]);
    while recording.len() < 30 {
        let (length, from) = timeout(DEADLINE, relay.recv_from(&mut buffer)).await.unwrap().unwrap();
        relay
            .send_to(&buffer[..length], if from == a_address { b_address } else { a_address })
            .await
            .unwrap();
        if from == b_address {
            recording.push(buffer[..length].to_vec());
        }
    }
    a.sees_in("b", NodeState::Ready).await;
    drop(b);

    let fresh = Node::start("fresh", &[], holding(2..3)).await;
    let replay = async {
        for datagram in recording.iter().cycle().take(4_000) {
            relay.send_to(datagram, a_address).await.unwrap();
            relay.send_to(datagram, fresh.address).await.unwrap();
            sleep(Duration::from_millis(25)).await;
        }
    };
    tokio::select! {
        () = replay => panic!("the node outlived the replay"),
        _ = a.sees_in("b", NodeState::Dead) => {}
    }
    assert!(a.metrics.rejected(Rejection::Replayed).get() > 0);
    assert_eq!(fresh.until(|members| members.joined).await.nodes.len(), 1);
}

/// `cargo xtask scale` measures a far larger one.
#[tokio::test]
async fn a_larger_cluster_converges_and_notices_a_death() {
    let count: u32 = 10;
    let started_at = Instant::now();
    let mut nodes = vec![Node::start("0", &[], holding(0..1_000)).await];
    for number in 1..count {
        let advertisement = holding(number * 1_000..(number + 1) * 1_000);
        nodes.push(Node::start(&number.to_string(), &[nodes[0].address], advertisement).await);
    }
    let is_whole =
        |node: &&Arc<Member>| node.state == NodeState::Ready && node.advertisement.databases.len() == 1_000;
    for node in &nodes {
        node.until(|members| members.nodes.iter().filter(is_whole).count() == count as usize).await;
    }
    println!("{count} nodes converged in {:?}", started_at.elapsed());

    let killed_at = Instant::now();
    drop(nodes.remove(0));
    for node in &nodes {
        node.sees_in("0", NodeState::Dead).await;
    }
    println!("all saw the death in {:?}", killed_at.elapsed());
}
