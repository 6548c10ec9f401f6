//! What the benchmark can measure.

use clap::ValueEnum;

/// The revision of clickhouse-driver, at which each string has a varint length.
const DRIVER_REVISION: &str = "--revision=54468";
const HTTP: &str = "--http";

pub const SMALL: [&str; 2] = ["--repeat=2000", "SELECT 1"];
/// It names a table, so that there is something to rewrite.
pub const SMALL_IN_SHOP: [&str; 3] = ["--repeat=2000", "--database=shop", "SELECT n FROM t WHERE n = 1"];
const NUMBERS: &str = "SELECT number FROM numbers(268435456)";
const STRINGS: &str = "SELECT concat('user-', toString(number), '@example.com') FROM numbers(20000000)";
const MIXED: &str = "SELECT number, toString(number) FROM numbers(20000000)";
/// Several frames a block, and rows that pack as badly as real ones.
const WIDE: &str =
    "SELECT number, cityHash64(number), toString(intHash32(number)), number % 1000 FROM numbers(10000000)";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// `SELECT 1`, one after another
    Small,
    /// A small query with a cached identity, 20 rules, limits and tenant rewriting
    Policies,
    /// `SELECT 1` through two gateways
    Forwarded,
    /// A column of UInt64
    Numeric,
    /// The same, uploaded
    Insert,
    /// Short strings with varint lengths, as today's drivers get them
    StringVarint,
    /// The same strings with offsets, at the latest revision
    StringOffsets,
    /// Numbers and strings in LZ4 frames
    Lz4,
    /// Wider rows in LZ4 frames, several to a block
    Lz4Wide,
    /// Those rows in ZSTD frames
    Zstd,
    /// `SELECT 1` over HTTP, against HAProxy in HTTP mode
    HttpSmall,
    /// A column of UInt64 over HTTP
    HttpLarge,
    /// Wall time to connect, log in and run one query
    Connect,
    /// Memory and CPU time of idle sessions
    Idle,
    /// The cost of a query with ten times the sessions, databases, rules or SQL
    Growth,
    /// Peak memory while 200 HTTP inserts of 100 MB go to a slow server
    HttpUploads,
    /// Peak memory while a large result goes to a slow reader
    Memory,
    /// CPU time to verify a signed query
    Verify,
    /// CPU time that a cached identity, 20 rules and an access list add to a query
    Route,
    /// CPU time of an MCP `tools/list` and `execute_query`
    Mcp,
}

/// What a proxy's CPU time is divided by.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Query,
    /// A GiB on the wire.
    Gib,
}

/// Which of the gateways, and which of their ports, takes a load.
#[derive(Clone, Copy, PartialEq)]
pub enum Door {
    Native,
    Http,
    Policies,
    Peer,
}

/// A load under which the gateway is compared with HAProxy.
pub struct Workload {
    pub title: &'static str,
    /// The arguments of the load client.
    pub arguments: &'static [&'static str],
    pub unit: Unit,
    pub door: Door,
    /// The gateway's CPU time may be this many times HAProxy's.
    pub target: f64,
}

impl Case {
    pub fn workload(self) -> Option<Workload> {
        let bulk = |title, target, arguments| Workload {
            title,
            arguments,
            unit: Unit::Gib,
            door: Door::Native,
            target,
        };
        let small =
            |title, target, door, arguments| Workload { title, arguments, unit: Unit::Query, door, target };
        Some(match self {
            Self::Small => small("small query", 1.0, Door::Native, &SMALL),
            Self::Policies => small("with policies", 1.3, Door::Policies, &SMALL_IN_SHOP),
            Self::Forwarded => small("forwarded", 2.2, Door::Peer, &SMALL),
            Self::HttpSmall => small("HTTP, small", 1.0, Door::Http, &[HTTP, "--repeat=2000", "SELECT 1"]),
            Self::Numeric => bulk("numeric", 0.7, &[NUMBERS]),
            Self::Insert => bulk(
                "numeric insert",
                0.7,
                &[
                    "--upload-blocks=4096",
                    "--database=shop",
                    "INSERT INTO sink SETTINGS async_insert = 0 VALUES",
                ],
            ),
            Self::StringVarint => bulk("string, varint", 1.0, &[DRIVER_REVISION, STRINGS]),
            Self::StringOffsets => bulk("string, offsets", 1.0, &[STRINGS]),
            Self::Lz4 => bulk("LZ4", 1.0, &["--compress=LZ4", MIXED]),
            Self::Lz4Wide => bulk("LZ4, wide", 1.0, &["--compress=LZ4", WIDE]),
            Self::Zstd => bulk("ZSTD, wide", 1.0, &["--compress=ZSTD", WIDE]),
            Self::HttpLarge => Workload {
                door: Door::Http,
                ..bulk("HTTP, numeric", 1.0, &[HTTP, "SELECT number FROM numbers(67108864)"])
            },
            _ => return None,
        })
    }
}
