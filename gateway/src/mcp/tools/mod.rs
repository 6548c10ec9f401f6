//! The tools: those that are built in, and those made of views and tables.

mod arguments;
mod browse;
mod built_in;
mod made;
mod sql;

use rmcp::model::{CallToolResult, ContentBlock, JsonObject, ToolAnnotations};
use serde::Serialize;
use serde_json::json;

use self::arguments::Arguments;
pub(crate) use self::built_in::BuiltIn;
pub(super) use self::made::{Column, MadeTool, Source};
use super::Agent;
use super::query::Table;
use super::settings::Access;

/// An error is text for the model to read and act on.
type Outcome = Result<CallToolResult, String>;

impl Agent {
    /// `None` if this caller has no such tool.
    pub(super) async fn call(&self, name: &str, arguments: JsonObject) -> Option<Outcome> {
        if let Some((tool, description)) = self.setup.built_in.iter().find(|(tool, _)| tool.name() == name) {
            return Some(async { tool.call(self, &Arguments::check(description, arguments)?).await }.await);
        }
        let catalog = match self.catalog().await {
            Ok(catalog) => catalog,
            Err(error) => return Some(Err(format!("the tools of this cluster cannot be listed: {error}"))),
        };
        let Some(tool) = catalog.tool(name) else { return catalog.why_left_out(name).map(Err) };
        Some(async { tool.call(self, &Arguments::check(&tool.description, arguments)?).await }.await)
    }

    /// The result of a statement, with advice if it was cut.
    fn present(&self, mut table: Table) -> CallToolResult {
        if table.columns.is_empty() && table.truncated.is_none() {
            let (columns, types) = (vec!["status".to_owned()], vec!["String".to_owned()]);
            table = Table { columns, types, rows: vec![vec!["OK".into()]], count: 1, ..table };
        }
        let mut result = structured(&table);
        if let Some(truncation) = &table.truncated {
            self.mcp.metrics.truncations.with_label_values(&[truncation.reason]).inc();
            result.content.push(ContentBlock::text(format!(
                "The result was cut after {} rows, at {} = {}, and the query was stopped. Narrow it with WHERE, \
                 GROUP BY or LIMIT, select fewer columns, or shorten long values with substring().",
                table.count, truncation.reason, truncation.limit
            )));
        }
        result
    }
}

/// A result as structured content, and as text for clients that read only that.
fn structured(content: &impl Serialize) -> CallToolResult {
    let text = serde_json::to_string(content).unwrap_or_default();
    let mut result = CallToolResult::success(vec![ContentBlock::text(text)]);
    result.structured_content = Some(json!(content));
    result
}

fn annotations(access: Access) -> ToolAnnotations {
    ToolAnnotations::new()
        .read_only(access == Access::Read)
        .destructive(access == Access::Write)
        .open_world(false)
}
