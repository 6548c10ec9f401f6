//! The mistakes and warnings of one attempt to load a config.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;

use super::tree::MAX_KEY_BYTES;
use super::{Node, Origin, Value, child_path, item_path};

/// After this many mistakes the rest are not listed.
const MAX_MISTAKES: usize = 200;

/// Why a config was refused. It displays as one line for each mistake, and never shows a secret.
#[derive(Clone, Debug)]
pub struct ConfigError {
    lines: Vec<String>,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.lines.join("\n"))
    }
}

impl std::error::Error for ConfigError {}

/// Findings by key path. It adds the file and line, or the variable or flag, to each.
#[derive(Default)]
pub struct Report {
    file: Option<String>,
    origins: HashMap<String, Origin>,
    /// Values that cannot be read. They are skipped, as if they were not written.
    refused: HashSet<String>,
    /// Keys whose value is not what the writer meant, so that checks on them would only mislead.
    doubted: BTreeSet<String>,
    warned: HashSet<String>,
    mistakes: BTreeSet<(Origin, String)>,
    warnings: BTreeSet<(Origin, String)>,
}

impl Report {
    pub fn for_file(file: Option<String>) -> Self {
        Self { file, ..Self::default() }
    }

    /// Notes where each value under `node`, which is at `path`, was written.
    pub fn locate(&mut self, node: &Node, path: String) {
        // No real path is this long. A message about one gives the line of a section above it.
        if path.len() > MAX_KEY_BYTES {
            return;
        }
        match &node.value {
            Value::Section(entries) => {
                entries.iter().for_each(|(key, child)| self.locate(child, child_path(&path, key)));
            }
            Value::List(items) => {
                items.iter().enumerate().for_each(|(index, item)| self.locate(item, item_path(&path, index)));
            }
            Value::Null | Value::Text(_) => {}
        }
        if !path.is_empty() {
            self.origins.insert(path, node.origin);
        }
    }

    /// Whether the file, a variable or a flag names this key.
    pub fn is_written(&self, path: &str) -> bool {
        self.origins.contains_key(path)
    }

    /// Reports a value that cannot be read.
    pub fn refuse(&mut self, path: &str, message: impl fmt::Display) {
        self.mistake_at(self.origin(path), path, message);
        self.skip(path);
    }

    pub(super) fn skip(&mut self, path: &str) {
        self.refused.insert(path.to_owned());
        self.doubt(path);
        // A list that has lost an item is no longer the list that was written.
        if let Some((list, _)) = path.strip_suffix(']').and_then(|path| path.rsplit_once('[')) {
            self.doubt(list);
        }
    }

    pub(super) fn is_refused(&self, path: &str) -> bool {
        self.refused.contains(path)
    }

    pub fn doubt(&mut self, path: &str) {
        self.doubted.insert(path.to_owned());
    }

    /// Whether an earlier mistake concerns this key or a section above it.
    pub fn is_doubted(&self, path: &str) -> bool {
        ancestry(path).any(|path| self.doubted.contains(path))
    }

    /// Reports a value that was read but makes no sense, unless that follows from an earlier mistake.
    pub fn mistake(&mut self, path: &str, message: impl fmt::Display) {
        if !self.is_doubted(path) {
            self.mistake_at(self.origin(path), path, message);
        }
    }

    pub fn mistake_at(&mut self, origin: Origin, path: &str, message: impl fmt::Display) {
        if !self.is_full() {
            self.mistakes.insert((origin, self.line(origin, path, message)));
        }
    }

    pub fn warn(&mut self, path: &str, message: impl fmt::Display) {
        self.warn_at(self.origin(path), path, message);
    }

    pub fn warn_at(&mut self, origin: Origin, path: &str, message: impl fmt::Display) {
        self.warnings.insert((origin, self.line(origin, path, message)));
        self.warned.insert(path.to_owned());
    }

    pub fn has_warned(&self, path: &str) -> bool {
        self.warned.contains(path)
    }

    pub(super) fn is_full(&self) -> bool {
        self.mistakes.len() >= MAX_MISTAKES
    }

    /// The warnings, or the mistakes if there are any. Both come in the order of the file.
    pub fn finish(self) -> Result<Vec<String>, ConfigError> {
        if self.mistakes.is_empty() {
            Ok(self.warnings.into_iter().map(|(_, line)| line).collect())
        } else {
            Err(self.into_error())
        }
    }

    pub fn into_error(self) -> ConfigError {
        let more = self.is_full().then(|| format!("stopped after {MAX_MISTAKES} mistakes"));
        ConfigError { lines: self.mistakes.into_iter().map(|(_, line)| line).chain(more).collect() }
    }

    /// Where `path` was written or, for a key that is missing, the section that lacks it.
    fn origin(&self, path: &str) -> Origin {
        ancestry(path).find_map(|path| self.origins.get(path)).copied().unwrap_or(Origin::Unwritten)
    }

    fn line(&self, origin: Origin, path: &str, message: impl fmt::Display) -> String {
        let place = match (origin, &self.file) {
            (Origin::Line(line), Some(file)) => format!("{file}:{line}: "),
            (Origin::Line(line), None) => format!("line {line}: "),
            (Origin::Variable(name), _) => format!("{name}: "),
            (Origin::Flag(name), _) => format!("-{name}: "),
            (Origin::Unwritten, Some(file)) => format!("{file}: "),
            (Origin::Unwritten, None) => String::new(),
        };
        let separator = if path.is_empty() { "" } else { ": " };
        format!("{place}{path}{separator}{message}").replace(char::is_control, " ")
    }
}

/// `path`, then each list and section above it.
fn ancestry(path: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(path), |path| path.rsplit_once(['.', '[']).map(|(parent, _)| parent))
}
