//! The same grammar for gateways without tenants, where tables keep their names and nothing is banned.

use super::analysis::{Analysis, Catalog, Location, Refused, Scope, StatementType};
use super::splice;
use super::system::is_system_database;
use super::walker::Walker;

/// The databases that a statement names.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Named {
    /// Sorted, without repeats or system databases. The current one is among them if a name lacks its own.
    pub databases: Vec<String>,
    /// The one that the statement creates, changes or describes something in.
    pub target: Option<String>,
    /// Whether some table is named without a database. It may be a temporary or external one.
    pub has_unqualified: bool,
    pub is_show_databases: bool,
}

fn walk<'a>(
    sql: &'a [u8],
    current_database: Option<&str>,
    temporary_tables: &[String],
) -> Result<Analysis<'a>, Refused> {
    Walker::run(sql, &Scope { current_database, temporary_tables, ..Scope::default() }, false)
}

/// Lists the databases whose tables a statement names. `None` means that it cannot tell.
pub fn databases_named(sql: &[u8], current_database: Option<&str>) -> Option<Named> {
    let analysis = walk(sql, current_database, &[]).ok()?;
    let target =
        analysis.accesses.iter().find(|access| access.is_target).map(|access| access.database.clone());
    let names = analysis.accesses.into_iter().map(|access| access.database);
    let mut databases: Vec<_> = names.filter(|name| !name.is_empty() && !is_system_database(name)).collect();
    databases.dedup();
    Some(Named {
        databases,
        target,
        has_unqualified: analysis.plan.has_unqualified,
        is_show_databases: analysis.statement_type == StatementType::ShowDatabases,
    })
}

/// Turns the tables of remote databases into `remote()`, and leaves all others as they are.
pub fn reach_remote_tables(
    sql: &[u8],
    current_database: Option<&str>,
    temporary_tables: &[String],
    catalog: &dyn Catalog,
) -> Result<Vec<u8>, Refused> {
    let analysis = walk(sql, current_database, temporary_tables)?;
    match analysis.statement_type {
        // These run where their one database is.
        StatementType::ShowTables | StatementType::ShowDatabases => Ok(sql.to_vec()),
        _ => splice::render(&analysis.plan, catalog),
    }
}

/// Turns SHOW DATABASES into a list of the server's databases and `others`. `None` for other statements.
pub fn show_databases_with(sql: &[u8], others: &[String]) -> Option<Vec<u8>> {
    struct Others<'a>(&'a [String]);
    impl Catalog for Others<'_> {
        fn visible_databases(&self) -> Vec<String> {
            self.0.to_vec()
        }

        fn locate(&self, _: &str) -> Option<Location> {
            None
        }
    }
    let analysis =
        walk(sql, None, &[]).ok().filter(|found| found.statement_type == StatementType::ShowDatabases)?;
    splice::render(&analysis.plan, &Others(others)).ok()
}
