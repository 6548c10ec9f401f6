//! The tools that one caller has on one cluster, as `mcp.tools` makes them of what its login can see.

mod cache;
mod discovery;
mod rule;
mod sites;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use rmcp::model::Tool;

pub(super) use self::cache::{Cache, Key};
pub(super) use self::rule::Rule;
use super::Agent;
use super::tools::MadeTool;

#[derive(Default)]
pub(super) struct Catalog {
    tools: BTreeMap<String, MadeTool>,
    /// The names that a rule gave and that no tool has, each with the reason.
    left_out: BTreeMap<String, String>,
    /// A node did not answer, so its tools are missing.
    is_partial: bool,
}

impl Catalog {
    pub fn tool(&self, name: &str) -> Option<&MadeTool> {
        self.tools.get(name)
    }

    pub fn why_left_out(&self, name: &str) -> Option<String> {
        self.left_out.get(name).map(|reason| format!("there is no tool {name}: {reason}"))
    }

    /// The tools whose names come after `name`, in order.
    pub fn after(&self, name: &str) -> impl Iterator<Item = &Tool> {
        self.tools.range::<str, _>((Excluded(name), Unbounded)).map(|(_, tool)| &tool.description)
    }
}

impl Agent {
    pub(super) async fn catalog(&self) -> Result<Arc<Catalog>, String> {
        if self.setup.rules.is_empty() {
            return Ok(Arc::default());
        }
        self.setup.catalogs.get(self.key(), self.login.expires, || discovery::discover(self)).await
    }
}
