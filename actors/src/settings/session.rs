//! What a client session may cost, and what is logged of it.

use std::time::Duration;

/// Limits and timeouts of sessions. Each field is the top-level config key of the same name.
#[derive(Clone, Debug, PartialEq)]
pub struct SessionSettings {
    /// Bounds connecting and logging in to a peer, and to ClickHouse unless `pool.dial_timeout` is set.
    pub dial_timeout: Duration,
    /// Bounds a client's way from connecting to the end of its Hello.
    pub handshake_timeout: Duration,
    /// Closes a session that runs no query and sends nothing. Zero turns it off.
    pub idle_timeout: Duration,
    /// Ends a query whose client takes none of a waiting result, or stops within an upload. Zero turns it off.
    pub stalled_client_timeout: Duration,
    /// Closes a session of this age once it is between queries. Zero turns it off.
    pub max_connection_lifetime: Duration,
    /// Open sessions on all ports together.
    pub max_connections: usize,
    /// One Query packet, inline INSERT data included.
    pub max_query_packet_bytes: usize,
    /// The highest protocol revision offered to clients.
    pub max_revision: u64,
    /// The relay buffer of each direction of a running query.
    pub streaming_buf_size: usize,
    pub validate_checksum: bool,
}

impl Default for SessionSettings {
    fn default() -> Self {
        Self {
            dial_timeout: Duration::from_secs(5),
            handshake_timeout: Duration::from_secs(3),
            idle_timeout: Duration::from_secs(300),
            stalled_client_timeout: Duration::from_secs(1800),
            max_connection_lifetime: Duration::from_secs(24 * 3600),
            max_connections: 100_000,
            max_query_packet_bytes: 256 << 20,
            max_revision: 54495,
            streaming_buf_size: 128 << 10,
            validate_checksum: false,
        }
    }
}

/// The keys of the `logging` section that say what is logged of queries.
#[derive(Clone, Debug, PartialEq)]
pub struct QueryLogSettings {
    pub queries: bool,
    pub data: bool,
    pub max_query_bytes: usize,
    pub max_data_bytes: usize,
}

impl Default for QueryLogSettings {
    fn default() -> Self {
        Self { queries: true, data: false, max_query_bytes: 300, max_data_bytes: 200 }
    }
}
