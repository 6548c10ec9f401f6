//! The `limits` section.

use std::collections::BTreeMap;
use std::time::Duration;

use housegate_proto::Secret;
use serde::{Deserialize, Serialize};

use crate::{Network, UserName};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LimitsSettings {
    /// For each user by themselves. Their own entry replaces it key by key.
    pub default: LimitSettings,
    pub users: BTreeMap<UserName, LimitSettings>,
    /// By identity group. Its members are counted together.
    pub groups: BTreeMap<String, LimitSettings>,
    /// Everyone on the cluster group is counted together.
    pub cluster_groups: BTreeMap<String, LimitSettings>,
    /// Whether counted queries run (`true`) or are refused (`false`) while Redis is unreachable.
    pub fail_open: bool,
    /// The Redis that holds the counts. Empty uses `redis_default_addr`. A URL may hold a password.
    pub redis_addr: Secret,
}

impl Default for LimitsSettings {
    fn default() -> Self {
        Self {
            default: LimitSettings::default(),
            users: BTreeMap::new(),
            groups: BTreeMap::new(),
            cluster_groups: BTreeMap::new(),
            fail_open: true,
            redis_addr: Secret::default(),
        }
    }
}

/// One entry. Zero, or an empty list, is no limit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LimitSettings {
    pub max_concurrent_queries: Option<u32>,
    pub requests_per_minute: Option<u32>,
    pub max_execution_time: Option<Duration>,
    pub allowed_networks: Option<Vec<Network>>,
    pub default_settings: Option<BTreeMap<String, String>>,
    pub forced_settings: Option<BTreeMap<String, String>>,
    /// A name may end in `*`.
    pub forbidden_settings: Option<Vec<String>>,
}
