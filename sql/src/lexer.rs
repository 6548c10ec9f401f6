//! Splits SQL into tokens at the same places as ClickHouse does.
//!
//! The tokens cover the input without gaps, whatever it holds. Lexing is linear and does not allocate.

mod number;
#[cfg(test)]
mod tests;

use memchr::{memchr, memchr2, memmem};

use crate::token::{Token, TokenKind};

/// How many `$tag$` without a closing twin one input may hold. Each costs a search to the end of the
/// input, so past this the rest becomes one [`TokenKind::Unread`] token.
pub const MAX_UNCLOSED_HEREDOCS: usize = 16;

/// The kind and the length of the token at the start of some text.
type Scanned = (TokenKind, usize);

/// An iterator over the tokens of some SQL, white space and comments included.
#[derive(Clone, Debug)]
pub struct Lexer<'a> {
    rest: &'a [u8],
    offset: usize,
    previous: Previous,
    unclosed_heredocs: usize,
}

/// The last significant token, as far as it decides how `.1` and `1.1` are read.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Previous {
    Dot,
    Operand,
    Other,
}

impl<'a> Lexer<'a> {
    /// A lexer at the start of `sql`.
    pub fn new(sql: &'a [u8]) -> Self {
        Self { rest: sql, offset: 0, previous: Previous::Other, unclosed_heredocs: 0 }
    }

    /// The input that is not yet read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    fn scan(&mut self) -> Option<Scanned> {
        let text = self.rest;
        Some(match text {
            [] => return None,
            [first, ..] if is_ascii_space(*first) => (TokenKind::Whitespace, run(text, is_ascii_space)),
            [b'x' | b'X', b'\'', _, ..] => digit_string(text, |byte| byte.is_ascii_hexdigit()),
            [b'b' | b'B', b'\'', _, ..] => digit_string(text, |byte| matches!(byte, b'0' | b'1')),
            [b'a'..=b'z' | b'A'..=b'Z' | b'_', ..] => word(text),
            [b'0'..=b'9', ..] => number::from_digit(text, self.previous == Previous::Dot),
            [b'.', after @ ..] if self.dot_starts_number(after) => number::from_dot(text),
            [b'\'', ..] => quoted(text, b'\'', TokenKind::String),
            [quote @ (b'"' | b'`'), ..] => quoted(text, *quote, TokenKind::QuotedIdentifier),
            [0xE2, 0x80, 0x98, _, _, _, ..] => typographic(text, "’", TokenKind::String),
            [0xE2, 0x80, 0x9C, _, _, _, ..] => typographic(text, "”", TokenKind::QuotedIdentifier),
            [b'$', after @ ..] => self.dollar(text, after),
            [b'-', b'-', ..] | [b'/', b'/', ..] | [b'#', b' ' | b'!', ..] => {
                (TokenKind::Comment, memchr(b'\n', text).unwrap_or(text.len()))
            }
            [b'/', b'*', ..] => block_comment(text),
            [b'(' | b'[' | b'{', ..] => (TokenKind::Open, 1),
            [b')' | b']' | b'}', ..] => (TokenKind::Close, 1),
            [b'#' | b'!' | b'\\', ..] if symbol_length(text).is_none() => (TokenKind::Invalid, 1),
            [_, after @ ..] => match (symbol_length(text), unicode_space_length(text)) {
                (Some(length), _) => (TokenKind::Symbol, length),
                (None, 0) => (TokenKind::Invalid, 1 + run(after, is_utf8_continuation)),
                (None, length) => (TokenKind::Whitespace, length),
            },
        })
    }

    fn dot_starts_number(&self, after: &[u8]) -> bool {
        self.offset == 0
            || (self.previous != Previous::Operand && after.first().is_some_and(u8::is_ascii_digit))
    }

    /// `$` opens a heredoc only if the same tag comes again. Otherwise it starts a word or stands alone.
    fn dollar(&mut self, text: &[u8], after: &[u8]) -> Scanned {
        let tag_length = run(after, is_word_byte);
        if let Some((delimiter @ [.., b'$'], body)) = text.split_at_checked(tag_length + 2) {
            if let Some(body_length) = memmem::find(body, delimiter) {
                return (TokenKind::Heredoc, body_length + 2 * delimiter.len());
            }
            self.unclosed_heredocs += 1;
            if self.unclosed_heredocs > MAX_UNCLOSED_HEREDOCS {
                return (TokenKind::Unread, text.len());
            }
        }
        if tag_length == 0 { (TokenKind::Symbol, 1) } else { word(text) }
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let (kind, length) = self.scan()?;
        let (text, rest) = self.rest.split_at_checked(length)?;
        let token = Token { kind, start: self.offset, text };
        self.rest = rest;
        self.offset += length;
        self.previous = match (kind, text) {
            (TokenKind::Whitespace | TokenKind::Comment, _) => self.previous,
            (TokenKind::Symbol, b".") => Previous::Dot,
            (TokenKind::Word | TokenKind::QuotedIdentifier | TokenKind::Number, _) => Previous::Operand,
            (TokenKind::Close, b")" | b"]") => Previous::Operand,
            _ => Previous::Other,
        };
        Some(token)
    }
}

/// How many bytes at the start of `text` are `wanted`.
fn run(text: &[u8], wanted: impl Fn(u8) -> bool) -> usize {
    text.iter().position(|byte| !wanted(*byte)).unwrap_or(text.len())
}

/// `text` from `offset` on, or nothing if it is shorter.
fn from(text: &[u8], offset: usize) -> &[u8] {
    text.get(offset..).unwrap_or_default()
}

fn is_ascii_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

pub(crate) fn is_utf8_continuation(byte: u8) -> bool {
    matches!(byte, 0x80..=0xBF)
}

fn word(text: &[u8]) -> Scanned {
    (TokenKind::Word, run(text, |byte| is_word_byte(byte) || byte == b'$'))
}

fn quoted(text: &[u8], quote: u8, kind: TokenKind) -> Scanned {
    let mut at = 1;
    while let Some(distance) = memchr2(quote, b'\\', from(text, at)) {
        at += distance;
        if text.get(at) == Some(&quote) && text.get(at + 1) != Some(&quote) {
            return (kind, at + 1);
        }
        // A backslash with the byte that it escapes, or a doubled quote.
        at += 2;
    }
    (TokenKind::Invalid, text.len())
}

fn typographic(text: &[u8], closing: &str, kind: TokenKind) -> Scanned {
    match memmem::find(text, closing.as_bytes()) {
        Some(at) => (kind, at + closing.len()),
        None => (TokenKind::Invalid, text.len()),
    }
}

/// `x'…'` or `b'…'`.
fn digit_string(text: &[u8], is_digit: impl Fn(u8) -> bool) -> Scanned {
    let end = 2 + run(from(text, 2), is_digit);
    match text.get(end) {
        Some(b'\'') => (TokenKind::String, end + 1),
        _ => (TokenKind::Invalid, text.len()),
    }
}

fn block_comment(text: &[u8]) -> Scanned {
    let mut depth = 1_usize;
    let mut at = 2;
    while depth > 0 {
        match from(text, at) {
            [] => return (TokenKind::Invalid, text.len()),
            [b'/', b'*', ..] => (depth, at) = (depth + 1, at + 2),
            [b'*', b'/', ..] => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
    (TokenKind::Comment, at)
}

fn symbol_length(text: &[u8]) -> Option<usize> {
    match text {
        // The last is U+2212, the mathematical minus.
        [b'<', b'=', b'>', ..] | [b'!', b'~', b'*', ..] | [0xE2, 0x88, 0x92, ..] => Some(3),
        [b'<' | b'>' | b'=' | b'!', b'=', ..]
        | [b'<' | b'-' | b'|', b'>', ..]
        | [b':', b':', ..]
        | [b'|', b'|', ..]
        | [b'@', b'@', ..]
        | [b'!', b'~', ..]
        | [b'~', b'*', ..]
        | [b'\\', b'G', ..] => Some(2),
        [first, ..] if b",;.+-*/%=<>?^:|@~".contains(first) => Some(1),
        _ => None,
    }
}

/// The length of the white space at the start of `text`. ClickHouse's set is not Unicode's: it has the
/// zero-width characters and the byte-order mark, and lacks U+1680.
fn unicode_space_length(text: &[u8]) -> usize {
    let mut at = 0;
    loop {
        at += match from(text, at) {
            [first, ..] if is_ascii_space(*first) => 1,
            [0xC2, 0x85 | 0xA0, ..] => 2,
            [0xE1, 0xA0, 0x8E, ..]
            | [0xE2, 0x80, 0x80..=0x8D | 0xA8 | 0xA9 | 0xAF, ..]
            | [0xE2, 0x81, 0x9F | 0xA0, ..]
            | [0xE3, 0x80, 0x80, ..]
            | [0xEF, 0xBB, 0xBF, ..] => 3,
            _ => return at,
        };
    }
}
