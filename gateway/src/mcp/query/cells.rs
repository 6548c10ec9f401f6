//! The cells of a result as JSON that loses no digit in a reader whose numbers are all doubles.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use serde_json::{Map, Number, Value};

use super::Type;

/// The largest integer that no other rounds to.
pub(super) const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;
/// What is nested deeper stays JSON text in a string, which keeps the result within parsers' own limits.
const MAX_DEPTH: usize = 64;

pub(super) fn exact(cell: &RawValue, kind: &Type) -> serde_json::Result<Value> {
    convert(cell, kind, 0)
}

fn convert(cell: &RawValue, kind: &Type, depth: usize) -> serde_json::Result<Value> {
    let text = cell.get();
    if let Type::Nullable(inner) = kind {
        return convert(cell, inner, depth);
    }
    Ok(match text.as_bytes().first() {
        Some(b'[' | b'{') if depth == MAX_DEPTH => text.into(),
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(text)?;
            let kind_at = |index: usize| match kind {
                Type::Array(inner) => inner,
                Type::Tuple(members) => members.get(index).map_or(&Type::Other, |(_, member)| member),
                _ => &Type::Other,
            };
            let items =
                items.iter().enumerate().map(|(index, item)| convert(item, kind_at(index), depth + 1));
            Value::Array(items.collect::<Result<_, _>>()?)
        }
        Some(b'{') => {
            let mut object = Map::new();
            for (key, item) in serde_json::from_str::<BTreeMap<String, &RawValue>>(text)? {
                let kind = match kind {
                    Type::Map(_, value) => value,
                    Type::Tuple(members) => (members.iter().find(|(name, _)| name.as_ref() == Some(&key)))
                        .map_or(&Type::Other, |(_, member)| member),
                    _ => &Type::Other,
                };
                object.insert(key, convert(item, kind, depth + 1)?);
            }
            Value::Object(object)
        }
        Some(b'-' | b'0'..=b'9') => number(text, kind).map_or_else(|| text.into(), Value::Number),
        // Some servers and profiles put every wide integer in quotes.
        Some(b'"') if matches!(kind, Type::Integer { .. }) => {
            let digits = text.trim_matches('"');
            number(digits, kind).map_or_else(|| digits.into(), Value::Number)
        }
        _ => serde_json::from_str(text)?,
    })
}

/// `None` for a number that must be a string.
fn number(text: &str, kind: &Type) -> Option<Number> {
    let float = || text.parse().ok().and_then(Number::from_f64);
    let integer = text.parse::<i64>().ok().filter(|value| value.unsigned_abs() <= MAX_SAFE_INTEGER);
    match kind {
        Type::Decimal { .. } => None,
        Type::Float => integer.map(Number::from).or_else(float),
        _ if !text.contains(['.', 'e']) => integer.map(Number::from),
        // In a Dynamic or JSON value, a decimal and a float look alike.
        _ => float()
            .filter(|float| text.contains('e') || float.as_f64().is_some_and(|it| it.to_string() == text)),
    }
}
