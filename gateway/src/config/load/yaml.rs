//! YAML to a tree, with anchors and merge keys resolved.

use std::collections::{HashMap, HashSet};

use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle, ScanError, StrInput, Tag};

use super::tree::{MAX_DEPTH, MAX_VALUES, refuse_bad_keys};
use super::{Node, Origin, Report, SyntaxError, Value};

/// A copied text counts as one more value for each so many bytes, which bounds what aliases can cost.
const BYTES_PER_VALUE: usize = 128;

pub(super) fn parse(text: &str, report: &mut Report) -> Result<Node, SyntaxError> {
    // The parser takes a NUL for the end of its input, and would drop the rest in silence.
    if let Some(line) = text.lines().position(|line| line.contains('\0')) {
        return Err(SyntaxError::new(line + 1, "a NUL character: the file is damaged or is not text"));
    }
    let mut builder =
        Builder { text, parser: Parser::new_from_str(text), anchors: HashMap::new(), values: 0, report };
    let mut root = Node::EMPTY;
    loop {
        let (event, line) = builder.next_event()?;
        if matches!(event, Event::StreamEnd { .. }) {
            return Ok(root);
        }
        if !event.is_node() {
            continue;
        }
        let document = builder.node(event, line, 0)?;
        match (&root.value, &document.value) {
            (_, Value::Null) => {}
            (Value::Null, _) => root = document,
            _ => return Err(SyntaxError::new(line, "a second YAML document: remove the `---` above it")),
        }
    }
}

struct Builder<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    values: usize,
    report: &'a mut Report,
}

impl<'a> Builder<'a> {
    fn next_event(&mut self) -> Result<(Event<'a>, usize), SyntaxError> {
        loop {
            match self.parser.next_event() {
                None => return Ok((Event::stream_end(), 0)),
                Some(Err(error)) => return Err(self.explain(&error)),
                Some(Ok((Event::Comment { .. }, _))) => {}
                Some(Ok((event, span))) => return Ok((event, span.start.line())),
            }
        }
    }

    /// The source line is never quoted: it may hold a secret.
    fn explain(&self, error: &ScanError) -> SyntaxError {
        let line = error.marker().line();
        let source = self.text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        // The parser stumbles only some lines after such a space, where it finds the next key.
        let odd_space = self.text.lines().take(line).position(|line| line.contains('\u{a0}'));
        let hint = if source.trim_start_matches(' ').starts_with('\t') {
            "; indent with spaces, not tabs"
        } else if let Some(index) = odd_space {
            &format!("; line {} holds a no-break space, which YAML does not take for a space", index + 1)
        } else if source.contains("${") {
            "; within [ ] or { }, put \"${VAR}\" in quotes"
        } else {
            ""
        };
        let column = error.marker().col() + 1;
        SyntaxError::new(line, format!("not valid YAML at column {column}: {}{hint}", error.info()))
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, SyntaxError> {
        if depth > MAX_DEPTH {
            return Err(SyntaxError::too_deep(line));
        }
        if event.tag().is_some_and(|tag| !tag.is_yaml_core_schema()) {
            return Err(SyntaxError::new(
                line,
                "YAML tags are not supported; quote a value that starts with `!`",
            ));
        }
        self.count(1, line)?;
        let anchor = event.anchor_id();
        let value = match event {
            Event::Scalar { value, style, tag, .. } if is_null(&value, style, tag.as_deref()) => Value::Null,
            Event::Scalar { value, .. } => Value::Text(value.into_owned()),
            Event::SequenceStart { .. } => self.list(depth)?,
            Event::MappingStart { .. } => self.section(depth)?,
            Event::Alias { anchor_id, .. } => self.alias(anchor_id, line, depth)?,
            _ => return Err(SyntaxError::new(line, "not valid YAML: a value is missing")),
        };
        let node = Node { origin: Origin::Line(line), value };
        if let Some(anchor) = anchor {
            self.count(measure(&node).values, line)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn alias(&mut self, anchor: usize, line: usize, depth: usize) -> Result<Value, SyntaxError> {
        let Some(target) = self.anchors.get(&anchor) else {
            return Err(SyntaxError::new(line, "an alias refers to the value that holds it"));
        };
        let (size, value) = (measure(target), target.value.clone());
        if depth + size.depth > MAX_DEPTH {
            return Err(SyntaxError::too_deep(line));
        }
        self.count(size.values, line)?;
        Ok(value)
    }

    fn list(&mut self, depth: usize) -> Result<Value, SyntaxError> {
        let mut items = Vec::new();
        loop {
            match self.next_event()? {
                (Event::SequenceEnd { .. }, _) => return Ok(Value::List(items)),
                (event, line) => items.push(self.node(event, line, depth + 1)?),
            }
        }
    }

    fn section(&mut self, depth: usize) -> Result<Value, SyntaxError> {
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        loop {
            let (event, line) = self.next_event()?;
            if matches!(event, Event::MappingEnd { .. }) {
                break;
            }
            let Value::Text(key) = self.node(event, line, depth + 1)?.value else {
                return Err(SyntaxError::new(line, "a key must be plain text"));
            };
            let (event, value_line) = self.next_event()?;
            let value = self.node(event, value_line, depth + 1)?.value;
            if key == "<<" {
                merge(value, line, &mut merged)?;
            } else {
                entries.push((key, Node { origin: Origin::Line(line), value }));
            }
        }
        refuse_bad_keys(&mut entries, self.report);
        // A section's own keys beat merged ones, and an earlier merge beats a later one.
        let mut taken: HashSet<String> = entries.iter().map(|(key, _)| key.clone()).collect();
        entries.extend(merged.into_iter().filter(|(key, _)| taken.insert(key.clone())));
        Ok(Value::Section(entries))
    }

    fn count(&mut self, values: usize, line: usize) -> Result<(), SyntaxError> {
        self.values += values;
        if self.values > MAX_VALUES { Err(SyntaxError::too_large(line)) } else { Ok(()) }
    }
}

fn is_null(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> bool {
    matches!(style, ScalarStyle::Plain { .. })
        && matches!(text, "" | "~" | "null" | "Null" | "NULL")
        && tag.is_none_or(|tag| tag.is_yaml_core_schema_tag("null"))
}

fn merge(value: Value, line: usize, merged: &mut Vec<(String, Node)>) -> Result<(), SyntaxError> {
    match value {
        Value::Section(entries) => merged.extend(entries),
        Value::List(items) => items.into_iter().try_for_each(|item| merge(item.value, line, merged))?,
        _ => return Err(SyntaxError::new(line, "`<<` takes a section or a list of sections")),
    }
    Ok(())
}

struct Size {
    values: usize,
    depth: usize,
}

fn measure(node: &Node) -> Size {
    let mut size = Size { values: 1, depth: 0 };
    let mut add = |key: &str, child: &Node| {
        let inner = measure(child);
        size.values += inner.values + key.len() / BYTES_PER_VALUE;
        size.depth = size.depth.max(inner.depth + 1);
    };
    match &node.value {
        Value::Null => {}
        Value::Text(text) => size.values += text.len() / BYTES_PER_VALUE,
        Value::List(items) => items.iter().for_each(|item| add("", item)),
        Value::Section(entries) => entries.iter().for_each(|(key, child)| add(key, child)),
    }
    size
}
