//! The SELECTs that answer SHOW and EXISTS for a tenant, with the columns that ClickHouse would send.

use super::analysis::Refused;
use super::splice::Renderer;
use super::system::{database_in, is_system_database, logical_text, rows_of, string_array, table_in};
use crate::quote::{quote_identifier, quote_string};

/// The numbers are indexes of tables.
#[derive(Clone, Debug)]
pub(super) enum Listing {
    Databases,
    Tables {
        database: String,
        is_full: bool,
    },
    CreateTable(usize),
    CreateDatabase(String),
    TableExists(usize),
    ViewExists(usize),
    DatabaseExists(String),
    /// Opens a bracket around the EXPLAIN.
    Explain {
        is_estimate: bool,
    },
}

impl Renderer<'_> {
    pub(super) fn listing(&self, listing: &Listing) -> Result<Option<String>, Refused> {
        let Some(physical) = self.plan.physical.as_deref() else {
            return self.listing_without_tenants(listing);
        };
        let tables_in = |database: &str| {
            if is_system_database(database) {
                return Ok(format!(
                    "(SELECT * FROM system.tables WHERE database = {})",
                    quote_string(database)
                ));
            }
            let remote = self.locate(database)?;
            let rows = rows_of(
                remote.as_ref(),
                physical,
                &[database.to_owned()],
                ("system", "tables"),
                ("database", "name"),
            );
            Ok::<_, Refused>(rows)
        };
        let row_of = |index: usize| {
            let table = self.table(index)?;
            let rows = tables_in(&table.database)?;
            Ok::<_, Refused>(format!(
                "FROM {rows} WHERE {} = {}",
                table_in("name"),
                quote_string(&table.name)
            ))
        };
        Ok(Some(match listing {
            Listing::Databases => {
                format!(
                    "SELECT name FROM (SELECT arrayJoin({}) AS name) ",
                    string_array(&self.catalog.visible_databases())
                )
            }
            Listing::Tables { database, is_full } => format!(
                "SELECT name{} FROM (SELECT * REPLACE ({} AS name) FROM (SELECT name, engine FROM {})) ",
                if *is_full { ", engine" } else { "" },
                table_in("name"),
                tables_in(database)?,
            ),
            Listing::TableExists(index) => format!("SELECT toUInt8(count()) AS result {} ", row_of(*index)?),
            Listing::ViewExists(index) => {
                format!("SELECT toUInt8(count()) AS result {} AND engine LIKE '%View' ", row_of(*index)?)
            }
            Listing::CreateTable(index) => {
                let table = self.table(*index)?;
                if is_system_database(&table.database) {
                    return Ok(Some(format!(
                        "SHOW CREATE TABLE {}.{} ",
                        table.database,
                        quote_identifier(&table.name)
                    )));
                }
                // Both fail as SHOW CREATE does if there is no such table.
                let stored = format!("{}.{}", table.database, table.name);
                let probe = match self.remote_of(table) {
                    Some(remote) => {
                        format!("(SELECT count() FROM {} WHERE 0)", remote.call(physical, &stored))
                    }
                    None => format!(
                        "hasColumnInTable({}, {}, 'x')",
                        quote_string(physical),
                        quote_string(&stored)
                    ),
                };
                let text = logical_text(physical, "formatQuery(create_table_query)");
                format!("SELECT {text} AS statement {} AND NOT ignore({probe}) ", row_of(*index)?)
            }
            Listing::CreateDatabase(database) => {
                self.locate(database)?;
                let is_plain = database.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
                let name = if is_plain { database.clone() } else { quote_identifier(database) };
                format!(
                    "SELECT {} AS statement ",
                    quote_string(&format!("CREATE DATABASE {name}\nENGINE = Atomic"))
                )
            }
            Listing::DatabaseExists(database) => {
                format!("SELECT toUInt8({}) AS result ", u8::from(self.locate(database).is_ok()))
            }
            Listing::Explain { is_estimate: true } => format!(
                "SELECT * REPLACE ({} AS database, {} AS `table`) FROM (",
                database_in("`table`"),
                table_in("`table`")
            ),
            Listing::Explain { is_estimate: false } => {
                format!("SELECT * REPLACE ({} AS explain) FROM (", logical_text(physical, "explain"))
            }
        }))
    }

    fn listing_without_tenants(&self, listing: &Listing) -> Result<Option<String>, Refused> {
        match listing {
            Listing::Databases => Ok(Some(format!(
                "SELECT name FROM (SELECT name FROM system.databases UNION DISTINCT SELECT arrayJoin({}) AS name) ",
                string_array(&self.catalog.visible_databases())
            ))),
            _ => Ok(None),
        }
    }
}
