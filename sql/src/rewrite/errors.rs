//! Makes the server's error messages fit for the client.

use super::system::BARRIER;
use crate::quote::{quote_identifier, quote_string};

const HINT: &str = "Maybe you meant";
/// The shortest start of a secret that [`hide_secret`] recognises.
const SECRET_PREFIX_BYTES: usize = 6;

/// Puts logical names into a message, and takes out the tables that the server suggests, which may be
/// anybody's. Suggested columns and functions stay.
pub fn restore_error(message: &str, physical_database: &str) -> String {
    let message = without_own_sql(&without_table_hints(message));
    let mut message = without_remote_calls(&message, physical_database);
    for prefix in [quote_identifier(physical_database), physical_database.to_owned()] {
        message = without_prefix(&message, &format!("{prefix}."));
    }
    // A syntax error quotes the token that it failed at.
    message.replace(&format!(" ({}):", quote_identifier(physical_database)), ":")
}

/// Takes a `remote()` password out of a message. A syntax error quotes the statement, and may cut it short.
pub fn hide_secret(message: &str, secret: &str) -> String {
    let prefix = secret.get(..SECRET_PREFIX_BYTES).unwrap_or(secret);
    let mut hidden = String::with_capacity(message.len());
    let mut rest = message;
    while let Some(at) = rest.find(prefix).filter(|_| !prefix.is_empty()) {
        let (before, found) = rest.split_at(at);
        let same = found.chars().zip(secret.chars()).take_while(|(left, right)| left == right);
        hidden.extend([before, "[HIDDEN]"]);
        rest = found.split_at(same.map(|(character, _)| character.len_utf8()).sum()).1;
    }
    hidden + rest
}

/// Drops the quoted statement if it holds our filter on a system table, which the client did not write.
fn without_own_sql(message: &str) -> String {
    match message.split_once("In scope ") {
        Some((cause, scope)) if scope.contains(BARRIER) => cause.trim_end_matches([' ', ':']).to_owned(),
        _ => message.to_owned(),
    }
}

/// Turns `remote('…', 'physical', 'db.t', '__route__…', '[HIDDEN]')` into `db.t`.
fn without_remote_calls(message: &str, physical_database: &str) -> String {
    let middle = format!("', {}, '", quote_string(physical_database));
    let mut kept = String::with_capacity(message.len());
    let mut rest = message;
    while let Some((call, after)) = rest.split_once("', '[HIDDEN]')") {
        let parts = call.rsplit_once("', '__route__").and_then(|(head, _)| head.rsplit_once(&middle));
        match parts.and_then(|(head, table)| Some((head.rsplit_once("('")?.0, table))) {
            Some((head, table)) => {
                kept.extend([head.trim_end_matches("Secure").trim_end_matches("remote"), table])
            }
            None => kept.extend([call, "', '[HIDDEN]')"]),
        }
        rest = after;
    }
    kept + rest
}

fn without_table_hints(message: &str) -> String {
    let mut kept = String::with_capacity(message.len());
    let mut rest = message;
    while let Some((before, hint)) = rest.split_once(HINT) {
        // Columns, functions and settings come as a list. Tables and databases come alone.
        if hint.trim_start_matches([':', ' ']).starts_with('[') {
            kept.extend([before, HINT]);
            rest = hint;
        } else {
            kept.push_str(before.trim_end());
            rest = after_hint(hint);
        }
    }
    kept + rest
}

/// What follows the question mark that ends a hint. One in backquotes is part of a name.
fn after_hint(hint: &str) -> &str {
    let mut is_quoted = false;
    let mut characters = hint.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => drop(characters.next()),
            '`' => is_quoted = !is_quoted,
            '?' if !is_quoted => break,
            _ => {}
        }
    }
    let rest = characters.as_str();
    rest.strip_prefix('.').unwrap_or(rest)
}

/// Turns ``prefix`db.t` `` and `prefixdb.t` into `db.t`.
fn without_prefix(message: &str, prefix: &str) -> String {
    let is_word = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let mut restored = String::with_capacity(message.len());
    let mut rest = message;
    while let Some((before, after)) = rest.split_once(prefix) {
        restored.push_str(before);
        rest = after;
        if restored.ends_with(is_word) {
            restored.push_str(prefix);
        } else if let Some((stored, tail)) = after.strip_prefix('`').and_then(|name| name.split_once('`')) {
            let Some((database, table)) = stored.split_once('.') else { continue };
            let quote = if table.chars().all(is_word) { "" } else { "`" };
            restored.extend([database, ".", quote, table, quote]);
            rest = tail;
        }
    }
    restored + rest
}
