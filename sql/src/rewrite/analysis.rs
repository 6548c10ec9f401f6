//! What goes into the rewriter, and what comes out.

use std::fmt;

use super::splice::{self, Plan};
use super::walker::Walker;

/// The session in which a statement runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scope<'a> {
    /// The database that holds every tenant's tables. It must be the current one on the server.
    pub physical_database: &'a str,
    /// The session's logical database.
    pub current_database: Option<&'a str>,
    /// The session's temporary tables and the query's external tables.
    pub temporary_tables: &'a [String],
    /// Table functions that the operator allows besides the harmless ones.
    pub allowed_table_functions: &'a [String],
    /// Table engines that the operator allows besides the harmless ones.
    pub allowed_engines: &'a [String],
    /// Whether the server will read more rows as text after the statement, as from an HTTP body.
    pub more_data_follows: bool,
}

/// The class of a statement. The numbers up to 22 are those of the rewriter's gRPC contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StatementType {
    Select = 1,
    Use = 2,
    ShowTables = 3,
    ShowCreateTable = 4,
    ExistsTable = 5,
    CreateTable = 6,
    DropTable = 7,
    AlterTable = 8,
    RenameTable = 9,
    Insert = 10,
    Update = 11,
    Delete = 12,
    CreateDatabase = 13,
    ShowDatabases = 14,
    DropDatabase = 15,
    TruncateTable = 16,
    Grant = 17,
    Revoke = 18,
    CreateView = 19,
    CreateMaterializedView = 20,
    DropView = 21,
    Describe = 22,
    Set = 100,
    Explain,
    Optimize,
    ShowColumns,
    ShowCreateDatabase,
    ExistsDatabase,
    ShowSettings,
}

/// The permission bit that an access needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    Read,
    Write,
    Admin,
    Owner,
}

/// Something that a statement does in a logical database.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    pub database: String,
    /// `None` for the database as a whole.
    pub table: Option<String>,
    pub action: Action,
    /// Whether the statement creates, changes or describes it, as opposed to selecting from it.
    pub is_target: bool,
}

/// A statement that the gateway carries out itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Use { database: String },
    CreateDatabase { database: String, if_not_exists: bool },
    DropDatabase { database: String, if_exists: bool },
    Grant(Grant),
    Revoke(Grant),
}

/// The content of GRANT or REVOKE.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub database: String,
    /// `None` for `db.*`.
    pub table: Option<String>,
    /// As written, in upper case with single spaces.
    pub privileges: Vec<String>,
    /// The bits that the privileges stand for, sorted.
    pub actions: Vec<Action>,
    pub grantees: Vec<Grantee>,
    /// `WITH GRANT OPTION` or `GRANT OPTION FOR`.
    pub grant_option: bool,
}

/// Who gains or loses a privilege.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Grantee {
    CurrentUser,
    /// As written, without quotes.
    Named(String),
}

/// The databases that exist for one client.
pub trait Catalog {
    /// Every database that the client may see.
    fn visible_databases(&self) -> Vec<String>;
    /// Where a database is. `None` if it does not exist or the client may not see it.
    fn locate(&self, database: &str) -> Option<Location>;
    /// How the server's ids for the client's queries begin. Without one, no query can be told to be its own.
    fn query_id_prefix(&self) -> Option<String> {
        None
    }
}

/// Where a database's tables are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Here,
    Remote(Remote),
}

/// The arguments of `remote()` that reach another node.
#[derive(Clone, PartialEq, Eq)]
pub struct Remote {
    pub address: String,
    pub user: String,
    pub password: String,
    /// Whether the address speaks TLS.
    pub is_secure: bool,
}

impl fmt::Debug for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Remote").field("address", &self.address).finish_non_exhaustive()
    }
}

/// Why a statement may not run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refused {
    pub reason: Reason,
    /// For the client. It names the cause.
    pub message: String,
}

/// The kind of a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    NotUnderstood,
    Forbidden,
    UnknownDatabase,
    TooLarge,
}

impl Refused {
    /// The ClickHouse error code that fits best.
    pub fn code(&self) -> i32 {
        match self.reason {
            Reason::NotUnderstood | Reason::TooLarge => 62,
            Reason::Forbidden => 497,
            Reason::UnknownDatabase => 81,
        }
    }

    pub(super) fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }

    pub(super) fn forbidden(what: impl fmt::Display) -> Self {
        Self::new(Reason::Forbidden, format!("{what} is not allowed through this gateway"))
    }

    pub(super) fn unknown_database(name: &str) -> Self {
        Self::new(Reason::UnknownDatabase, format!("Database {name} does not exist"))
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Refused {}

/// What a tenant's statement does.
#[derive(Clone, Debug)]
pub struct Analysis<'a> {
    pub statement_type: StatementType,
    /// Sorted, without repeats. System and temporary tables need no permission and are left out.
    pub accesses: Vec<Access>,
    /// If set, there is nothing to rewrite or to send.
    pub command: Option<Command>,
    /// The temporary table that exists once the statement succeeds.
    pub creates_temporary: Option<String>,
    /// The temporary tables that are gone once the statement succeeds.
    pub drops_temporary: Vec<String>,
    /// Whether rewriting calls [`Catalog::visible_databases`].
    pub needs_visible_databases: bool,
    pub(super) plan: Plan<'a>,
}

/// Reads one statement of a tenant, in linear time. Inline rows are not lexed.
pub fn analyze<'a>(sql: &'a [u8], scope: &Scope<'_>) -> Result<Analysis<'a>, Refused> {
    Walker::run(sql, scope, true)
}

impl Analysis<'_> {
    /// Whether a rewriter that only renames tables would let it reach other tenants: it reads a system
    /// table that must be filtered, its inline rows could hold a subquery, or it can be read in two ways.
    pub fn is_unsafe_with_other_rewriters(&self) -> bool {
        let is_listing =
            matches!(self.statement_type, StatementType::ShowDatabases | StatementType::ShowTables);
        self.plan.has_suspect_rows || self.plan.has_guards || self.needs_visible_databases && !is_listing
    }

    /// Whether it is that, or of a kind that the gRPC contract lacks or answers with stored names.
    pub fn is_beyond_other_rewriters(&self) -> bool {
        self.is_unsafe_with_other_rewriters()
            || self.plan.needs_own_names
            || self.statement_type as i32 > StatementType::Describe as i32
            || self.statement_type == StatementType::ShowCreateTable
    }

    /// The text for the server. If it holds `remote()`, pass the server's errors through
    /// [`hide_secret`](super::hide_secret), and never log it.
    pub fn rewrite(&self, catalog: &dyn Catalog) -> Result<Vec<u8>, Refused> {
        if self.command.is_some() {
            return Err(Refused::new(Reason::Forbidden, "this statement is for the gateway, not the server"));
        }
        splice::render(&self.plan, catalog)
    }
}
