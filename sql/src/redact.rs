//! Makes a query fit to show in logs and the admin API: short, valid UTF-8, and without credentials.

mod names;
#[cfg(test)]
mod tests;

use crate::lexer::{Lexer, is_utf8_continuation};
use crate::token::{Token, TokenKind};

const MASK: &str = "'[HIDDEN]'";

/// At most `max_bytes` of `sql`, then `…` if there was more. Literals that may be credentials become
/// `'[HIDDEN]'`, and bytes that are not UTF-8 become U+FFFD. The work depends on `max_bytes` alone.
pub fn redact(sql: &[u8], max_bytes: usize) -> String {
    let head = head(sql, max_bytes);
    let mut shown = String::with_capacity(head.len() + '…'.len_utf8());
    let mut context = Context::default();
    for token in Lexer::new(head) {
        let hides = context.hides_literals();
        if token.kind == TokenKind::Unread || (hides && may_open_literal(token)) {
            shown.push_str(MASK);
            break;
        }
        if hides && is_literal(token) {
            shown.push_str(MASK);
        } else {
            shown.push_str(&String::from_utf8_lossy(token.text));
        }
        if token.is_significant() {
            context.advance(token);
        }
    }
    // Masks and replacement characters can be longer than what they stand for.
    if head.len() < sql.len() || shown.len() > max_bytes {
        shown.truncate(shown.floor_char_boundary(max_bytes));
        shown.push('…');
    }
    shown
}

/// The first `max_bytes` of `sql`, less a character that the cut would split.
fn head(sql: &[u8], max_bytes: usize) -> &[u8] {
    let starts_character = |at: &usize| !sql.get(*at).copied().is_some_and(is_utf8_continuation);
    let end = (max_bytes.saturating_sub(3)..=max_bytes).rev().find(starts_character).unwrap_or(max_bytes);
    sql.get(..end).unwrap_or(sql)
}

/// Table functions and engines also take a double-quoted name for a string.
fn is_literal(token: Token<'_>) -> bool {
    matches!(token.kind, TokenKind::String | TokenKind::Heredoc) || token.text.starts_with(b"\"")
}

/// Whether `token` may be the start of a literal whose end was cut off or never written.
fn may_open_literal(token: Token<'_>) -> bool {
    token.kind == TokenKind::Invalid || (token.kind != TokenKind::Heredoc && token.text.starts_with(b"$"))
}

/// What the tokens so far say about the next literal.
#[derive(Default)]
struct Context<'a> {
    previous: Option<Token<'a>>,
    /// After IDENTIFIED or NAMED COLLECTION, up to the end.
    in_credentials_statement: bool,
    in_settings: bool,
    /// After a name like `password`, up to its value.
    before_secret_value: bool,
    /// How many brackets are open since, and including, the one that began secret arguments.
    secret_depth: usize,
}

impl<'a> Context<'a> {
    fn hides_literals(&self) -> bool {
        self.in_credentials_statement || self.before_secret_value || self.secret_depth > 0
    }

    fn advance(&mut self, token: Token<'a>) {
        let previous = self.previous.replace(token);
        let name = token.identifier();
        match token.kind {
            TokenKind::Open if self.hides_literals() || previous.is_some_and(names::takes_credentials) => {
                self.secret_depth += 1;
            }
            TokenKind::Close => self.secret_depth = self.secret_depth.saturating_sub(1),
            _ if token.is("IDENTIFIED") => self.in_credentials_statement = true,
            _ if token.is("COLLECTION") && previous.is_some_and(|word| word.is("NAMED")) => {
                self.in_credentials_statement = true;
            }
            _ if token.is_any(&["SETTINGS", "SETTING"]) || (token.is("SET") && previous.is_none()) => {
                self.in_settings = true;
            }
            _ if token.is_any(&["SELECT", "FROM", "WHERE"]) => self.in_settings = false,
            _ => {}
        }
        if !token.is_any(&["=", "=="]) {
            self.before_secret_value = name.is_some_and(|name| {
                names::is_secret(&name) || (self.in_settings && names::is_secret_setting(&name))
            });
        }
    }
}
