//! The `http` section.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{HostPort, Network};

/// The port that speaks ClickHouse's HTTP interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    /// Without it there is no such port.
    pub listen: Option<HostPort>,
    /// Every path begins with this, as in `/clickhouse`.
    pub path_prefix: String,
    /// Whose `X-Forwarded-For` is believed.
    pub trusted_networks: Vec<Network>,
    /// The origins that browsers may call from, or `*`. Without a list, ClickHouse's own CORS headers pass,
    /// but a sidecar admits none.
    pub allowed_origins: Option<Vec<String>>,
    /// The public names that `Host` may hold, or `*`. Without a list any passes, but a sidecar admits none.
    pub allowed_hosts: Option<Vec<String>>,
    /// How long a connection may wait for its next request.
    pub keep_alive_timeout: Duration,
    /// The SQL that is read from one body, after unpacking. An INSERT's rows do not count.
    pub max_statement_bytes: usize,
    /// A multipart form, where a policy must see all of it.
    pub max_form_bytes: usize,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: None,
            path_prefix: String::new(),
            trusted_networks: Vec::new(),
            allowed_origins: None,
            allowed_hosts: None,
            keep_alive_timeout: Duration::from_secs(30),
            max_statement_bytes: 16 << 20,
            max_form_bytes: 64 << 20,
        }
    }
}
