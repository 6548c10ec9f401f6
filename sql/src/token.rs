//! Tokens, and the names and strings that they spell.

use std::borrow::Cow;

use crate::quote::unescape;

/// What a token is. The boundaries are ClickHouse's; most of its operators share one kind here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// ASCII or Unicode white space.
    Whitespace,
    /// `-- …`, `// …`, `# …`, `#!…` or a nesting `/* … */`.
    Comment,
    /// A keyword or an unquoted name.
    Word,
    /// A number without its sign.
    Number,
    /// `'…'`, `‘…’`, `x'…'` or `b'…'`.
    String,
    /// `$tag$…$tag$`.
    Heredoc,
    /// `` `…` ``, `"…"` or `“…”`.
    QuotedIdentifier,
    /// `(`, `[` or `{`.
    Open,
    /// `)`, `]` or `}`.
    Close,
    /// Any other operator or punctuation.
    Symbol,
    /// Text that ClickHouse refuses. An unclosed quote or comment runs to the end of the input.
    Invalid,
    /// The rest of an input that exceeds [`MAX_UNCLOSED_HEREDOCS`](crate::MAX_UNCLOSED_HEREDOCS).
    /// ClickHouse may well accept it, so nothing can be assumed about it.
    Unread,
}

/// A piece of the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token<'a> {
    /// What it is.
    pub kind: TokenKind,
    /// Its offset in the input.
    pub start: usize,
    /// Its bytes, quotes included. Never empty.
    pub text: &'a [u8],
}

impl<'a> Token<'a> {
    /// Whether the parser sees it: it is neither white space nor a comment.
    pub fn is_significant(&self) -> bool {
        !matches!(self.kind, TokenKind::Whitespace | TokenKind::Comment)
    }

    /// Whether it is this keyword (in any case) or this punctuation. Quoted text never is.
    #[inline]
    pub fn is(&self, keyword_or_symbol: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword_or_symbol.as_bytes())
    }

    /// Whether [`Token::is`] holds for one of `choices`.
    #[inline]
    pub fn is_any(&self, choices: &[&str]) -> bool {
        choices.iter().any(|choice| self.is(choice))
    }

    /// The name that a word or a quoted identifier spells. `None` for other tokens, an empty name and a
    /// malformed `\x` escape.
    pub fn identifier(&self) -> Option<Cow<'a, [u8]>> {
        match self.kind {
            TokenKind::Word => Some(Cow::Borrowed(self.text)),
            TokenKind::QuotedIdentifier => self.unquoted().filter(|name| !name.is_empty()),
            _ => None,
        }
    }

    /// The bytes that a string or a heredoc spells. `None` for other tokens and a malformed `\x` escape.
    pub fn string(&self) -> Option<Cow<'a, [u8]>> {
        match (self.kind, self.text) {
            (TokenKind::Heredoc, [_, after @ ..]) => {
                self.inside(memchr::memchr(b'$', after)? + 2).map(Cow::from)
            }
            (TokenKind::String, [b'x' | b'X', _, digits @ .., _]) => pack_digits(digits, 16, 2),
            (TokenKind::String, [b'b' | b'B', _, digits @ .., _]) => pack_digits(digits, 2, 8),
            (TokenKind::String, _) => self.unquoted(),
            _ => None,
        }
    }

    fn unquoted(&self) -> Option<Cow<'a, [u8]>> {
        match self.text.first()? {
            quote @ (b'\'' | b'"' | b'`') => unescape(self.inside(1)?, *quote),
            // Typographic quotes know no escapes.
            _ => self.inside("“".len()).map(Cow::from),
        }
    }

    fn inside(&self, delimiter_bytes: usize) -> Option<&'a [u8]> {
        self.text.get(delimiter_bytes..self.text.len().checked_sub(delimiter_bytes)?)
    }
}

/// Packs digits into bytes. A short group comes first, as if padded with zeros.
fn pack_digits(digits: &[u8], radix: u32, per_byte: usize) -> Option<Cow<'static, [u8]>> {
    let byte = |group| u8::from_str_radix(str::from_utf8(group).ok()?, radix).ok();
    digits.rchunks(per_byte).rev().map(byte).collect::<Option<Vec<u8>>>().map(Cow::from)
}
