//! The significant tokens of one statement, with brackets matched, up to any inline rows.

use std::borrow::Cow;

use super::analysis::{Reason, Refused};
use super::insert::DataFinder;
use crate::cursor::Cursor;
use crate::token::{Token, TokenKind};

/// The most text that a statement may have before its inline rows.
pub const MAX_STATEMENT_BYTES: usize = 16 << 20;
/// The most tokens that a statement may have before its inline rows.
pub const MAX_TOKENS: usize = 1 << 20;
/// The deepest nesting of brackets.
pub const MAX_NESTING: usize = 200;

/// How much of a token an error message quotes.
const EXCERPT_BYTES: usize = 64;

/// Words after which an operand must follow.
const BEFORE_OPERAND: &[&str] = &[
    "SELECT", "DISTINCT", "ALL", "WITH", "WHERE", "PREWHERE", "HAVING", "QUALIFY", "BY", "ON", "AND", "OR",
    "NOT", "IN", "LIKE", "ILIKE", "REGEXP", "BETWEEN", "CASE", "WHEN", "THEN", "ELSE", "AS", "FROM", "JOIN",
    "USING", "INTERVAL", "MOD", "DIV", "TIES", "ZONE", "ESCAPE",
];

pub(super) struct Tokens<'a> {
    list: Vec<Token<'a>>,
    /// For a bracket, the index of its twin. For anything else, its own.
    partners: Vec<usize>,
    /// Stands for every index out of range.
    end: Token<'a>,
    /// Whether the tokens stop where inline rows may begin.
    pub(super) stops_at_data: bool,
}

impl<'a> Tokens<'a> {
    pub(super) fn read(sql: &'a [u8]) -> Result<Self, Refused> {
        let capacity = (sql.len() / 3).min(1024);
        let mut tokens = Self {
            list: Vec::with_capacity(capacity),
            partners: Vec::with_capacity(capacity),
            end: Token { kind: TokenKind::Whitespace, start: sql.len(), text: b"" },
            stops_at_data: false,
        };
        let mut open = Vec::new();
        let mut data = DataFinder::default();
        let mut cursor = Cursor::new(sql);
        while let Some(token) = cursor.next() {
            if token.is(";") {
                if !cursor.is_at_end() {
                    return Err(Refused::forbidden("more than one statement in a query"));
                }
                break;
            }
            tokens.push(token, &mut open)?;
            if open.is_empty() && tokens.is(0, "INSERT") && data.begins_after_last(&tokens) {
                // The server looks for another statement before it takes the rest for rows.
                if cursor.eat(&["PARALLEL", "WITH"]) {
                    return Err(Refused::forbidden("PARALLEL WITH"));
                }
                tokens.stops_at_data = true;
                break;
            }
        }
        match open.pop() {
            Some(unclosed) => Err(tokens.unexpected(unclosed)),
            None => Ok(tokens),
        }
    }

    fn push(&mut self, token: Token<'a>, open: &mut Vec<usize>) -> Result<(), Refused> {
        let index = self.len();
        self.list.push(token);
        self.partners.push(index);
        let too_large = |limit, unit| {
            Err(Refused::new(Reason::TooLarge, format!("the statement has more than {limit} {unit}")))
        };
        match token.kind {
            _ if index >= MAX_TOKENS => return too_large(MAX_TOKENS, "tokens"),
            _ if self.end_of(index) > MAX_STATEMENT_BYTES => return too_large(MAX_STATEMENT_BYTES, "bytes"),
            TokenKind::Open if open.len() >= MAX_NESTING => return too_large(MAX_NESTING, "nested brackets"),
            TokenKind::Open => open.push(index),
            TokenKind::Close => {
                let twin = open.pop().ok_or_else(|| self.unexpected(index))?;
                if !matches!((self.at(twin).text, token.text), (b"(", b")") | (b"[", b"]") | (b"{", b"}")) {
                    return Err(self.unexpected(index));
                }
                self.partners.swap(twin, index);
            }
            TokenKind::Invalid | TokenKind::Unread => return Err(self.unexpected(index)),
            // Spliced text could close a `$tag$` that is open, and so turn SQL into a string.
            TokenKind::Word | TokenKind::Symbol if token.text.starts_with(b"$") => {
                return Err(self.unexpected(index));
            }
            TokenKind::QuotedIdentifier if token.identifier().is_none() => return Err(self.unexpected(index)),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.list.len()
    }

    #[inline]
    pub(super) fn at(&self, index: usize) -> &Token<'a> {
        self.list.get(index).unwrap_or(&self.end)
    }

    /// The token `distance` places before `index`.
    #[inline]
    pub(super) fn before(&self, index: usize, distance: usize) -> &Token<'a> {
        self.at(index.wrapping_sub(distance))
    }

    #[inline]
    pub(super) fn is(&self, index: usize, text: &str) -> bool {
        self.at(index).is(text)
    }

    #[inline]
    pub(super) fn is_any(&self, index: usize, choices: &[&str]) -> bool {
        self.at(index).is_any(choices)
    }

    pub(super) fn are(&self, index: usize, sequence: &[&str]) -> bool {
        sequence.iter().zip(index..).all(|(text, index)| self.is(index, text))
    }

    /// Steps over `sequence` if it comes next.
    pub(super) fn eat(&self, index: &mut usize, sequence: &[&str]) -> bool {
        let found = self.are(*index, sequence);
        if found {
            *index += sequence.len();
        }
        found
    }

    pub(super) fn partner(&self, index: usize) -> usize {
        self.partners.get(index).copied().unwrap_or(index)
    }

    /// The index after a token, or after the whole group that it opens.
    pub(super) fn skip(&self, index: usize) -> usize {
        self.partner(index).max(index) + 1
    }

    /// The indexes from `start` to `end` that are in no bracket. A group counts as its opening bracket.
    pub(super) fn level(&self, start: usize, end: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(start), |index| Some(self.skip(*index))).take_while(move |at| *at < end)
    }

    /// Where each argument in the brackets at `open` starts and ends.
    pub(super) fn arguments(&self, open: usize) -> Vec<(usize, usize)> {
        let close = self.partner(open);
        let mut start = open + 1;
        let commas = self.level(start, close).filter(|index| self.is(*index, ","));
        let all = commas.chain([close]).map(|end| (std::mem::replace(&mut start, end + 1), end));
        all.filter(|(start, end)| start < end).collect()
    }

    /// The byte offset after a token.
    pub(super) fn end_of(&self, index: usize) -> usize {
        self.at(index).start + self.at(index).text.len()
    }

    pub(super) fn is_name(&self, index: usize) -> bool {
        matches!(self.at(index).kind, TokenKind::Word | TokenKind::QuotedIdentifier)
    }

    pub(super) fn is_string(&self, index: usize) -> bool {
        matches!(self.at(index).kind, TokenKind::String | TokenKind::Heredoc)
    }

    /// The index after `a.b.c`.
    pub(super) fn after_path(&self, mut index: usize) -> usize {
        while self.is(index + 1, ".") && self.is_name(index + 2) {
            index += 2;
        }
        index + 1
    }

    /// The text that a name or a string spells.
    pub(super) fn text(&self, index: usize) -> Result<Cow<'a, str>, Refused> {
        let token = self.at(index);
        let text = match token.identifier().or_else(|| token.string()) {
            Some(Cow::Borrowed(bytes)) => str::from_utf8(bytes).ok().map(Cow::from),
            Some(Cow::Owned(bytes)) => String::from_utf8(bytes).ok().map(Cow::from),
            None => None,
        };
        text.ok_or_else(|| self.unexpected(index))
    }

    /// Whether an operator, rather than an operand, seems to be due at `index`.
    pub(super) fn follows_operand(&self, index: usize) -> bool {
        let previous = self.before(index, 1);
        match previous.kind {
            TokenKind::Word => self.before(index, 2).is(".") || !previous.is_any(BEFORE_OPERAND),
            TokenKind::Symbol | TokenKind::Open | TokenKind::Whitespace => false,
            _ => true,
        }
    }

    /// Whether the token, or what its brackets hold, begins like a query.
    pub(super) fn starts_query(&self, mut index: usize) -> bool {
        while self.is(index, "(") {
            index += 1;
        }
        self.is_any(index, &["SELECT", "WITH", "FROM"]) && !self.is_any(index + 1, &[")", ",", "."])
    }

    pub(super) fn excerpt(&self, index: usize) -> Cow<'a, str> {
        let text = self.at(index).text;
        String::from_utf8_lossy(text.get(..EXCERPT_BYTES).unwrap_or(text))
    }

    pub(super) fn unexpected(&self, index: usize) -> Refused {
        let message = match self.list.get(index) {
            Some(token) => {
                format!(
                    "the gateway does not understand {:?} at position {}",
                    self.excerpt(index),
                    token.start + 1
                )
            }
            None => "the statement ends too early".to_owned(),
        };
        Refused::new(Reason::NotUnderstood, message)
    }
}
