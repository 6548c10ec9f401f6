//! Many gossip members in one process, each with its own thread and UDP socket on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use housegate_membership::{
    Advertisement, ClusterKey, DatabaseNames, Gossip, GossipConfig, GossipMetrics, LocalNode, Member,
    Members, NodeState, PlacementView,
};
use housegate_tests::metric_sum;
use nix::time::{ClockId, clock_gettime};
use parking_lot::Mutex;
use prometheus::{Registry, TextEncoder};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{sleep, timeout};

const SEEDS: usize = 3;
const KILLS: usize = 3;
const QUIET_TIME: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(40);
const CONVERGENCE_AIM: Duration = Duration::from_secs(5);
const DETECTION_AIM: Duration = Duration::from_secs(3);

#[derive(Parser)]
#[command(bin_name = "cargo xtask scale", about = "Measures gossip among many members in one process")]
struct Options {
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u16).range(5..=500))]
    members: u16,
    /// In all, shared out evenly
    #[arg(long, default_value_t = 100_000)]
    databases: usize,
    /// The random hex digits after `tenant_` in each name, which nothing can compress
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u8).range(8..=32))]
    digits: u8,
}

struct Node {
    id: String,
    gossip: Gossip,
    advertisement: Advertisement,
    registry: Registry,
}

/// Counts each time that a member takes a running one for dead.
#[derive(Default)]
struct FalseDeaths {
    killed: Mutex<Vec<String>>,
    count: AtomicU64,
}

struct Rig {
    nodes: Vec<Node>,
    seeds: Vec<SocketAddr>,
    false_deaths: Arc<FalseDeaths>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let (members, mut random) = (usize::from(options.members), StdRng::seed_from_u64(1));
    let mut holding = |count: usize| -> DatabaseNames {
        let digits = usize::from(options.digits);
        (0..count)
            .map(|_| format!("tenant_{:0digits$x}", random.random::<u128>() >> (128 - 4 * digits)))
            .collect()
    };
    let holdings: Vec<_> = (0..members).map(|_| holding(options.databases / members)).collect();
    let total: usize = holdings.iter().map(DatabaseNames::len).sum();
    println!("{members} members, {total} databases\n\n| Figure | Measured | Aim |\n|---|---|---|");

    let mut rig = Rig { nodes: Vec::new(), seeds: Vec::new(), false_deaths: Arc::default() };
    let started_at = Instant::now();
    for (number, databases) in holdings.into_iter().enumerate() {
        rig.start(number, databases).await?;
    }
    rig.converge().await?;
    report_time(
        "All start at once, until each knows every database",
        started_at.elapsed(),
        Some(CONVERGENCE_AIM),
    );
    report("Sent by a member until then", format!("{:.0} kB", rig.sent_per_node()? / 1e3));
    rig.verify()?;

    let (sent, cpu, quiet_from) = (rig.sent_per_node()?, cpu_time()?, Instant::now());
    sleep(QUIET_TIME).await;
    let seconds = quiet_from.elapsed().as_secs_f64();
    report("Sent by a member at rest", format!("{:.1} kB/s", (rig.sent_per_node()? - sent) / 1e3 / seconds));
    let share = (cpu_time()? - cpu).as_secs_f64() / seconds / members as f64;
    report("CPU of a member at rest", format!("{:.2}% of a core", 100.0 * share));

    let node = &mut rig.nodes[members / 2];
    node.advertisement.databases = Arc::new(node.advertisement.databases.iter().chain(["new"]).collect());
    let added_at = Instant::now();
    node.gossip.advertise(node.advertisement.clone());
    rig.converge().await?;
    report_time("One more database, until all know it", added_at.elapsed(), None);

    let (databases, joined_at) = (holding(options.databases / members), Instant::now());
    rig.start(members, databases).await?;
    rig.converge().await?;
    report_time("One more member, until it and all others know everything", joined_at.elapsed(), None);
    rig.verify()?;

    let mut slowest = Duration::ZERO;
    for _ in 0..KILLS {
        slowest = slowest.max(rig.kill(random.random_range(0..rig.nodes.len())).await?);
    }
    report_time(
        &format!("A death, until all know it (the slowest of {KILLS})"),
        slowest,
        Some(DETECTION_AIM),
    );
    let false_deaths = rig.false_deaths.count.load(Relaxed);
    println!("| False deaths, over all of this | {false_deaths} | none: {} |", verdict(false_deaths == 0));

    let view = rig.nodes[0].gossip.members().borrow().clone();
    drop(rig);
    let built_at = Instant::now();
    let _view = PlacementView::new(LocalNode::default(), Some(view), None);
    report_time("Building one member's placement view", built_at.elapsed(), None);
    Ok(())
}

impl Rig {
    async fn start(&mut self, number: usize, databases: DatabaseNames) -> Result<()> {
        let (socket, registry) = (UdpSocket::bind("127.0.0.1:0")?, Registry::new());
        let (id, advertise) = (format!("gateway-{number:03}"), socket.local_addr()?);
        let config = GossipConfig {
            node_id: id.clone(),
            socket,
            advertise,
            seeds: self.seeds.iter().map(SocketAddr::to_string).collect(),
            key: ClusterKey::from_secret(&std::process::id().to_le_bytes()),
            metrics: GossipMetrics::new(&registry)?,
        };
        let advertisement = Advertisement {
            indexer_id: number as u64 + 1,
            has_clickhouse: true,
            databases: Arc::new(databases),
            ..Advertisement::default()
        };
        let gossip = Gossip::start(config, advertisement.clone()).await?;
        tokio::spawn(Arc::clone(&self.false_deaths).watch(gossip.members()));
        self.nodes.push(Node { id, gossip, advertisement, registry });
        self.seeds.extend((self.seeds.len() < SEEDS).then_some(advertise));
        Ok(())
    }

    /// Waits until each member has all others as ready, with the right number of databases.
    async fn converge(&self) -> Result<()> {
        let is_whole = |(seen, node): (&Arc<Member>, &Node)| {
            seen.state == NodeState::Ready
                && seen.advertisement.databases.len() == node.advertisement.databases.len()
        };
        self.until_all(|view| {
            view.nodes.len() == self.nodes.len() && view.nodes.iter().zip(&self.nodes).all(is_whole)
        })
        .await
    }

    /// Compares every name, which takes too long to do while the clock runs.
    fn verify(&self) -> Result<()> {
        for witness in &self.nodes {
            let view = witness.gossip.members().borrow().clone();
            let is_exact = view
                .nodes
                .iter()
                .zip(&self.nodes)
                .all(|(seen, node)| seen.advertisement == node.advertisement);
            ensure!(is_exact, "{} has wrong names", witness.id);
        }
        Ok(())
    }

    /// Stops a member without a word, and returns how long it took all others to notice.
    async fn kill(&mut self, position: usize) -> Result<Duration> {
        let Node { id, gossip, .. } = self.nodes.remove(position);
        self.false_deaths.killed.lock().push(id.clone());
        let killed_at = Instant::now();
        drop(gossip);
        self.until_all(|view| dead_in(view).any(|dead| *dead == id)).await?;
        Ok(killed_at.elapsed())
    }

    async fn until_all(&self, holds: impl Fn(&Members) -> bool) -> Result<()> {
        let waiting = async {
            for node in &self.nodes {
                node.gossip.members().wait_for(|view| holds(view)).await?;
            }
            Ok(())
        };
        timeout(PATIENCE, waiting).await.with_context(|| format!("no agreement within {PATIENCE:?}"))?
    }

    /// UDP payload, encryption included.
    fn sent_per_node(&self) -> Result<f64> {
        let mut total = 0.0;
        for node in &self.nodes {
            let page = TextEncoder::new().encode_to_string(&node.registry.gather())?;
            total += metric_sum(&page, r#"housegate_gossip_bytes_total{direction="sent"}"#)
                .context("no such metric")?;
        }
        Ok(total / self.nodes.len() as f64)
    }
}

impl FalseDeaths {
    async fn watch(self: Arc<Self>, mut members: tokio::sync::watch::Receiver<Arc<Members>>) {
        let mut before = Vec::new();
        while members.changed().await.is_ok() {
            let view = members.borrow_and_update().clone();
            let now: Vec<_> = dead_in(&view).filter(|id| !self.killed.lock().contains(id)).cloned().collect();
            self.count.fetch_add(now.iter().filter(|id| !before.contains(*id)).count() as u64, Relaxed);
            before = now;
        }
    }
}

fn dead_in(view: &Members) -> impl Iterator<Item = &String> {
    view.nodes.iter().filter(|node| node.state == NodeState::Dead).map(|node| &node.id)
}

fn cpu_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID)?.into())
}

fn report(figure: &str, measured: String) {
    println!("| {figure} | {measured} | |");
}

fn report_time(figure: &str, time: Duration, aim: Option<Duration>) {
    let aim = aim.map(|aim| format!("{} s: {} ", aim.as_secs(), verdict(time <= aim))).unwrap_or_default();
    println!("| {figure} | {:.2} s | {aim}|", time.as_secs_f64());
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}
