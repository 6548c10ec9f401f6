//! The two resources: the list of all tables, and the columns of one.

use percent_encoding::percent_decode_str;
use rmcp::ErrorData;
use rmcp::model::{ReadResourceResult, Resource, ResourceContents, ResourceTemplate};
use serde_json::{Value, json};

use super::Agent;
use super::query::{Caps, Query, Truncation};

const SCHEMA_URI: &str = "clickhouse://schema";
const TABLE_PREFIX: &str = "clickhouse://table/";
const MEDIA_TYPE: &str = "application/json";

const TABLES: &str = "SELECT database, name, engine FROM system.tables \
    WHERE database NOT IN ('system', 'information_schema', 'INFORMATION_SCHEMA') ORDER BY database, name";

pub(super) fn schema() -> Resource {
    Resource::new(SCHEMA_URI, "Database Schema")
        .with_description("The tables of every database, up to the result caps")
        .with_mime_type(MEDIA_TYPE)
}

pub(super) fn table() -> ResourceTemplate {
    ResourceTemplate::new(format!("{TABLE_PREFIX}{{database}}/{{table_name}}"), "Table Structure")
        .with_description("The columns of a table")
        .with_mime_type(MEDIA_TYPE)
}

pub(super) async fn read(agent: &Agent, uri: &str) -> Result<ReadResourceResult, ErrorData> {
    let missing = || ErrorData::resource_not_found(format!("there is no resource {uri:.300}"), None);
    let failed = |error: String| ErrorData::internal_error(error, None);
    let content = if uri == SCHEMA_URI {
        all_tables(agent).await.map_err(failed)?
    } else {
        let (database, table) =
            uri.strip_prefix(TABLE_PREFIX).and_then(|it| it.split_once('/')).ok_or_else(missing)?;
        let [database, table] = [database, table].map(|name| percent_decode_str(name).decode_utf8_lossy());
        let columns = match agent.columns(&database, &table).await {
            Err(error) if error.starts_with("Code: 81.") => return Err(missing()),
            columns => columns.map_err(failed)?,
        };
        if columns.truncated.is_some() {
            return Err(failed(
                "the columns exceed mcp.clickhouse.max_result_bytes; query system.columns".into(),
            ));
        }
        Some(columns.into_objects()).filter(|columns| !columns.is_empty()).ok_or_else(missing)?.into()
    };
    Ok(ReadResourceResult::new(vec![
        ResourceContents::text(content.to_string(), uri).with_mime_type(MEDIA_TYPE),
    ]))
}

async fn all_tables(agent: &Agent) -> Result<Value, String> {
    let caps = agent.setup.caps;
    let (mut tables, mut bytes, mut truncated) = (Vec::new(), 0, None);
    for site in agent.sites().await? {
        let left = Caps { rows: caps.rows - tables.len(), bytes: caps.bytes - bytes };
        let found = site.read(agent, Query::read(TABLES, left)).await?;
        bytes += found.bytes;
        truncated = found.truncated.as_ref().map(|truncation| truncation.reason);
        tables.extend(found.into_objects());
        if truncated.is_some() {
            break;
        }
    }
    let mut schema = json!({ "count": tables.len(), "tables": tables });
    if let Some(reason) = truncated {
        let limit = if reason == "max_result_rows" { caps.rows } else { caps.bytes };
        let truncation =
            Truncation { reason, limit, returned_rows: tables.len(), returned_bytes_approx: bytes };
        schema["truncated"] = json!(truncation);
    }
    Ok(schema)
}
