//! USE and SET: the state that a session can carry to another connection.

use std::borrow::Cow;

use super::{PARALLEL_STATE, TRANSACTION, UNKNOWN};
use crate::cursor::Cursor;
use crate::statement::Statement;
use crate::token::TokenKind;

const ROLE: Statement = Statement::Stateful { what: "a role set with SET ROLE" };
const UNNAMED_DATABASE: Statement = Statement::Stateful { what: "a database not chosen by its literal name" };
const MIXED_DATABASE: Statement = Statement::Stateful { what: "a SET of the database and other settings" };
const DIALECT: Statement = Statement::Stateful { what: "an SQL dialect chosen with SET" };
const SUBSTITUTION: Statement = Statement::Stateful { what: "a setting taken from a query parameter" };
const LONG_SET: Statement = Statement::Stateful { what: "a SET of more than 4096 settings" };

/// More names than ClickHouse has settings.
const MAX_SET_NAMES: usize = 4096;

/// Classifies what follows USE.
pub(super) fn use_database(cursor: &mut Cursor<'_>) -> Statement {
    let mut name = cursor.next();
    // With nothing after it, `database` is the name.
    if name.is_some_and(|token| token.is("DATABASE")) && !cursor.is_at_end() {
        name = cursor.next();
    }
    switch_to(name.and_then(|token| token.identifier()), cursor)
}

/// Classifies what follows SET.
pub(super) fn set(cursor: &mut Cursor<'_>) -> Statement {
    if cursor.eat(&["ROLE"]) {
        return ROLE;
    }
    if cursor.eat(&["DEFAULT", "ROLE"]) {
        // This alters a user, not the session.
        return Statement::Ddl { changes_databases: false };
    }
    if cursor.eat(&["TRANSACTION"]) {
        return TRANSACTION;
    }
    assignments(cursor).unwrap_or_else(|stateful| stateful)
}

fn assignments(cursor: &mut Cursor<'_>) -> Result<Statement, Statement> {
    let mut names = Vec::new();
    loop {
        let name = setting_name(cursor).ok_or(UNKNOWN)?;
        match name.as_str() {
            "dialect" => return Err(DIALECT),
            "database" if names.is_empty() => return Ok(set_database(cursor)),
            "database" => return Err(MIXED_DATABASE),
            _ if names.len() == MAX_SET_NAMES => return Err(LONG_SET),
            _ => names.push(name),
        }
        if !skip_value(cursor)? {
            return Ok(Statement::Set { names });
        }
    }
}

fn setting_name(cursor: &mut Cursor<'_>) -> Option<String> {
    if cursor.eat(&["TIME", "ZONE"]) {
        return Some("session_timezone".to_owned());
    }
    let mut name = cursor.next()?.identifier()?.into_owned();
    while cursor.eat(&["."]) {
        name.push(b'.');
        name.extend_from_slice(&cursor.next()?.identifier()?);
    }
    let is_assignment = cursor.next_is_any(&["=", "==", ","]) || cursor.is_at_end();
    String::from_utf8(name).ok().filter(|_| is_assignment)
}

/// Steps over `= value`, which a boolean may leave out, and says whether another assignment follows.
fn skip_value(cursor: &mut Cursor<'_>) -> Result<bool, Statement> {
    let mut depth = 0_usize;
    while let Some(token) = cursor.next() {
        match token.kind {
            // A map's keys are literals, so a name after the brace makes it `{name:Type}`.
            TokenKind::Open if token.is("{") && starts_with_name(cursor) => return Err(SUBSTITUTION),
            TokenKind::Open => depth += 1,
            TokenKind::Close => depth = depth.checked_sub(1).ok_or(UNKNOWN)?,
            TokenKind::Invalid | TokenKind::Unread => return Err(UNKNOWN),
            _ if token.is("PARALLEL") && cursor.next_is_any(&["WITH"]) => return Err(PARALLEL_STATE),
            _ if token.is(";") => return if cursor.is_at_end() { Ok(false) } else { Err(UNKNOWN) },
            _ if token.is(",") && depth == 0 => return Ok(true),
            _ => {}
        }
    }
    Ok(false)
}

fn starts_with_name(cursor: &Cursor<'_>) -> bool {
    cursor
        .clone()
        .next()
        .is_some_and(|token| matches!(token.kind, TokenKind::Word | TokenKind::QuotedIdentifier))
}

fn set_database(cursor: &mut Cursor<'_>) -> Statement {
    if !cursor.eat(&["="]) && !cursor.eat(&["=="]) {
        return UNKNOWN;
    }
    let name = cursor.next().and_then(|token| token.string());
    if cursor.next_is_any(&[","]) { MIXED_DATABASE } else { switch_to(name, cursor) }
}

/// A switch to the database `name`, provided that nothing follows it.
fn switch_to(name: Option<Cow<'_, [u8]>>, cursor: &Cursor<'_>) -> Statement {
    match name.and_then(|name| String::from_utf8(name.into_owned()).ok()).filter(|name| !name.is_empty()) {
        None => UNNAMED_DATABASE,
        Some(database) if cursor.is_at_end() => Statement::Use { database },
        Some(_) if cursor.next_is_any(&["PARALLEL"]) => PARALLEL_STATE,
        Some(_) => UNKNOWN,
    }
}
