//! Tells the kind of a statement from as few tokens as possible.
//!
//! Doubt always resolves the safe way: a read taken for a write only loses its retry, and a write taken
//! for stateful only costs a connection.

mod insert;
mod session;
#[cfg(test)]
mod tests;

pub(crate) use self::insert::without_rows;
use crate::cursor::Cursor;
use crate::statement::Statement;
use crate::token::{Token, TokenKind};

const UNKNOWN: Statement = Statement::Stateful { what: "a statement that the gateway does not know" };
const TEMPORARY_TABLE: Statement = Statement::Stateful { what: "a temporary table" };
const TEMPORARY_VIEW: Statement = Statement::Stateful { what: "a temporary view" };
const HYPOTHETICAL: Statement = Statement::Stateful { what: "a hypothetical index or projection" };
const TRANSACTION: Statement = Statement::Stateful { what: "a transaction" };
const IMPERSONATION: Statement = Statement::Stateful { what: "an EXECUTE AS identity" };
const PARALLEL_STATE: Statement = Statement::Stateful { what: "a USE or SET inside PARALLEL WITH" };

const READS: &[&str] = &["SELECT", "WITH", "FROM", "SHOW", "DESCRIBE", "DESC", "EXISTS", "EXPLAIN", "CHECK"];
const WRITES: &[&str] = &["INSERT", "DELETE", "UPDATE", "OPTIMIZE", "SYSTEM", "KILL", "BACKUP", "SNAPSHOT"];
const PLAIN_DDL: &[&str] = &["ALTER", "TRUNCATE", "GRANT", "REVOKE", "MOVE"];

/// More tokens than `DEFINER = user@host SQL SECURITY DEFINER` takes in any spelling.
const MAX_SECURITY_CLAUSE_TOKENS: usize = 24;

/// Classifies one statement in ClickHouse's own dialect, in linear time.
///
/// Only USE and SET allocate. The inline rows of an INSERT are not lexed.
pub fn classify(sql: &[u8]) -> Statement {
    let mut cursor = Cursor::new(sql);
    let Some(first) = cursor.next() else {
        // The server refuses an empty query, which changes nothing.
        return Statement::Read;
    };
    let mut keyword = first;
    let mut combined = None;
    loop {
        let mut statement = by_keyword(keyword, &mut cursor);
        match combined {
            Some(earlier) => statement = combine(earlier, statement),
            None if first.is("WITH") && holds_insert(cursor.clone()) => statement = Statement::Write,
            None => {}
        }
        let is_final = match statement {
            Statement::Use { .. } | Statement::Set { .. } | Statement::Stateful { .. } => true,
            _ => keyword.is("INSERT") && insert::has_inline_rows(cursor.clone()),
        };
        // Even a read is searched: the server refuses it in PARALLEL WITH, but may run the other parts.
        if is_final || !cursor.may_hold("PARALLEL") {
            return statement;
        }
        match next_parallel_keyword(&mut cursor) {
            Some(next) => (keyword, combined) = (next, Some(statement)),
            None => return statement,
        }
    }
}

/// Classifies the statement that starts with `keyword`, leaving aside what PARALLEL WITH joins to it.
fn by_keyword(keyword: Token<'_>, cursor: &mut Cursor<'_>) -> Statement {
    match keyword {
        _ if keyword.is_any(READS) => Statement::Read,
        _ if keyword.is_any(WRITES) => Statement::Write,
        _ if keyword.is("USE") => session::use_database(cursor),
        _ if keyword.is("SET") => session::set(cursor),
        _ if keyword.is("(") => match cursor.find(|token| !token.is("(")) {
            Some(inner) if inner.is_any(READS) => Statement::Read,
            _ => UNKNOWN,
        },
        _ if keyword.is_any(&["CREATE", "ATTACH", "REPLACE"]) => create(cursor),
        _ if keyword.is_any(&["DROP", "DETACH", "UNDROP", "RENAME", "EXCHANGE"]) => {
            Statement::Ddl { changes_databases: cursor.next_is_any(&["DATABASE"]) }
        }
        _ if keyword.is("RESTORE") => Statement::Ddl { changes_databases: true },
        _ if keyword.is_any(PLAIN_DDL) => Statement::Ddl { changes_databases: false },
        _ if keyword.is_any(&["BEGIN", "START", "COMMIT", "ROLLBACK"]) => TRANSACTION,
        _ if keyword.is("EXECUTE") && cursor.next_is_any(&["AS"]) => IMPERSONATION,
        _ => UNKNOWN,
    }
}

fn create(cursor: &mut Cursor<'_>) -> Statement {
    cursor.eat(&["OR", "REPLACE"]);
    if cursor.next_is_any(&["DEFINER", "SQL"]) {
        let mut ahead = cursor.clone();
        for _ in 0..MAX_SECURITY_CLAUSE_TOKENS {
            match ahead.next() {
                Some(token) if token.kind == TokenKind::Unread => return UNKNOWN,
                Some(token) if token.is("TEMPORARY") && ahead.next_is_any(&["VIEW"]) => {
                    return TEMPORARY_VIEW;
                }
                _ => {}
            }
        }
    }
    if cursor.eat(&["TEMPORARY"]) {
        return if cursor.next_is_any(&["TABLE"]) { TEMPORARY_TABLE } else { TEMPORARY_VIEW };
    }
    if cursor.next_is_any(&["HYPOTHETICAL"]) {
        return HYPOTHETICAL;
    }
    Statement::Ddl { changes_databases: cursor.next_is_any(&["DATABASE"]) }
}

/// Whether INSERT INTO follows. Stopping at the first SELECT would not do, as that is also a legal alias.
fn holds_insert(mut cursor: Cursor<'_>) -> bool {
    if !cursor.may_hold("INSERT") {
        return false;
    }
    while let Some(token) = cursor.next() {
        if token.kind == TokenKind::Unread || (token.is("INSERT") && cursor.next_is_any(&["INTO"])) {
            return true;
        }
    }
    false
}

/// The first token of the next statement that PARALLEL WITH joins on. Unread text may be such a statement.
fn next_parallel_keyword<'a>(cursor: &mut Cursor<'a>) -> Option<Token<'a>> {
    // After a column named `parallel`, WITH belongs to GROUP BY, ORDER BY or LIMIT.
    const MODIFIERS: &[&str] = &["TOTALS", "ROLLUP", "CUBE", "FILL", "TIES"];
    loop {
        let token = cursor.next()?;
        if token.kind == TokenKind::Unread {
            return Some(token);
        }
        if token.is("PARALLEL") && cursor.eat(&["WITH"]) && !cursor.next_is_any(MODIFIERS) {
            return cursor.next();
        }
    }
}

/// The kind of `earlier PARALLEL WITH later`, where `earlier` leaves no state.
fn combine(earlier: Statement, later: Statement) -> Statement {
    match (earlier, later) {
        (_, Statement::Use { .. } | Statement::Set { .. }) => PARALLEL_STATE,
        (_, stateful @ Statement::Stateful { .. }) => stateful,
        (ddl @ Statement::Ddl { changes_databases: true }, _) => ddl,
        (_, ddl @ Statement::Ddl { .. }) | (ddl @ Statement::Ddl { .. }, _) => ddl,
        _ => Statement::Write,
    }
}
