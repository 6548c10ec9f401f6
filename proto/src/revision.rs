//! Protocol revisions, and the ones at which a layout changes.

use std::fmt;

/// A revision of the native protocol. Both ends of a connection use the lower of their two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Revision(pub u64);

impl Revision {
    /// The oldest revision whose layout this crate knows.
    pub const OLDEST: Self = Self(54400);
    /// The newest revision whose layout this crate knows.
    pub const LATEST: Self = Self::INSERT_RETURNING;

    pub const VERSION_PATCH: Self = Self(54401);
    pub const LOW_CARDINALITY: Self = Self(54405);
    pub const SERVER_LOGS: Self = Self(54406);
    pub const TABLE_COLUMNS: Self = Self(54410);
    pub const WRITTEN_IN_PROGRESS: Self = Self(54420);
    pub const SETTINGS_AS_STRINGS: Self = Self(54429);
    pub const INTERSERVER_SECRET: Self = Self(54441);
    pub const OPENTELEMETRY: Self = Self(54442);
    pub const FORWARDED_FOR: Self = Self(54443);
    pub const REFERER: Self = Self(54447);
    pub const DISTRIBUTED_DEPTH: Self = Self(54448);
    pub const QUERY_START_TIME: Self = Self(54449);
    pub const PROFILE_EVENTS: Self = Self(54451);
    pub const PARALLEL_REPLICAS: Self = Self(54453);
    pub const CUSTOM_SERIALIZATION: Self = Self(54454);
    pub const ADDENDUM: Self = Self(54458);
    pub const PARAMETERS: Self = Self(54459);
    pub const ELAPSED_IN_PROGRESS: Self = Self(54460);
    pub const PASSWORD_RULES: Self = Self(54461);
    pub const NONCE: Self = Self(54462);
    pub const TOTAL_BYTES_IN_PROGRESS: Self = Self(54463);
    pub const TIMEZONE_UPDATES: Self = Self(54464);
    pub const SPARSE_COLUMNS: Self = Self(54465);
    pub const TABLE_READ_ONLY: Self = Self(54467);
    pub const ROWS_BEFORE_AGGREGATION: Self = Self(54469);
    pub const CHUNKED_PACKETS: Self = Self(54470);
    pub const PARALLEL_REPLICAS_VERSION: Self = Self(54471);
    pub const EXTERNAL_ROLES: Self = Self(54472);
    pub const DYNAMIC_AND_JSON_V2: Self = Self(54473);
    pub const SERVER_SETTINGS: Self = Self(54474);
    pub const SCRIPT_POSITION: Self = Self(54475);
    pub const INTERSERVER_JWT: Self = Self(54476);
    pub const QUERY_PLAN: Self = Self(54477);
    pub const DETACHED_COLUMNS: Self = Self(54478);
    pub const CLUSTER_FUNCTION_VERSION: Self = Self(54479);
    pub const OUT_OF_ORDER_BUCKETS: Self = Self(54480);
    /// From here Log, ProfileEvents and TableColumns follow the query's compression flag.
    pub const COMPRESSED_LOGS: Self = Self(54481);
    pub const REPLICATED_COLUMNS: Self = Self(54482);
    pub const SPARSE_NULLABLE: Self = Self(54483);
    pub const CLIENT_AGENT: Self = Self(54485);
    pub const INTERNAL_QUERY_FLAG: Self = Self(54486);
    pub const CURRENT_ROLES: Self = Self(54488);
    pub const HTTP_HANDLER: Self = Self(54490);
    /// From here a String column is offsets and then bytes. Nothing on the wire marks the change.
    pub const STRING_OFFSETS: Self = Self(54492);
    /// From here results may arrive while the client still uploads.
    pub const INSERT_RETURNING: Self = Self(54495);
}

impl fmt::Display for Revision {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
