//! The tools that need no rule, and how each describes itself.

use rmcp::model::{JsonObject, Tool};
use serde_json::{Map, Value, json};

use super::arguments::{Arguments, object_schema};
use super::{Outcome, annotations, browse, sql};
use crate::mcp::Agent;
use crate::mcp::settings::{Access, McpSettings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BuiltIn {
    ExecuteQuery,
    WriteQuery,
    ListClusters,
    ListDatabases,
    ListTables,
    DescribeTable,
}

impl BuiltIn {
    pub const ALL: [Self; 6] = [
        Self::ExecuteQuery,
        Self::WriteQuery,
        Self::ListClusters,
        Self::ListDatabases,
        Self::ListTables,
        Self::DescribeTable,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::ExecuteQuery => "execute_query",
            Self::WriteQuery => "write_query",
            Self::ListClusters => "list_clusters",
            Self::ListDatabases => "list_databases",
            Self::ListTables => "list_tables",
            Self::DescribeTable => "describe_table",
        }
    }

    pub fn access(self) -> Access {
        if self == Self::WriteQuery { Access::Write } else { Access::Read }
    }

    pub(in crate::mcp) fn describe(self, settings: &McpSettings) -> Tool {
        let text = |description: &str| json!({ "type": "string", "description": description });
        let (title, description, mut properties, required): (_, _, _, &[&str]) = match self {
            Self::ExecuteQuery => (
                "Execute SQL Query",
                "Runs one read-only ClickHouse statement, such as SELECT, SHOW, DESCRIBE or EXPLAIN. A large \
                 result is cut, and then has `truncated`.",
                json!({ "query": text("The statement, in ClickHouse SQL") }),
                &["query"],
            ),
            Self::WriteQuery => (
                "Execute Write Query",
                "Runs one ClickHouse statement that may change data or definitions, such as INSERT, CREATE, \
                 ALTER or DROP.",
                json!({
                    "query": text("The statement, in ClickHouse SQL"),
                    "limit": { "type": "number", "description": "The most rows to return, if it returns any" },
                }),
                &["query"],
            ),
            Self::ListClusters => {
                ("List Clusters", "Lists the ClickHouse clusters that you may use.", json!({}), &[])
            }
            Self::ListDatabases => ("List Databases", "Lists the databases.", json!({}), &[]),
            Self::ListTables => (
                "List Tables",
                "Lists a page of the tables and views of a database, by name. If the result has `next_cursor`, \
                 give that as `cursor` for the next page.",
                json!({
                    "database": text("The name of the database"),
                    "like": text("A LIKE pattern that the names must match, such as %event%"),
                    "limit": { "type": "integer", "minimum": 1, "default": browse::TABLES_IN_A_PAGE },
                    "cursor": text("The `next_cursor` of the page before"),
                }),
                &["database"],
            ),
            Self::DescribeTable => (
                "Describe Table",
                "Gives the columns of a table or view, with their types, defaults, comments and keys.",
                json!({ "database": text("The name of the database"), "table": text("The name of the table") }),
                &["database", "table"],
            ),
        };
        let takes_sql = matches!(self, Self::ExecuteQuery | Self::WriteQuery);
        if takes_sql && !settings.tool_input_settings.is_empty() {
            let names = settings.tool_input_settings.iter();
            let offered: Map<_, _> = names.map(|name| (name.clone(), json!({ "type": "string" }))).collect();
            properties["settings"] = Value::Object(object_schema(offered.into(), &[]));
            properties["settings"]["description"] = "ClickHouse settings for this statement".into();
        }
        let mut tool = Tool::new(self.name(), description, object_schema(properties, required));
        tool.output_schema = takes_sql.then(|| table_schema().into());
        tool.with_title(title).with_annotations(annotations(self.access()))
    }

    pub(super) async fn call(self, agent: &Agent, arguments: &Arguments) -> Outcome {
        match self {
            Self::ExecuteQuery | Self::WriteQuery => sql::run(agent, arguments, self.access()).await,
            Self::ListClusters => browse::list_clusters(agent).await,
            Self::ListDatabases => browse::list_databases(agent).await,
            Self::ListTables => browse::list_tables(agent, arguments).await,
            Self::DescribeTable => browse::describe_table(agent, arguments).await,
        }
    }
}

/// The shape of a statement's result.
fn table_schema() -> JsonObject {
    let list_of = |kind: &str| json!({ "type": "array", "items": { "type": kind } });
    let properties = json!({
        "columns": list_of("string"),
        "types": list_of("string"),
        "rows": { "type": "array", "items": { "type": "array", "items": {} } },
        "count": { "type": "integer" },
        "truncated": { "type": "object", "description": "Present if the result was cut at a cap" },
    });
    object_schema(properties, &["columns", "types", "rows", "count"])
}
