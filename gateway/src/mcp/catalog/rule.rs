//! Which views and tables become tools, and under which names.

use regex::Regex;

use crate::mcp::settings::{Access, McpSettings, Pattern};
use crate::mcp::tools::Source;

pub(in crate::mcp) struct Rule {
    /// A rule that reads is about views, and one that writes about tables.
    pub access: Access,
    pub(super) pattern: Regex,
    /// The pattern is tried on `database.name`, and not on the name alone.
    pub(super) is_qualified: bool,
    prefix: String,
    name: Option<String>,
}

impl Rule {
    pub fn all_of(settings: &McpSettings) -> impl Iterator<Item = Self> {
        let listed = settings.tools.iter().filter_map(|rule| {
            let (prefix, name) = (rule.prefix.clone(), rule.name.clone());
            Some(Self {
                access: rule.access,
                pattern: rule.pattern()?.0.clone(),
                is_qualified: true,
                prefix,
                name,
            })
        });
        let short = |access, pattern: &Option<Pattern>| {
            let pattern = pattern.as_ref()?.0.clone();
            Some(Self { access, pattern, is_qualified: false, prefix: String::new(), name: None })
        };
        listed
            .chain(short(Access::Read, &settings.clickhouse.view_regexp))
            .chain(short(Access::Write, &settings.clickhouse.table_regexp))
    }

    pub(super) fn matches(&self, Source { database, name, .. }: &Source) -> bool {
        if self.is_qualified {
            self.pattern.is_match(&format!("{database}.{name}"))
        } else {
            self.pattern.is_match(name)
        }
    }

    /// Lower case, with one `_` for each run of anything but letters and digits.
    pub(super) fn tool_name(&self, Source { database, name, .. }: &Source) -> String {
        let base = self.name.clone().unwrap_or_else(|| format!("{database}.{name}"));
        let whole = format!("{}{base}", self.prefix).to_ascii_lowercase();
        let words =
            whole.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        words.collect::<Vec<_>>().join("_")
    }
}
