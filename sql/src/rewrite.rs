//! Finds the tables that a statement names, and splices other names in.
//!
//! For tenants, call [`analyze`], check the [`Access`]es, then call [`Analysis::rewrite`]. What is not
//! understood is [`Refused`]. Without tenants, [`databases_named`] and [`reach_remote_tables`] use the same
//! grammar with none of the bans. `docs/tenant-sql.md` explains the rules.

mod alter;
mod analysis;
mod cluster;
mod create;
mod errors;
mod functions;
mod grant;
mod in_operand;
mod insert;
mod listing;
mod query;
mod query_ids;
mod settings;
mod show;
mod splice;
mod statement;
mod system;
mod tables;
#[cfg(test)]
mod tests;
mod tokens;
mod walker;

pub use analysis::{
    Access, Action, Analysis, Catalog, Command, Grant, Grantee, Location, Reason, Refused, Remote, Scope,
    StatementType, analyze,
};
pub use cluster::{Named, databases_named, reach_remote_tables, show_databases_with};
pub use errors::{hide_secret, restore_error};
pub use insert::{Rows, find_rows};
pub use query_ids::{KillQuery, finding_prefixed_ids};
pub use settings::{Setting, check_setting};
pub use system::is_system_database;
pub use tokens::{MAX_NESTING, MAX_STATEMENT_BYTES, MAX_TOKENS};
