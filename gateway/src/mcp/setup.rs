//! What is worked out once from a config, and what is remembered for as long as that is in force.

use std::collections::HashSet;
use std::sync::Arc;

use housegate_policy::{RouterSettings, TAGS_HEADER};
use http::HeaderName;
use parking_lot::Mutex;
use rmcp::model::Tool;

use super::catalog::{Cache, Key, Rule};
use super::query::Caps;
use super::settings::{Access, ClickHouseSettings, McpSettings};
use super::{BuiltIn, Metrics};
use crate::Config;

const MAX_PLAIN_LOGINS: usize = 10_000;

pub(super) struct Setup {
    pub config: Arc<Config>,
    /// The names of the config's cluster groups.
    pub groups: Vec<String>,
    /// No other header of a request goes on, since a proxy before us may have put a token in any.
    pub routed_headers: Vec<HeaderName>,
    pub built_in: Vec<(BuiltIn, Tool)>,
    pub rules: Vec<Rule>,
    pub caps: Caps,
    pub catalogs: Cache,
    pub plain_logins: PlainLogins,
}

impl Setup {
    pub fn new(config: Arc<Config>, metrics: &Metrics) -> Self {
        let settings = &config.mcp;
        let clickhouse = &settings.clickhouse;
        let is_allowed = |access| access == Access::Read || !clickhouse.read_only;
        let is_listed = |tool: BuiltIn| {
            let named = settings.tools.iter().filter(|rule| rule.pattern().is_none());
            settings.tools.is_empty()
                || named.filter_map(|rule| rule.name.as_deref()).any(|it| it == tool.name())
        };
        let built_in = BuiltIn::ALL.into_iter().filter(|tool| is_allowed(tool.access()) && is_listed(*tool));
        let cap = |given: i64, default| {
            usize::try_from(if given == 0 { default } else { given }).unwrap_or(usize::MAX)
        };
        let cache = settings.multicluster.clone().unwrap_or_default();
        Self {
            groups: config.groups().iter().map(|group| group.name().to_owned()).collect(),
            routed_headers: routed_headers(&config.routers),
            built_in: built_in.map(|tool| (tool, tool.describe(settings))).collect(),
            rules: Rule::all_of(settings).filter(|rule| is_allowed(rule.access)).collect(),
            caps: Caps {
                rows: cap(clickhouse.max_result_rows, ClickHouseSettings::DEFAULT_ROWS),
                bytes: cap(clickhouse.max_result_bytes, ClickHouseSettings::DEFAULT_BYTES),
            },
            catalogs: Cache::new(cache.catalog_cache_max, cache.catalog_ttl_fallback, metrics.clone()),
            plain_logins: PlainLogins::default(),
            config,
        }
    }

    pub fn settings(&self) -> &McpSettings {
        &self.config.mcp
    }

    pub fn has_tenants(&self) -> bool {
        !self.config.rewriter.physical_database.is_empty()
    }
}

/// The header of tags, and the extension headers that a router names. Any other would mean something to ClickHouse.
fn routed_headers(routers: &[RouterSettings]) -> Vec<HeaderName> {
    let named = routers.iter().flat_map(|router| {
        let conditions = router.conditions.iter().flatten().map(|condition| &condition.header_name);
        conditions.chain([&router.header_name]).flatten().map(String::as_str)
    });
    let names = named.chain([TAGS_HEADER]).filter_map(|name| name.parse::<HeaderName>().ok());
    names
        .filter(|name| name.as_str().starts_with("x-") && !name.as_str().starts_with("x-clickhouse-"))
        .collect()
}

/// The callers whose login may change no setting. Forgetting one costs it a refused query.
#[derive(Default)]
pub(super) struct PlainLogins(Mutex<HashSet<Key>>);

impl PlainLogins {
    pub fn contains(&self, key: &Key) -> bool {
        self.0.lock().contains(key)
    }

    pub fn add(&self, key: Key) {
        let mut keys = self.0.lock();
        if keys.len() == MAX_PLAIN_LOGINS {
            keys.clear();
        }
        keys.insert(key);
    }
}
