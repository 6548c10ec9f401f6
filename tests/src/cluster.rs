//! Three gateways that know each other through gossip alone.

use std::net::SocketAddr;
use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::gateway::merge;
use crate::{ClickHouse, Gateway, eventually, free_address};

/// The `membership.secret` of every cluster here. Clusters stay apart by their seeds.
pub const CLUSTER_SECRET: &str = "the-gossip-secret-of-the-tests-0123456789";

/// Nodes `a` and `b` (indexers 1 and 2) each stand before a ClickHouse of the same name and advertise
/// what it holds. Node `c` (indexer 3) is router-only.
pub struct Cluster {
    pub a: Gateway,
    pub b: Gateway,
    pub c: Gateway,
    pub clickhouse_a: ClickHouse,
    pub clickhouse_b: ClickHouse,
    gossip: [SocketAddr; 3],
}

impl Cluster {
    pub fn start() -> Self {
        Self::start_with(|_| json!({}))
    }

    /// A cluster for tests that stop nothing and count nothing that others do.
    pub fn shared() -> &'static Self {
        static CLUSTER: LazyLock<Cluster> = LazyLock::new(Cluster::start);
        CLUSTER.gateways().into_iter().for_each(|gateway| gateway.show_log_on_panic());
        &CLUSTER
    }

    /// Merges what `changes` returns for a node's name over that node's config.
    pub fn start_with(changes: impl Fn(&str) -> Value) -> Self {
        Self::start_before(ClickHouse::start("a"), ClickHouse::start("b"), changes)
    }

    /// Like [`Self::start_with`], before servers that the caller has set up.
    pub fn start_before(
        clickhouse_a: ClickHouse,
        clickhouse_b: ClickHouse,
        changes: impl Fn(&str) -> Value,
    ) -> Self {
        let gossip = [(); 3].map(|()| free_address());
        let spawn = |name: &str, index: usize, upstream: Option<&ClickHouse>| {
            let seeds: Vec<_> = gossip.into_iter().filter(|seed| *seed != gossip[index]).collect();
            let mut config = node_config(name, index as u64 + 1, gossip[index], &seeds);
            merge(&mut config, json!({ "http": { "listen": free_address() } }));
            let node = match upstream {
                Some(server) => Gateway::builder()
                    .both_doors(server)
                    .config(json!({ "membership": { "databases": "auto" } })),
                None => Gateway::builder(),
            };
            node.config(config).config(changes(name)).spawn()
        };
        let a = spawn("a", 0, Some(&clickhouse_a));
        let b = spawn("b", 1, Some(&clickhouse_b));
        let c = spawn("c", 2, None);
        let cluster = Self { a, b, c, clickhouse_a, clickhouse_b, gossip };
        cluster.wait_formed();
        cluster
    }

    pub fn gateways(&self) -> [&Gateway; 3] {
        [&self.a, &self.b, &self.c]
    }

    /// The gossip addresses of `a`, `b` and `c`, as seeds for a further node.
    pub fn seeds(&self) -> [SocketAddr; 3] {
        self.gossip
    }

    /// Waits until every node is ready and knows that the others are.
    pub fn wait_formed(&self) {
        for gateway in self.gateways() {
            gateway.wait_ready();
            for name in ["a", "b", "c"] {
                gateway.wait_node(name, "ready");
            }
        }
    }

    /// Creates a database with a unique name on one of our servers, and waits until all nodes know of it.
    pub fn create_database(&self, server: &ClickHouse, prefix: &str) -> String {
        let name = server.create_database(prefix);
        for gateway in self.gateways() {
            gateway.wait_database(&name);
        }
        name
    }
}

/// The config of a router-only node that gossips at `listen`.
pub fn node_config(name: &str, indexer_id: u64, listen: SocketAddr, seeds: &[SocketAddr]) -> Value {
    json!({
        "indexer_id": indexer_id,
        "membership": { "node_id": name, "listen": listen, "seeds": seeds, "secret": CLUSTER_SECRET },
    })
}

/// What one gateway knows of its cluster.
impl Gateway {
    /// The entry of `/admin/cluster` for the node `name`.
    pub fn node(&self, name: &str) -> Option<Value> {
        self.nodes().into_iter().find(|node| node["id"] == name)
    }

    /// Waits until the node `name` is `ready`, `draining` or `dead` here.
    #[track_caller]
    pub fn wait_node(&self, name: &str, state: &str) {
        eventually(&format!("{} sees node {name} {state}", self.address()), || {
            self.node(name).is_some_and(|node| node["state"] == state)
        });
    }

    /// Whether some node advertises `database`.
    pub fn knows_database(&self, database: &str) -> bool {
        let holds =
            |node: &Value| node["databases"].as_array().is_some_and(|all| all.contains(&json!(database)));
        self.nodes().iter().any(holds)
    }

    #[track_caller]
    pub fn wait_database(&self, database: &str) {
        eventually(&format!("{} knows of {database}", self.address()), || self.knows_database(database));
    }
}
