//! The effective config as YAML that loads again, with secrets masked.

use std::time::Duration;

use housegate_proto::Secret;

use super::Config;
use super::load::{ConfigError, Format, Node, Report, Value, child_path, duration};

impl Config {
    /// Every key that has a value. A secret that came from a variable is shown as `${VAR}`.
    pub(crate) fn to_masked_yaml(&self) -> Result<String, ConfigError> {
        // The settings mask their own secrets as they serialize, and our tree keeps the order of keys.
        let mut report = Report::default();
        let json = serde_json::to_string(&self.keys).map_err(|error| report.mistake("", error));
        match json.ok().and_then(|json| Format::Json.parse(&json, &mut report)) {
            Some(root) => Ok(self.lines(&root, "").iter().flat_map(|line| [line.as_str(), "\n"]).collect()),
            None => Err(report.into_error()),
        }
    }

    fn lines(&self, node: &Node, path: &str) -> Vec<String> {
        let mut lines = Vec::new();
        match &node.value {
            Value::Section(entries) => {
                for (key, child) in entries.iter().filter(|(_, child)| child.value != Value::Null) {
                    let path = child_path(path, key);
                    if let Some(value) = self.on_one_line(child, &path) {
                        lines.push(format!("{}: {value}", quoted(key)));
                    } else {
                        lines.push(format!("{}:", quoted(key)));
                        lines.extend(self.lines(child, &path).iter().map(|line| format!("  {line}")));
                    }
                }
            }
            Value::List(items) => {
                for item in items {
                    let inner = self
                        .on_one_line(item, path)
                        .map_or_else(|| self.lines(item, path), |line| vec![line]);
                    let marks = std::iter::once("- ").chain(std::iter::repeat("  "));
                    lines.extend(marks.zip(inner).map(|(mark, line)| format!("{mark}{line}")));
                }
            }
            Value::Null | Value::Text(_) => {}
        }
        lines
    }

    fn on_one_line(&self, node: &Node, path: &str) -> Option<String> {
        match &node.value {
            Value::Text(text) => Some(match self.variables.get(path) {
                Some(variable) if text.contains(Secret::MASK) => format!("${{{variable}}}"),
                _ => quoted(&text.replace("${", "$${")),
            }),
            Value::List(items) if items.is_empty() => Some("[]".to_owned()),
            Value::Section(entries) if entries.iter().all(|(_, child)| child.value == Value::Null) => {
                Some("{}".to_owned())
            }
            // Settings have any names, those of a duration's parts included.
            _ if path == "shard.settings" => None,
            _ => as_duration(node).map(duration::format),
        }
    }
}

/// Serde writes a duration as a section of two numbers.
fn as_duration(node: &Node) -> Option<Duration> {
    let part = |name: &str| match &node.get(name)?.value {
        Value::Text(text) => text.parse::<u64>().ok(),
        _ => None,
    };
    Duration::from_secs(part("secs")?).checked_add(Duration::from_nanos(part("nanos")?))
}

fn quoted(text: &str) -> String {
    let is_plain = text.starts_with(|first: char| first.is_ascii_alphanumeric() || first == '/')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-./:".contains(&byte))
        && !text.ends_with(':')
        && !text.starts_with("0x")
        && !text.eq_ignore_ascii_case("null");
    if is_plain {
        return text.to_owned();
    }
    // YAML reads JSON's strings, except that it allows fewer control characters in them.
    let escape = |letter: char| match letter.is_control() {
        true => format!("\\u{:04x}", u32::from(letter)),
        false => letter.to_string(),
    };
    serde_json::Value::from(text).to_string().chars().map(escape).collect()
}
