//! The `routers` list as it is written.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Tags, UserName};

/// One router. Which of the keys it takes depends on its type.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouterSettings {
    #[serde(rename = "type")]
    pub kind: RouterKind,

    pub native: Option<String>,
    #[serde(alias = "clickhouseHttp")]
    pub clickhouse_http: Option<String>,
    pub mcp: Option<String>,
    /// The protocols of other engines are known only to be refused by name.
    #[serde(alias = "trinoHttp")]
    pub trino_http: Option<String>,
    #[serde(alias = "postgresWire")]
    pub postgres_wire: Option<String>,
    #[serde(alias = "mysqlWire")]
    pub mysql_wire: Option<String>,
    #[serde(alias = "flightSql")]
    pub flight_sql: Option<String>,
    #[serde(alias = "snowflakeHttp")]
    pub snowflake_http: Option<String>,
    #[serde(alias = "snowflakeSqlApi")]
    pub snowflake_sql_api: Option<String>,

    #[serde(alias = "headerName")]
    pub header_name: Option<String>,
    #[serde(alias = "headerValueToGroup")]
    pub header_value_to_group: Option<BTreeMap<String, String>>,

    pub rules: Option<Vec<RuleSettings>>,

    pub combine: Option<Combine>,
    pub conditions: Option<Vec<ConditionSettings>>,
    #[serde(alias = "targetGroup")]
    pub target_group: Option<String>,

    #[serde(alias = "userToGroup")]
    pub user_to_group: Option<BTreeMap<UserName, String>>,

    pub script: Option<String>,
    #[serde(alias = "scriptFile")]
    pub script_file: Option<PathBuf>,
    pub interpreter: Option<PathBuf>,
    pub timeout: Option<Duration>,
    pub workers: Option<usize>,
    pub max_queued: Option<usize>,
    pub on_error: Option<OnError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RouterKind {
    #[serde(alias = "protocol_based")]
    ProtocolBased,
    Header,
    #[serde(alias = "query_regex")]
    QueryRegex,
    Tags,
    Compound,
    #[serde(alias = "user_group")]
    UserGroup,
    #[serde(alias = "python_script")]
    PythonScript,
}

impl RouterKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::ProtocolBased => "protocolBased",
            Self::Header => "header",
            Self::QueryRegex => "queryRegex",
            Self::Tags => "tags",
            Self::Compound => "compound",
            Self::UserGroup => "userGroup",
            Self::PythonScript => "pythonScript",
        }
    }
}

/// One rule of a `queryRegex` or a `tags` router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleSettings {
    pub regex: Option<String>,
    pub tags: Option<Tags>,
    pub action: Option<Action>,
    #[serde(alias = "targetGroup")]
    pub target_group: Option<String>,
    /// What a denied client is told.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Route,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Combine {
    All,
    Any,
}

/// What becomes of a query when its script gives no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OnError {
    Skip,
    Deny,
}

/// One condition of a `compound` router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConditionSettings {
    #[serde(rename = "type")]
    pub kind: ConditionKind,
    pub protocol: Option<String>,
    #[serde(alias = "headerName")]
    pub header_name: Option<String>,
    #[serde(alias = "headerValue")]
    pub header_value: Option<String>,
    pub username: Option<UserName>,
    pub group: Option<String>,
    pub tag: Option<String>,
    pub regex: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ConditionKind {
    Protocol,
    Header,
    User,
    /// An identity group.
    Group,
    #[serde(alias = "client_tag")]
    ClientTag,
    #[serde(alias = "query_regex")]
    QueryRegex,
}
