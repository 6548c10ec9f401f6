//! A tool's arguments: the JSON Schema of a ClickHouse type, and a JSON value as a query parameter of it.
//!
//! ClickHouse wraps an integer that is too large, clamps a date and drops a decimal's last digits, all without
//! a word. So values are checked here.

use housegate_sql::quote_string;
use serde_json::{Map, Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::Type;
use super::cells::MAX_SAFE_INTEGER;

const TWO_TO_THE_255: &str = "57896044618658097711785492504343953926634992332820282019728792003956564819968";
const TWO_TO_THE_256: &str = "115792089237316195423570985008687907853269984665640564039457584007913129639936";

impl Type {
    pub fn schema(&self) -> Value {
        match self {
            Self::Bool => json!({ "type": "boolean" }),
            Self::Integer { bits: 64.., .. } => {
                json!({ "type": ["integer", "string"], "pattern": "^-?[0-9]+$" })
            }
            &Self::Integer { is_signed, bits } => {
                let end = 1_i64 << (bits - u16::from(is_signed));
                json!({ "type": "integer", "minimum": if is_signed { -end } else { 0 }, "maximum": end - 1 })
            }
            Self::Float => json!({ "type": "number" }),
            Self::Decimal { .. } => {
                json!({ "type": ["number", "string"], "pattern": r"^-?[0-9]+(\.[0-9]+)?$" })
            }
            Self::Text(None) | Self::Other => json!({ "type": "string" }),
            Self::Text(Some(format)) => json!({ "type": "string", "format": format }),
            Self::Date { .. } => json!({ "type": "string", "format": "date" }),
            Self::DateTime { .. } => json!({ "type": "string", "format": "date-time" }),
            Self::Enum(labels) => json!({ "type": "string", "enum": labels }),
            Self::Nullable(inner) => {
                let mut schema = inner.schema();
                match &mut schema["type"] {
                    Value::Array(types) => types.push("null".into()),
                    single => *single = json!([single, "null"]),
                }
                if let Some(Value::Array(labels)) = schema.get_mut("enum") {
                    labels.push(Value::Null);
                }
                schema
            }
            Self::Array(inner) => json!({ "type": "array", "items": inner.schema() }),
            Self::Map(_, value) => json!({ "type": "object", "additionalProperties": value.schema() }),
            Self::Tuple(members) => {
                let named = members.iter().map(|(name, member)| Some((name.clone()?, member.schema())));
                if let Some(properties) = named.collect::<Option<Map<_, _>>>() {
                    let names: Vec<_> = properties.keys().collect();
                    return json!({
                        "type": "object", "properties": properties, "required": names, "additionalProperties": false,
                    });
                }
                let items: Vec<_> = members.iter().map(|(_, member)| member.schema()).collect();
                json!({ "type": "array", "prefixItems": items, "minItems": items.len(), "maxItems": items.len() })
            }
        }
    }

    /// The text of a query parameter, or what was expected instead of `value`.
    pub fn bind(&self, value: &Value) -> Result<String, String> {
        self.write(value, false)
    }

    /// A value by itself is written as in TabSeparated, and one inside another as in SQL.
    fn write(&self, value: &Value, is_nested: bool) -> Result<String, String> {
        let text = |text: &str| if is_nested { quote_string(text) } else { escape(text) };
        let list = |open: char, items: Result<Vec<String>, String>, close: char| {
            items.map(|items| format!("{open}{}{close}", items.join(",")))
        };
        let written = match (self, value) {
            (Self::Nullable(_), Value::Null) => Some(if is_nested { "NULL" } else { r"\N" }.to_owned()),
            (Self::Nullable(inner), _) => return inner.write(value, is_nested),
            (Self::Bool, Value::Bool(_)) | (Self::Float, Value::Number(_)) => Some(value.to_string()),
            (&Self::Integer { is_signed, bits }, _) => {
                digits(value, 0).filter(|it| fits(it, is_signed, bits))
            }
            (Self::Decimal { scale }, _) => digits(value, *scale),
            (Self::Text(_) | Self::Other, Value::String(given)) => Some(text(given)),
            (Self::Enum(labels), Value::String(given)) => labels.contains(given).then(|| text(given)),
            (Self::Date { is_wide }, Value::String(given)) => is_date(given, *is_wide).then(|| text(given)),
            (Self::DateTime { is_wide }, Value::String(given)) => moment(given, *is_wide).map(|it| text(&it)),
            (Self::Array(inner), Value::Array(items)) => {
                return list('[', items.iter().map(|item| inner.write(item, true)).collect(), ']');
            }
            (Self::Map(key, inner), Value::Object(entries)) => {
                let entry = |(name, item): (&String, &Value)| {
                    Ok(format!("{}:{}", key.write(&name.as_str().into(), true)?, inner.write(item, true)?))
                };
                return list('{', entries.iter().map(entry).collect(), '}');
            }
            (Self::Tuple(members), _) if length(value) == Some(members.len()) => {
                let member = |(index, (name, member)): (usize, &(Option<String>, Self))| {
                    let item = value.get(index).or_else(|| value.get(name.as_ref()?));
                    member.write(item.ok_or_else(|| self.expectation())?, true)
                };
                return list('(', members.iter().enumerate().map(member).collect(), ')');
            }
            _ => None,
        };
        written.ok_or_else(|| self.expectation())
    }

    fn expectation(&self) -> String {
        match self {
            Self::Bool => "true or false".to_owned(),
            Self::Integer { is_signed, bits } => format!(
                "an integer in the range of {}Int{bits}{}",
                if *is_signed { "" } else { "U" },
                if *bits >= 64 { ", as a string if it is beyond 2^53" } else { "" }
            ),
            Self::Float => "a number".to_owned(),
            Self::Decimal { scale } => {
                format!("a decimal with at most {scale} digits after the point, as a string if it is long")
            }
            Self::Text(_) | Self::Other => "a string".to_owned(),
            Self::Date { .. } => "a date such as 2026-01-31, in the range of its type".to_owned(),
            Self::DateTime { .. } => {
                "a time such as 2026-01-31T12:00:00Z, in the range of its type".to_owned()
            }
            Self::Enum(labels) => format!("one of {}", json!(labels)),
            Self::Nullable(inner) => inner.expectation(),
            Self::Array(_) => "an array".to_owned(),
            Self::Map(..) => "an object".to_owned(),
            Self::Tuple(members) => format!("the {} members of a tuple", members.len()),
        }
    }
}

fn length(value: &Value) -> Option<usize> {
    value.as_array().map(Vec::len).or(value.as_object().map(Map::len))
}

pub(super) fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('\t', r"\t").replace('\n', r"\n").replace('\r', r"\r")
}

/// A number in plain digits, if it has no more than `scale` after the point and lost none as a double.
fn digits(value: &Value, scale: usize) -> Option<String> {
    let text = match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if !number.is_f64() => number.to_string(),
        Value::Number(number) => {
            number.as_f64().filter(|it| it.abs() <= MAX_SAFE_INTEGER as f64)?.to_string()
        }
        _ => return None,
    };
    let unsigned = text.strip_prefix('-').unwrap_or(&text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let fraction = fraction.trim_end_matches('0');
    let is_plain =
        !whole.is_empty() && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let sign = &text[..text.len() - unsigned.len()];
    let point = if fraction.is_empty() { "" } else { "." };
    (is_plain && fraction.len() <= scale).then(|| format!("{sign}{whole}{point}{fraction}"))
}

fn fits(integer: &str, is_signed: bool, bits: u16) -> bool {
    let is_negative = integer.starts_with('-');
    let end = match bits - u16::from(is_signed) {
        256 => TWO_TO_THE_256.to_owned(),
        255 => TWO_TO_THE_255.to_owned(),
        128 => return integer.parse::<u128>().is_ok(),
        power => (1_u128 << power).to_string(),
    };
    let magnitude = integer.trim_start_matches(['-', '0']);
    let order = (magnitude.len(), magnitude).cmp(&(end.len(), &end));
    if is_negative { is_signed && order.is_le() } else { order.is_lt() }
}

fn is_date(text: &str, is_wide: bool) -> bool {
    let range = if is_wide { "1900-01-01"..="2299-12-31" } else { "1970-01-01"..="2149-06-06" };
    range.contains(&text) && OffsetDateTime::parse(&format!("{text}T00:00:00Z"), &Rfc3339).is_ok()
}

/// A time as ClickHouse reads it in a parameter. One without an offset is in the zone of its type.
fn moment(text: &str, is_wide: bool) -> Option<String> {
    let with_offset = OffsetDateTime::parse(text, &Rfc3339).ok();
    let time = with_offset.or_else(|| OffsetDateTime::parse(&format!("{text}Z"), &Rfc3339).ok())?;
    let is_in_range = if is_wide {
        (1900..=2299).contains(&time.year())
    } else {
        u32::try_from(time.unix_timestamp()).is_ok()
    };
    let nanoseconds = time.unix_timestamp_nanos();
    let (seconds, fraction) = (nanoseconds.abs() / 1_000_000_000, nanoseconds.abs() % 1_000_000_000);
    is_in_range.then(|| match (with_offset, is_wide) {
        (None, true) => text.to_owned(),
        (None, false) => text.split('.').next().unwrap_or(text).to_owned(),
        // With fewer digits, a timestamp could be taken for a year.
        (Some(_), false) => format!("{seconds:010}"),
        (Some(_), true) => format!("{}{seconds:010}.{fraction:09}", if nanoseconds < 0 { "-" } else { "" }),
    })
}
