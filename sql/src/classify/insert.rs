//! Finds where the SQL of an INSERT ends and its rows begin.

use crate::cursor::Cursor;
use crate::token::TokenKind;

/// Whether what follows INSERT is certainly `INTO target [(columns)] [SETTINGS …]`, then `VALUES` or
/// `FORMAT name`, then nothing but rows.
pub(super) fn has_inline_rows(mut cursor: Cursor<'_>) -> bool {
    // The server still looks for these two keywords where the rows would start.
    skip_to_rows(&mut cursor).is_some() && !cursor.next_is_any(&["PARALLEL", "SETTINGS"])
}

fn skip_to_rows(cursor: &mut Cursor<'_>) -> Option<()> {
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
    let rows_follow = source.is("VALUES") || (source.is("FORMAT") && cursor.next()?.kind == TokenKind::Word);
    rows_follow.then_some(())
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
