//! ClickHouse's type names, read as far as JSON needs to tell the types apart.

use housegate_sql::{Lexer, Token, TokenKind};

/// Deeper types count as [`Type::Other`].
const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::mcp) enum Type {
    Bool,
    Integer {
        is_signed: bool,
        bits: u16,
    },
    Float,
    Decimal {
        scale: usize,
    },
    /// Has a `format` in JSON Schema, or none.
    Text(Option<&'static str>),
    Date {
        is_wide: bool,
    },
    DateTime {
        is_wide: bool,
    },
    Enum(Vec<String>),
    Nullable(Box<Type>),
    Array(Box<Type>),
    Map(Box<Type>, Box<Type>),
    /// Its members, which all have a name or all have none.
    Tuple(Vec<(Option<String>, Type)>),
    /// JSON, Dynamic, Variant, aggregate states, geometry, and whatever ClickHouse adds.
    Other,
}

impl Type {
    pub fn parse(name: &str) -> Self {
        let tokens: Vec<_> = Lexer::new(name.as_bytes()).filter(Token::is_significant).collect();
        Self::of(&tokens, 0).unwrap_or(Self::Other)
    }

    fn of(tokens: &[Token<'_>], depth: usize) -> Option<Self> {
        let (name, rest) = tokens.split_first().filter(|_| depth < MAX_DEPTH)?;
        let arguments = match rest {
            [] => Vec::new(),
            [open, inside @ .., close] if open.is("(") && close.is(")") => split_at_commas(inside),
            _ => return None,
        };
        let inner = |tokens: &[Token<'_>]| Self::of(tokens, depth + 1).unwrap_or(Self::Other);
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let scale =
            |tokens: &[Token<'_>]| Some(Self::Decimal { scale: text(tokens.first()?.text).parse().ok()? });
        Some(match (str::from_utf8(name.text).ok()?, &arguments[..]) {
            ("Nullable", [of]) => Self::Nullable(inner(of).into()),
            ("LowCardinality", [of]) | ("SimpleAggregateFunction", [_, of]) => inner(of),
            ("Array", [of]) => Self::Array(inner(of).into()),
            ("Map", [key, value]) => Self::Map(inner(key).into(), inner(value).into()),
            ("Tuple" | "Nested", members) => {
                let member = |tokens: &&[Token<'_>]| match tokens {
                    [label, next, ..] if !next.is("(") => {
                        (label.identifier().map(|label| text(&label)), inner(&tokens[1..]))
                    }
                    _ => (None, inner(tokens)),
                };
                let tuple = Self::Tuple(members.iter().map(member).collect());
                if name.is("Nested") { Self::Array(tuple.into()) } else { tuple }
            }
            ("Enum" | "Enum8" | "Enum16", members) => {
                let label = |tokens: &&[Token<'_>]| Some(text(&tokens.first()?.string()?));
                Self::Enum(members.iter().map(label).collect::<Option<_>>()?)
            }
            ("Decimal", [] | [_]) => Self::Decimal { scale: 0 },
            ("Decimal", [_, digits])
            | ("Decimal32" | "Decimal64" | "Decimal128" | "Decimal256", [digits]) => scale(digits)?,
            ("Bool" | "Boolean", _) => Self::Bool,
            ("Float32" | "Float64" | "BFloat16", _) => Self::Float,
            ("String" | "FixedString" | "Time" | "Time64" | "IPv6", _) => Self::Text(None),
            ("UUID", _) => Self::Text(Some("uuid")),
            ("IPv4", _) => Self::Text(Some("ipv4")),
            ("Date" | "Date32", _) => Self::Date { is_wide: name.is("Date32") },
            ("DateTime" | "DateTime64", _) => Self::DateTime { is_wide: name.is("DateTime64") },
            (name, _) => {
                let bits = name.trim_start_matches('U').strip_prefix("Int")?.parse().ok();
                let bits = bits.filter(|bits| [8, 16, 32, 64, 128, 256].contains(bits))?;
                Self::Integer { is_signed: !name.starts_with('U'), bits }
            }
        })
    }

    /// Whether a value of it can be given in JSON.
    pub fn takes_json(&self) -> bool {
        match self {
            Self::Other => false,
            Self::Nullable(inner) | Self::Array(inner) => inner.takes_json(),
            Self::Map(key, value) => key.takes_json() && value.takes_json(),
            Self::Tuple(members) => members.iter().all(|(_, member)| member.takes_json()),
            _ => true,
        }
    }
}

fn split_at_commas<'t, 'a>(tokens: &'t [Token<'a>]) -> Vec<&'t [Token<'a>]> {
    let mut depth = 0_usize;
    let parts = tokens.split(|token| {
        match token.kind {
            TokenKind::Open => depth += 1,
            TokenKind::Close => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0 && token.is(",")
    });
    parts.filter(|part| !part.is_empty()).collect()
}
