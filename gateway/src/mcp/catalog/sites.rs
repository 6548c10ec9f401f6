//! Reads the `system` tables of the whole cluster. Each node has its own, so each is asked in turn.

use std::collections::BTreeMap;
use std::sync::Arc;

use housegate_membership::{Placement, PlacementView};
use serde_json::Value;

use crate::mcp::Agent;
use crate::mcp::query::{Caps, Query, Table};

const DATABASE_CAPS: Caps = Caps { rows: usize::MAX, bytes: 4 << 20 };

/// The databases that one query of `system` tables covers.
pub(in crate::mcp) enum Site {
    Everything,
    Node {
        view: Arc<PlacementView>,
        /// `None` for this node.
        indexer: Option<u64>,
        /// One of its databases, which takes a query there.
        anchor: String,
    },
}

impl Agent {
    pub(in crate::mcp) async fn sites(&self) -> Result<Vec<Site>, String> {
        let view = self.mcp.node.view();
        // A tenant's `system` tables span the nodes already.
        if view.peers().is_empty() || self.setup.has_tenants() || self.is_on_template() {
            return Ok(vec![Site::Everything]);
        }
        let databases = self.run(&Query::read("SHOW DATABASES", DATABASE_CAPS)).await?;
        let mut anchors = BTreeMap::new();
        for name in databases.rows.iter().flatten().filter_map(Value::as_str) {
            anchors.entry(indexer_of(&view, name)).or_insert(name);
        }
        let site = |(indexer, anchor): (_, &str)| Site::Node {
            view: Arc::clone(&view),
            indexer,
            anchor: anchor.into(),
        };
        Ok(anchors.into_iter().map(site).collect())
    }
}

impl Site {
    /// Runs a query whose first column is a database, and keeps the rows of those that are served from here.
    pub async fn read(&self, agent: &Agent, query: Query<'_>) -> Result<Table, String> {
        let Self::Node { view, indexer, anchor } = self else { return agent.run(&query).await };
        let mut table = agent.run(&query.in_database(Some(anchor))).await?;
        table.rows.retain(|row| {
            row.first().and_then(Value::as_str).is_some_and(|database| indexer_of(view, database) == *indexer)
        });
        Ok(table)
    }
}

fn indexer_of(view: &PlacementView, database: &str) -> Option<u64> {
    match view.place(database) {
        Placement::Peers(peers) | Placement::Draining(peers) => peers.first().map(|peer| peer.indexer_id),
        Placement::Down { indexer_id, .. } => Some(indexer_id),
        Placement::Local | Placement::Unknown => None,
    }
}
