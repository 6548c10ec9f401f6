//! JSON to a tree. Each value is borrowed raw from the text, which gives its line and its spelling.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::tree::{MAX_DEPTH, MAX_VALUES, refuse_bad_keys};
use super::{Node, Origin, Report, SyntaxError, Value};

pub(super) fn parse(text: &str, report: &mut Report) -> Result<Node, SyntaxError> {
    let root = serde_json::from_str(text).map_err(|error| explain(text, &error))?;
    Builder { text, offset: 0, line: 1, values: 0, report }.node(root, 0)
}

fn explain(text: &str, error: &serde_json::Error) -> SyntaxError {
    let source = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
    let rest = source.get(error.column().saturating_sub(1)..).unwrap_or_default();
    let hint = if text.trim().is_empty() {
        "; the file is empty"
    } else if error.is_eof() {
        "; a closing bracket or quote is missing"
    } else if rest.starts_with(['/', '#']) && text.contains('{') {
        "; JSON has no comments, but a file named .yaml or .yml may"
    } else if !text.trim_start().starts_with(['{', '[']) {
        "; only a file named .yaml or .yml is read as YAML"
    } else if rest.starts_with(['}', ']']) {
        "; is there a comma too many before it?"
    } else if rest.starts_with(['$', 'x']) {
        "; put the value in quotes"
    } else {
        ""
    };
    let message = format!("not valid JSON at column {}: {}{hint}", error.column().max(1), cause(error));
    SyntaxError::new(error.line(), message)
}

/// The error without its position.
fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.split(" at line ").next().unwrap_or_default().to_owned()
}

struct Builder<'a> {
    text: &'a str,
    /// Values are visited in the order of the text, so lines are counted on from the last one.
    offset: usize,
    line: usize,
    values: usize,
    report: &'a mut Report,
}

impl<'a> Builder<'a> {
    fn line_of(&mut self, raw: &RawValue) -> usize {
        let offset = raw.get().as_ptr().addr().saturating_sub(self.text.as_ptr().addr());
        self.line += self.text.get(self.offset..offset).unwrap_or_default().matches('\n').count();
        self.offset = offset;
        self.line
    }

    fn node(&mut self, raw: &'a RawValue, depth: usize) -> Result<Node, SyntaxError> {
        let line = self.line_of(raw);
        self.values += 1;
        if depth > MAX_DEPTH {
            return Err(SyntaxError::too_deep(line));
        }
        if self.values > MAX_VALUES {
            return Err(SyntaxError::too_large(line));
        }
        let value = match raw.get().as_bytes().first() {
            Some(b'{') => self.section(open(raw, line)?, depth)?,
            Some(b'[') => {
                let items: Vec<&RawValue> = open(raw, line)?;
                Value::List(
                    items.into_iter().map(|item| self.node(item, depth + 1)).collect::<Result<_, _>>()?,
                )
            }
            Some(b'"') => Value::Text(open(raw, line)?),
            Some(b'n') => Value::Null,
            _ => Value::Text(raw.get().to_owned()),
        };
        Ok(Node { origin: Origin::Line(line), value })
    }

    fn section(&mut self, members: Members<'a>, depth: usize) -> Result<Value, SyntaxError> {
        let mut entries = Vec::new();
        for (key, value) in members.0 {
            let line = self.line_of(key);
            let value = self.node(value, depth + 1)?.value;
            entries.push((open(key, line)?, Node { origin: Origin::Line(line), value }));
        }
        refuse_bad_keys(&mut entries, self.report);
        Ok(Value::Section(entries))
    }
}

fn open<'a, T: Deserialize<'a>>(raw: &'a RawValue, line: usize) -> Result<T, SyntaxError> {
    serde_json::from_str(raw.get())
        .map_err(|error| SyntaxError::new(line, format!("not valid JSON: {}", cause(&error))))
}

/// An object's members in their order, duplicates included.
struct Members<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
