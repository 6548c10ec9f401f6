//! What a statement means for routing, retries and connection reuse.

/// Every value of [`Statement::kind_name`], for metric labels.
pub const KINDS: [&str; 6] = ["use", "set", "read", "write", "ddl", "stateful"];

/// The kind of one statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Statement {
    /// Changes the current database and nothing else.
    Use {
        /// The name, with quotes and escapes resolved.
        database: String,
    },
    /// Changes settings or parameters. Sending its text again on another connection has the same effect.
    Set {
        /// The names that it assigns, in order.
        names: Vec<String>,
    },
    /// Safe to retry, and leaves no state on the connection.
    Read,
    /// Changes data or acts on the server. It leaves no state on the connection.
    Write,
    /// Changes definitions or rights. It leaves no state on the connection.
    Ddl {
        /// Whether the server's list of databases may differ afterwards.
        changes_databases: bool,
    },
    /// A write that may leave state on the connection which cannot be replayed.
    Stateful {
        /// A noun phrase for that state, such as "a temporary table".
        what: &'static str,
    },
}

impl Statement {
    /// Every value of [`Statement::kind_name`], for metric labels.
    pub const KINDS: [&str; 6] = KINDS;

    /// Whether this is [`Statement::Read`].
    pub fn is_read(&self) -> bool {
        matches!(self, Self::Read)
    }

    /// The kind, as one of [`KINDS`].
    pub fn kind_name(&self) -> &'static str {
        match self {
            Self::Use { .. } => "use",
            Self::Set { .. } => "set",
            Self::Read => "read",
            Self::Write => "write",
            Self::Ddl { .. } => "ddl",
            Self::Stateful { .. } => "stateful",
        }
    }
}
