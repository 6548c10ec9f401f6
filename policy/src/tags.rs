//! The labels that a client puts on its queries.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Refusal;

/// The names of the setting, or URL parameter, that carries tags.
pub const TAG_SETTINGS: [&str; 2] = ["query_tags", "query_tag"];
/// The HTTP header that carries tags, in lower case.
pub const TAGS_HEADER: &str = "x-queryflux-tags";

const MAX_TAGS: usize = 20;
const MAX_CHARACTERS: usize = 128;
/// More than the longest tags take, with every character escaped.
const MAX_TEXT_BYTES: usize = 64 << 10;

/// Keys with values. A tag that is only a key has an empty one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, Option<String>>")]
pub struct Tags(BTreeMap<String, String>);

impl Tags {
    /// Reads `key:value,flag`, or a JSON object.
    pub fn parse(text: &[u8]) -> Result<Self, Refusal> {
        Self::read(text).map_err(|problem| Refusal::new(format!("query_tags: {problem}")))
    }

    fn read(text: &[u8]) -> Result<Self, String> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(format!("they are longer than the limit of {MAX_TEXT_BYTES} bytes"));
        }
        let text = str::from_utf8(text).map_err(|_| "they are not UTF-8")?.trim();
        if !text.starts_with('{') {
            let entries = text.split(',').map(str::trim).filter(|entry| !entry.is_empty());
            let pairs = entries.map(|entry| entry.split_once(':').unwrap_or((entry, "")));
            return Self::checked(pairs.map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned())));
        }
        let object: BTreeMap<String, Value> =
            serde_json::from_str(text).map_err(|error| format!("they are not a JSON object: {error}"))?;
        let pairs = object.into_iter().map(|(key, value)| match value {
            Value::Null => Ok((key, String::new())),
            Value::String(text) => Ok((key, text)),
            Value::Bool(_) | Value::Number(_) => Ok((key, value.to_string())),
            Value::Array(_) | Value::Object(_) => Err("a value cannot be a list or an object"),
        });
        Self::checked(pairs.collect::<Result<Vec<_>, _>>()?)
    }

    fn checked(pairs: impl IntoIterator<Item = (String, String)>) -> Result<Self, String> {
        let mut tags = BTreeMap::new();
        for (key, value) in pairs {
            if key.is_empty()
                || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
            {
                return Err("a key is made of letters, digits, `_` and `-`".to_owned());
            }
            if key.len().max(value.chars().count()) > MAX_CHARACTERS {
                return Err(format!(
                    "a key or value is longer than the limit of {MAX_CHARACTERS} characters"
                ));
            }
            tags.insert(key, value);
            if tags.len() > MAX_TAGS {
                return Err(format!("there are more than the limit of {MAX_TAGS} tags"));
            }
        }
        Ok(Self(tags))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it has every key of `wanted`, with the same value where that has one.
    pub(crate) fn satisfy(&self, wanted: &Self) -> bool {
        wanted
            .0
            .iter()
            .all(|(key, value)| self.0.get(key).is_some_and(|own| value.is_empty() || own == value))
    }

    /// Adds those of `others` whose keys it lacks.
    pub fn fill_from(&mut self, others: &Self) {
        for (key, value) in &others.0 {
            self.0.entry(key.clone()).or_insert_with(|| value.clone());
        }
    }

    /// [`Tags::fill_from`], within the limits on what one query may carry.
    pub fn over(mut self, others: &Self) -> Result<Self, Refusal> {
        self.fill_from(others);
        Self::checked(self.0).map_err(|problem| Refusal::new(format!("query_tags: {problem}")))
    }
}

impl TryFrom<BTreeMap<String, Option<String>>> for Tags {
    type Error = String;

    fn try_from(tags: BTreeMap<String, Option<String>>) -> Result<Self, String> {
        Self::checked(tags.into_iter().map(|(key, value)| (key, value.unwrap_or_default())))
    }
}

/// A form that [`Tags::parse`] reads back: the short one where it can.
impl fmt::Display for Tags {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.values().any(|value| value.contains(',') || value.trim() != value) {
            return serde_json::to_string(&self.0).map_err(|_| fmt::Error)?.fmt(formatter);
        }
        for (index, (key, value)) in self.0.iter().enumerate() {
            let (comma, colon) = (if index == 0 { "" } else { "," }, if value.is_empty() { "" } else { ":" });
            write!(formatter, "{comma}{key}{colon}{value}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_spellings_mean_the_same_and_read_back() {
        for (text, shown) in [
            (" team: eng ,batch,, url:a:b", "batch,team:eng,url:a:b"),
            (r#"{"team": "eng", "batch": null, "n": 3}"#, "batch,n:3,team:eng"),
            (r#"{"list": "a,b"}"#, r#"{"list":"a,b"}"#),
            ("", ""),
        ] {
            let tags = Tags::parse(text.as_bytes()).unwrap();
            assert_eq!(tags.to_string(), shown);
            assert_eq!(Tags::parse(shown.as_bytes()), Ok(tags));
        }
    }

    #[test]
    fn each_limit_is_named() {
        let many: String = (0..=MAX_TAGS).map(|index| format!("k{index},")).collect();
        for (text, words) in [
            (many.as_str(), "limit of 20 tags"),
            (&format!("k:{}", "é".repeat(129)), "limit of 128 characters"),
            (&",".repeat(MAX_TEXT_BYTES + 1), "limit of 65536 bytes"),
            ("a b:c", "letters, digits"),
            ("{\"a\": []}", "a list"),
            ("{a}", "JSON"),
        ] {
            assert!(Tags::parse(text.as_bytes()).unwrap_err().message.contains(words), "{words}");
        }
    }
}
