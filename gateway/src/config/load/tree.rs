//! A config before it has types: sections, lists and text, each knowing where it was written.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::{Report, suggest};

/// How deep sections and lists may nest.
pub(super) const MAX_DEPTH: usize = 32;
/// How many values a config may hold, counting each use of a YAML alias anew.
pub(super) const MAX_VALUES: usize = 500_000;
/// How long a key may be. Its path is spelled out for each value under it.
pub(super) const MAX_KEY_BYTES: usize = 256;

/// Where a value was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// A line of the file, from 1.
    Line(usize),
    Variable(&'static str),
    Flag(&'static str),
    /// Nowhere: a default.
    Unwritten,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub origin: Origin,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    /// Any scalar, exactly as written. What it means depends on the key's type.
    Text(String),
    List(Vec<Node>),
    Section(Vec<(String, Node)>),
}

impl Node {
    /// A config that says nothing.
    pub const EMPTY: Self = Self { origin: Origin::Unwritten, value: Value::Null };

    /// Sets the value at a dotted `path`, making sections on the way.
    pub fn set(&mut self, path: &str, text: &str, origin: Origin) {
        if self.value == Value::Null {
            self.value = Value::Section(Vec::new());
        }
        // Whatever else stands in a section's place is left for the reader to refuse.
        let Value::Section(entries) = &mut self.value else { return };
        let (key, rest) = path.split_once('.').unwrap_or((path, ""));
        if !entries.iter().any(|(name, _)| name == key) {
            entries.push((key.to_owned(), Self { origin, value: Value::Null }));
        }
        for (_, node) in entries.iter_mut().filter(|(name, _)| name == key) {
            if rest.is_empty() {
                *node = Self { origin, value: Value::Text(text.to_owned()) };
            } else {
                node.set(rest, text, origin);
            }
        }
    }

    /// The value of `key` in this section.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Value::Section(entries) = &self.value else { return None };
        entries.iter().find(|(name, _)| name == key).map(|(_, node)| node)
    }

    /// Takes the entries whose key satisfies `wanted` out of this section.
    pub fn take_entries(&mut self, wanted: impl Fn(&str) -> bool) -> Vec<(String, Self)> {
        let Value::Section(entries) = &mut self.value else { return Vec::new() };
        entries.extract_if(.., |(key, _)| wanted(key)).collect()
    }
}

/// Reports and drops each key that is too long, or that `entries` holds for the second time.
pub(super) fn refuse_bad_keys(entries: &mut Vec<(String, Node)>, report: &mut Report) {
    for (_, node) in entries.extract_if(.., |(key, _)| key.len() > MAX_KEY_BYTES) {
        report.mistake_at(node.origin, "", format_args!("a key is longer than {MAX_KEY_BYTES} bytes"));
    }
    let mut seen = HashMap::new();
    entries.retain(|(key, node)| match seen.entry(key.clone()) {
        Entry::Vacant(place) => {
            place.insert(node.origin);
            true
        }
        Entry::Occupied(first) => {
            let message = match first.get() {
                Origin::Line(line) => format!("duplicate key, first written on line {line}"),
                _ => "duplicate key".to_owned(),
            };
            report.mistake_at(node.origin, &suggest::printable_key(key), message);
            false
        }
    });
}

/// The path of `key` in the section at `parent`, such as `pool.max_open`.
pub fn child_path(parent: &str, key: &str) -> String {
    if parent.is_empty() { key.to_owned() } else { format!("{parent}.{key}") }
}

/// The path of a list's item, such as `shard.replicas[0]`.
pub fn item_path(list: &str, index: usize) -> String {
    format!("{list}[{index}]")
}
