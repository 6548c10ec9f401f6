//! What the benchmark can measure.

use clap::ValueEnum;

/// The revision of clickhouse-driver, at which each string has a varint length.
const DRIVER_REVISION: &str = "--revision=54468";
pub const HTTP: &str = "--http";

const STRINGS: &str = "SELECT concat('user-', toString(number), '@example.com') FROM numbers(20000000)";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// `SELECT 1`, one after another
    Small,
    /// A column of UInt64
    Numeric,
    /// Short strings with varint lengths, as today's drivers get them
    StringVarint,
    /// The same strings with offsets, at the latest revision
    StringOffsets,
    /// Numbers and strings in LZ4 frames
    Lz4,
    /// `SELECT 1` over HTTP, against HAProxy in HTTP mode
    HttpSmall,
    /// A column of UInt64 over HTTP
    HttpLarge,
    /// Peak memory while 200 HTTP inserts of 100 MB go to a slow server
    HttpUploads,
    /// Peak memory while a large result goes to a slow reader
    Memory,
    /// CPU time to verify a signed query
    Verify,
    /// CPU time of an MCP `tools/list` and `execute_query`
    Mcp,
}

/// What a proxy's CPU time is divided by.
#[derive(Clone, Copy)]
pub enum Unit {
    Query,
    /// A GiB on the wire.
    Gib,
}

/// A load under which the two proxies are compared.
pub struct Workload {
    pub title: &'static str,
    /// The arguments of the load client.
    pub arguments: &'static [&'static str],
    pub unit: Unit,
    pub has_target: bool,
}

impl Case {
    pub fn workload(self) -> Option<Workload> {
        let bulk = |title, arguments| Workload { title, arguments, unit: Unit::Gib, has_target: true };
        match self {
            Self::Small => {
                Some(Workload { unit: Unit::Query, ..bulk("small query", &["--repeat=2000", "SELECT 1"]) })
            }
            Self::Numeric => Some(bulk("numeric", &["SELECT number FROM numbers(268435456)"])),
            Self::StringVarint => Some(bulk("string, revision 54468", &[DRIVER_REVISION, STRINGS])),
            Self::StringOffsets => Some(bulk("string, latest revision", &[STRINGS])),
            Self::Lz4 => {
                let arguments = &["--lz4", "SELECT number, toString(number) FROM numbers(20000000)"];
                Some(Workload { has_target: false, ..bulk("LZ4", arguments) })
            }
            Self::HttpSmall => Some(Workload {
                unit: Unit::Query,
                ..bulk("HTTP, small query", &[HTTP, "--repeat=2000", "SELECT 1"])
            }),
            Self::HttpLarge => Some(bulk("HTTP, numeric", &[HTTP, "SELECT number FROM numbers(134217728)"])),
            Self::HttpUploads | Self::Memory | Self::Verify | Self::Mcp => None,
        }
    }
}
