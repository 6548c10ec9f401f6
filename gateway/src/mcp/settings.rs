//! The `mcp` section of the config.

use std::time::Duration;

use housegate_actors::settings::HostPort;
use housegate_policy::{AccessSettings, SecretSource, UserName};
use regex::Regex;
use serde::{Deserialize, Serialize};

/// Stands for the cluster's name in `mcp.clickhouse.host`.
pub(crate) const PLACEHOLDER: &str = "{cluster}";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct McpSettings {
    pub listen: Option<HostPort>,
    /// The scheme and authority by which clients reach `listen`.
    pub public_url: Option<String>,
    /// Names accepted in `Host`, besides IP addresses, `localhost` and the hosts above.
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    pub bearer: BearerMode,
    /// A bearer that is passed on goes as the password of the user that this claim names.
    pub username_claim: Option<String>,
    pub allow_anonymous: bool,
    /// Defaults to the issuer of `auth.oidc`.
    pub authorization_servers: Vec<String>,
    pub scopes: Vec<String>,
    pub max_request_bytes: usize,
    pub max_concurrent_requests: usize,
    pub multicluster: Option<MulticlusterSettings>,
    pub clickhouse: ClickHouseSettings,
    /// Empty stands for every built-in tool.
    pub tools: Vec<ToolRule>,
    /// The ClickHouse settings that a tool call may give.
    pub tool_input_settings: Vec<String>,
    /// These two are known only so that they can be refused by name.
    pub jwe: Option<Switch>,
    pub openapi: Option<Switch>,
}

impl Default for McpSettings {
    fn default() -> Self {
        Self {
            listen: None,
            public_url: None,
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            bearer: BearerMode::default(),
            username_claim: None,
            allow_anonymous: false,
            authorization_servers: Vec::new(),
            scopes: Vec::new(),
            max_request_bytes: 4 << 20,
            max_concurrent_requests: 256,
            multicluster: None,
            clickhouse: ClickHouseSettings::default(),
            tools: Vec::new(),
            tool_input_settings: Vec::new(),
            jwe: None,
            openapi: None,
        }
    }
}

impl McpSettings {
    /// The `multicluster` section, if paths name clusters.
    pub fn routing(&self) -> Option<&MulticlusterSettings> {
        self.multicluster.as_ref().filter(|section| section.enabled)
    }

    /// Whether the template makes a cluster of this name, and the allow-list says so.
    pub fn lists_cluster(&self, name: &String) -> bool {
        self.has_template() && self.routing().is_some_and(|routing| routing.cluster_allowlist.contains(name))
    }

    /// Whether clusters are made from `clickhouse.host`.
    pub fn has_template(&self) -> bool {
        self.clickhouse.host.is_some()
    }
}

/// Who checks a bearer token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum BearerMode {
    /// `auth.oidc` does, and the token goes no further.
    #[default]
    Verify,
    /// ClickHouse does.
    Passthrough,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Switch {
    pub enabled: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MulticlusterSettings {
    pub enabled: bool,
    pub mount_prefix: String,
    pub path_regex: Pattern,
    pub cluster_name_regex: Pattern,
    /// Empty admits every name.
    pub cluster_allowlist: Vec<String>,
    pub catalog_cache_max: usize,
    pub catalog_ttl_fallback: Duration,
    /// How many pools made from the template may exist at once.
    pub max_pools: usize,
    pub pool_idle_timeout: Duration,
}

impl Default for MulticlusterSettings {
    fn default() -> Self {
        let pattern = |text: &str| Pattern::try_from(text.to_owned()).expect("the defaults compile");
        Self {
            enabled: true,
            mount_prefix: "/mcp/".to_owned(),
            path_regex: pattern("^/mcp/(?P<cluster>[^/]+)/?$"),
            cluster_name_regex: pattern("^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$"),
            cluster_allowlist: Vec::new(),
            catalog_cache_max: 10_000,
            catalog_ttl_fallback: Duration::from_secs(15 * 60),
            max_pools: 100,
            pool_idle_timeout: Duration::from_secs(10 * 60),
        }
    }
}

impl MulticlusterSettings {
    /// What a path gives as the name of a cluster.
    pub fn name_in<'a>(&self, path: &'a str) -> Option<&'a str> {
        let captures = self.path_regex.0.captures(path).filter(|_| path.starts_with(&self.mount_prefix))?;
        Some(captures.name("cluster")?.as_str())
    }

    pub fn admits(&self, name: &str) -> bool {
        self.cluster_name_regex.0.is_match(name)
            && (self.cluster_allowlist.is_empty()
                || self.cluster_allowlist.iter().any(|listed| listed == name))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ClickHouseSettings {
    /// The server of a cluster that is no cluster group.
    pub host: Option<String>,
    /// Defaults to ClickHouse's port for the protocol.
    pub port: Option<u16>,
    pub protocol: Scheme,
    /// Who may use the clusters that are made from `host`.
    pub allow_users: Option<Vec<UserName>>,
    pub allow_groups: Option<Vec<String>>,
    /// The login of callers that bring none for ClickHouse.
    pub username: String,
    pub password: SecretSource,
    pub database: Option<String>,
    pub read_only: bool,
    /// For these two, 0 is the default and a negative number is no cap.
    pub max_result_rows: i64,
    pub max_result_bytes: i64,
    /// Zero is no limit.
    pub max_execution_time: Duration,
    /// Short ways to write a rule of `tools`, which match a name without its database.
    pub view_regexp: Option<Pattern>,
    pub table_regexp: Option<Pattern>,
}

impl ClickHouseSettings {
    pub const DEFAULT_ROWS: i64 = 500;
    pub const DEFAULT_BYTES: i64 = 50_000;

    pub fn access(&self) -> AccessSettings {
        AccessSettings { allow_users: self.allow_users.clone(), allow_groups: self.allow_groups.clone() }
    }
}

impl Default for ClickHouseSettings {
    fn default() -> Self {
        Self {
            host: None,
            port: None,
            protocol: Scheme::default(),
            allow_users: None,
            allow_groups: None,
            username: String::new(),
            password: SecretSource::default(),
            database: None,
            read_only: false,
            max_result_rows: Self::DEFAULT_ROWS,
            max_result_bytes: Self::DEFAULT_BYTES,
            max_execution_time: Duration::from_secs(600),
            view_regexp: None,
            table_regexp: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Scheme {
    #[default]
    Http,
    Https,
}

/// Selects a built-in tool by its name, or makes tools of the views or tables that match.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ToolRule {
    #[serde(rename = "type")]
    pub access: Access,
    #[serde(default)]
    pub name: Option<String>,
    #[serde(default)]
    pub view_regexp: Option<Pattern>,
    #[serde(default)]
    pub table_regexp: Option<Pattern>,
    #[serde(default)]
    pub prefix: String,
    #[serde(default)]
    pub mode: Option<WriteMode>,
}

impl ToolRule {
    pub fn pattern(&self) -> Option<&Pattern> {
        self.view_regexp.as_ref().or(self.table_regexp.as_ref())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Access {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum WriteMode {
    Insert,
}

/// A regular expression, compiled as the config is read.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Pattern(pub Regex);

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Regex::new(&text).map(Self).map_err(|error| {
            // The lines before the last draw the place of the mistake.
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("not a regular expression: {cause}")
        })
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.0.as_str().to_owned()
    }
}
