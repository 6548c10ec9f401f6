//! Finds the views and tables that the rules name, with the caller's own rights, and makes tools of them.

use std::collections::{BTreeMap, HashMap};

use serde::de::DeserializeOwned;

use super::sites::Site;
use super::{Catalog, Rule};
use crate::mcp::query::{Caps, Query};
use crate::mcp::settings::Access;
use crate::mcp::tools::{Column, MadeTool, Source};
use crate::mcp::{Agent, BuiltIn};

/// For the views of a node, and for its tables.
const OBJECT_CAPS: Caps = Caps { rows: 2000, bytes: 16 << 20 };
const COLUMN_CAPS: Caps = Caps { rows: 200_000, bytes: 16 << 20 };
/// The longest name that the protocol allows.
const MAX_NAME_BYTES: usize = 128;

const VIEWS: &str = "SELECT database, name, comment, as_select FROM system.tables WHERE engine = 'View'";
const TABLES: &str = "SELECT database, name, comment FROM system.tables \
    WHERE engine NOT IN ('View', 'MaterializedView', 'Alias', 'Dictionary') AND NOT startsWith(name, '.inner')";
const COLUMNS: &str =
    "SELECT database, `table`, name, type, default_kind, comment FROM system.columns WHERE 1";

/// By a tool's name, what would have it: each view or table, and the tool or why it gives none.
type Claims = BTreeMap<String, Vec<(String, Result<MadeTool, String>)>>;

pub(super) async fn discover(agent: &Agent) -> Result<Catalog, String> {
    let (mut claims, mut failures) = (Claims::new(), Vec::new());
    let sites = agent.sites().await?;
    for site in &sites {
        let search = Search { agent, site };
        if let Err(error) = async {
            search.views(&mut claims).await?;
            search.tables(&mut claims).await
        }
        .await
        {
            failures.push(error);
        }
    }
    if let Some(error) = failures.first() {
        if failures.len() == sites.len() {
            return Err(error.clone());
        }
        tracing::warn!(error, "the MCP tools of a node cannot be discovered");
    }
    let catalog = Catalog { is_partial: !failures.is_empty(), ..settle(claims) };
    if let Some((tool, reason)) = catalog.left_out.first_key_value() {
        let count = catalog.left_out.len();
        agent.mcp.metrics.tools_left_out.inc_by(count as u64);
        let all = catalog.left_out.keys().take(20).map(String::as_str).collect::<Vec<_>>().join(", ");
        tracing::warn!(cluster = agent.cluster, count, all, first = tool, reason, "MCP tools were left out");
    }
    Ok(catalog)
}

/// Gives a name to nobody if several want it: a call must never reach another table than the caller meant.
fn settle(claims: Claims) -> Catalog {
    let mut catalog = Catalog::default();
    for (name, mut claimants) in claims {
        let sources =
            claimants.iter().take(5).map(|(source, _)| source.as_str()).collect::<Vec<_>>().join(" and ");
        let tool = match claimants.pop() {
            _ if BuiltIn::ALL.iter().any(|tool| tool.name() == name) => {
                Err("a built-in tool has this name".into())
            }
            _ if name.is_empty() || name.len() > MAX_NAME_BYTES => {
                Err(format!("a tool's name must have 1 to {MAX_NAME_BYTES} characters"))
            }
            Some((_, tool)) if claimants.is_empty() => tool,
            _ => Err("their names clash".to_owned()),
        };
        match tool {
            Ok(tool) => drop(catalog.tools.insert(name, tool)),
            Err(reason) => drop(catalog.left_out.insert(name, format!("{sources}: {reason}"))),
        }
    }
    catalog
}

struct Search<'a> {
    agent: &'a Agent,
    site: &'a Site,
}

impl Search<'_> {
    async fn views(&self, claims: &mut Claims) -> Result<(), String> {
        for (database, name, comment, text) in
            self.find::<(_, _, _, String)>(Access::Read, VIEWS, "name", "name", OBJECT_CAPS).await?
        {
            let view = Source { database, name, comment };
            // ClickHouse cannot call a parameterized view by a tenant's stored name, which has a dot.
            let runs_text = self.agent.setup.has_tenants();
            self.claim(claims, Access::Read, &view, |name| MadeTool::for_view(name, &view, &text, runs_text));
        }
        Ok(())
    }

    async fn tables(&self, claims: &mut Claims) -> Result<(), String> {
        let tables: Vec<(String, String, String)> =
            self.find(Access::Write, TABLES, "name", "name", OBJECT_CAPS).await?;
        if tables.is_empty() {
            return Ok(());
        }
        let mut columns = HashMap::<(String, String), Vec<Column>>::new();
        for (database, table, name, type_name, default_kind, comment) in
            self.find(Access::Write, COLUMNS, "`table`", "`table`, position", COLUMN_CAPS).await?
        {
            columns.entry((database, table)).or_default().push(Column {
                name,
                type_name,
                default_kind,
                comment,
            });
        }
        for (database, name, comment) in tables {
            let columns = columns.remove(&(database.clone(), name.clone())).unwrap_or_default();
            let table = Source { database, name, comment };
            self.claim(claims, Access::Write, &table, |name| MadeTool::for_table(name, &table, columns));
        }
        Ok(())
    }

    fn rules(&self, access: Access) -> impl Iterator<Item = &Rule> {
        self.agent.setup.rules.iter().filter(move |rule| rule.access == access)
    }

    /// The rows of `select` whose `name` some rule matches.
    async fn find<Row: DeserializeOwned>(
        &self,
        access: Access,
        select: &str,
        name: &str,
        order: &str,
        caps: Caps,
    ) -> Result<Vec<Row>, String> {
        let condition = |(index, rule): (usize, &Rule)| match rule.is_qualified {
            true => format!("match(concat(database, '.', {name}), {{rule{index}:String}})"),
            false => format!("match({name}, {{rule{index}:String}})"),
        };
        let conditions: Vec<_> = self.rules(access).enumerate().map(condition).collect();
        if conditions.is_empty() {
            return Ok(Vec::new());
        }
        let sql = format!(
            "{select} AND database NOT IN ('system', 'information_schema', 'INFORMATION_SCHEMA') AND ({}) \
             ORDER BY database, {order}",
            conditions.join(" OR ")
        );
        let query = self.rules(access).enumerate().fold(Query::read(&sql, caps), |query, (index, rule)| {
            query.with_text(&format!("rule{index}"), rule.pattern.as_str())
        });
        let found = self.site.read(self.agent, query).await?;
        if found.truncated.is_some() {
            let Caps { rows, bytes } = caps;
            return Err(format!(
                "mcp.tools matches more than {rows} rows or {bytes} bytes of a system table"
            ));
        }
        let rows = found.rows.into_iter().map(|row| serde_json::from_value(row.into()));
        rows.collect::<Result<_, _>>().map_err(|error| format!("a system table cannot be read: {error}"))
    }

    fn claim(
        &self,
        claims: &mut Claims,
        access: Access,
        source: &Source,
        make: impl FnOnce(String) -> Result<MadeTool, String>,
    ) {
        let mut matching = self.rules(access).filter(|rule| rule.matches(source));
        let Some(name) = matching.next().map(|rule| rule.tool_name(source)) else { return };
        let tool = if matching.next().is_some() {
            Err("it matches two rules".to_owned())
        } else {
            make(name.clone())
        };
        claims.entry(name).or_default().push((format!("{}.{}", source.database, source.name), tool));
    }
}
