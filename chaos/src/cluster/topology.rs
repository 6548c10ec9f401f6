//! What docker-compose.yml starts, and on which ports.

use housegate_tests::Login;

/// A container that runs our binary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub name: &'static str,
    pub native_port: u16,
    pub http_port: u16,
    pub admin_port: u16,
}

pub const A1: Node = Node { name: "gw-a1", native_port: 9001, http_port: 8001, admin_port: 9091 };
pub const A2: Node = Node { name: "gw-a2", native_port: 9002, http_port: 8002, admin_port: 9092 };
pub const B1: Node = Node { name: "gw-b1", native_port: 9003, http_port: 8003, admin_port: 9093 };
pub const B2: Node = Node { name: "gw-b2", native_port: 9004, http_port: 8004, admin_port: 9094 };
pub const ROUTER: Node = Node { name: "router", native_port: 9005, http_port: 8005, admin_port: 9095 };
pub const SIDECAR: Node = Node { name: "sidecar", native_port: 9006, http_port: 8006, admin_port: 9096 };

/// Those that gossip.
pub const GATEWAYS: [Node; 5] = [A1, A2, B1, B2, ROUTER];
pub const ENTRIES: [Node; 6] = [A1, A2, B1, B2, ROUTER, SIDECAR];

/// A ClickHouse server.
pub struct Server {
    pub name: &'static str,
    pub http_port: u16,
    pub databases: [&'static str; 2],
}

pub const SERVERS: [Server; 3] = [
    Server { name: "ch-a1", http_port: 8131, databases: [SHOP, ARCHIVE] },
    Server { name: "ch-a2", http_port: 8132, databases: [SHOP, ARCHIVE] },
    Server { name: "ch-b1", http_port: 8133, databases: [WEATHER, ARCHIVE] },
];

pub const SHOP: &str = "shop";
pub const WEATHER: &str = "weather";
pub const ARCHIVE: &str = "archive";
pub const DATABASES: [&str; 3] = [SHOP, WEATHER, ARCHIVE];

pub const REDIS_PORT: u16 = 6390;
pub const GOSSIP_PORT: u16 = 7280;
pub const INTERNAL_PORT: u16 = 9100;

pub const USER: &str = "demo";
/// The value of every secret in a chaos run.
pub const SECRET: &str = "chaos-only-secret";
pub const SECRETS: [(&str, &str); 4] = [
    ("ADMIN_TOKEN", SECRET),
    ("CLICKHOUSE_DEMO_PASSWORD", SECRET),
    ("CLUSTER_SECRET", SECRET),
    ("REDIS_PASSWORD", SECRET),
];

pub fn login(database: &str) -> Login {
    Login::default().user(USER).password(SECRET).database(database)
}

pub fn published_ports() -> impl Iterator<Item = u16> {
    let nodes = ENTRIES.into_iter().flat_map(|node| [node.native_port, node.http_port, node.admin_port]);
    nodes.chain(SERVERS.map(|server| server.http_port)).chain([REDIS_PORT])
}
