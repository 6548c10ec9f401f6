//! `${VAR}` in the values of a file. It runs after parsing, so a variable's text is never syntax.

use std::collections::BTreeMap;

use housegate_proto::Secret;

use super::{Node, Origin, Report, Value, child_path, item_path};
use crate::config::Environment;

/// How much text all variables together may add.
const MAX_EXPANDED_BYTES: usize = 16 << 20;

/// Expands every value that came from the file. Returns, by path, the variable that gave a whole value.
pub fn expand_variables(
    root: &mut Node,
    environment: &Environment,
    report: &mut Report,
) -> BTreeMap<String, String> {
    let mut expander = Expander { environment, report, sources: BTreeMap::new(), added: 0 };
    expander.visit(root, String::new());
    expander.sources
}

struct Expander<'a> {
    environment: &'a Environment,
    report: &'a mut Report,
    sources: BTreeMap<String, String>,
    added: usize,
}

impl Expander<'_> {
    fn visit(&mut self, node: &mut Node, path: String) {
        match (&mut node.value, node.origin) {
            (Value::Section(entries), _) => {
                entries.iter_mut().for_each(|(key, child)| self.visit(child, child_path(&path, key)));
            }
            (Value::List(items), _) => {
                items
                    .iter_mut()
                    .enumerate()
                    .for_each(|(index, item)| self.visit(item, item_path(&path, index)));
            }
            // Else a copy of the output of `housegate check` would run with a password that everyone knows.
            (Value::Text(text), Origin::Line(_)) if text.contains(Secret::MASK) => {
                self.report
                    .refuse(&path, "this is the mask that hides a secret; put the secret or a ${VAR} here");
            }
            (Value::Text(text), Origin::Line(_)) if text.contains("${") => match self.expand(text, &path) {
                Ok(expanded) => *text = expanded,
                Err(message) => self.report.refuse(&path, message),
            },
            (Value::Text(_), Origin::Variable(name)) => {
                self.sources.insert(path, name.to_owned());
            }
            _ => {}
        }
    }

    fn expand(&mut self, text: &str, path: &str) -> Result<String, String> {
        let (mut expanded, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                expanded.extend([before, "${"]);
                rest = after;
                continue;
            }
            let (reference, after) = after.split_once('}').ok_or_else(malformed)?;
            let (name, default) = match reference.split_once(":-") {
                Some((name, default)) => (name, Some(default)),
                None => (reference, None),
            };
            if !is_variable_name(name) || reference.contains("${") {
                return Err(malformed());
            }
            let value = match (self.environment.get(name)?, default) {
                (None | Some(""), Some(default)) => default,
                (None, None) => return Err(format!("the environment variable {name} is not set")),
                (Some(value), _) => {
                    if text.len() == reference.len() + "${}".len() {
                        self.sources.insert(path.to_owned(), name.to_owned());
                    }
                    value
                }
            };
            self.added += value.len();
            if self.added > MAX_EXPANDED_BYTES {
                return Err(format!("variables add more than {} MiB of text", MAX_EXPANDED_BYTES >> 20));
            }
            expanded.extend([before, value]);
            rest = after;
        }
        Ok(expanded + rest)
    }
}

fn is_variable_name(name: &str) -> bool {
    name.starts_with(|first: char| !first.is_ascii_digit())
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
}

fn malformed() -> String {
    "expected ${NAME} or ${NAME:-default}; write $${ for a literal ${".to_owned()
}
