//! Finds where the SQL of an INSERT ends and its rows begin.

use crate::cursor::Cursor;
use crate::token::{Token, TokenKind};

/// Whether what follows INSERT is certainly `INTO target [(columns)] [SETTINGS …]`, then `VALUES` or
/// `FORMAT name`, then nothing but rows.
pub(super) fn has_inline_rows(mut cursor: Cursor<'_>) -> bool {
    // The server still looks for these two keywords where the rows would start.
    skip_to_rows(&mut cursor).is_some() && !cursor.next_is_any(&["PARALLEL", "SETTINGS"])
}

/// `sql` without the inline rows of an INSERT, unless they are in a format that may hold expressions.
pub(crate) fn without_rows(sql: &[u8]) -> &[u8] {
    let mut cursor = Cursor::new(sql);
    let is_insert = cursor.eat(&["INSERT"]) && has_inline_rows(cursor.clone());
    let format = is_insert.then(|| skip_to_rows(&mut cursor)).flatten().filter(|format| !format.is("VALUES"));
    format.and_then(|format| sql.get(..format.start + format.text.len())).unwrap_or(sql)
}

/// Returns the name of the rows' format.
fn skip_to_rows<'a>(cursor: &mut Cursor<'a>) -> Option<Token<'a>> {
    cursor.eat(&["INTO"]).then_some(())?;
    cursor.eat(&["TABLE"]);
    cursor.eat(&["FUNCTION"]);
    // Here the word before was the table's name after all.
    if cursor.skip_term()?.is_any(&["SELECT", "WITH", "FROM"]) {
        return None;
    }
    if cursor.eat(&["."]) {
        cursor.skip_term()?;
    }
    // A table function's arguments, and the columns.
    while cursor.next_is_any(&["("]) {
        cursor.skip_term()?;
    }
    if cursor.eat(&["SETTINGS"]) {
        skip_settings(cursor)?;
    }
    let source = cursor.next()?;
    if source.is("FORMAT") {
        return cursor.next().filter(|name| name.kind == TokenKind::Word);
    }
    source.is("VALUES").then_some(source)
}

fn skip_settings(cursor: &mut Cursor<'_>) -> Option<()> {
    loop {
        cursor.next()?;
        cursor.eat(&["="]).then_some(())?;
        cursor.eat(&["-"]);
        cursor.skip_term()?;
        if !cursor.eat(&[","]) {
            return Some(());
        }
    }
}
