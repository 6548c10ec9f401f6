//! How an [`Advertisement`] is laid out in chitchat's keys.
//!
//! `v1/node` holds the scalar fields and the number of pages; `v1/databases/<n>` each hold a [`page`] of
//! names. A name stays on its page, so a change resends one small page. Pages are emptied and reused but
//! never deleted, so chitchat never needs tombstones or resets. Unknown keys and fields are ignored.

use std::sync::Arc;

use chitchat::NodeState;
use serde::{Deserialize, Serialize};

use super::page::{self, MAX_NAME_BYTES};
use crate::names::NamesBuilder;
use crate::{Advertisement, DatabaseNames};

const NODE_KEY: &str = "v1/node";
const PAGE_PREFIX: &str = "v1/databases/";
/// Before encoding, which about halves it.
const PAGE_BYTES: usize = 4_096;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct NodeRecord {
    indexer_id: u64,
    internal_host: String,
    internal_port: u16,
    revision: Option<u64>,
    has_clickhouse: bool,
    draining: bool,
    pages: usize,
}

#[derive(Default)]
struct Page {
    names: Vec<String>,
    bytes: usize,
    is_changed: bool,
}

/// A name with its two counts.
fn listed_bytes(name: &str) -> usize {
    name.len() + 2
}

/// Writes this node's advertisement.
#[derive(Default)]
pub(super) struct StateWriter {
    databases: Arc<DatabaseNames>,
    pages: Vec<Page>,
}

impl StateWriter {
    pub(super) fn write(&mut self, advertisement: &Advertisement, state: &mut NodeState) {
        let previous = std::mem::replace(&mut self.databases, advertisement.databases.clone());
        if previous != advertisement.databases {
            self.keep_only(&advertisement.databases);
            self.add(advertisement.databases.iter().filter(|name| !previous.contains(name)));
        }
        for (number, page) in self.pages.iter_mut().enumerate() {
            if std::mem::take(&mut page.is_changed) {
                page.names.sort();
                state.set(format_args!("{PAGE_PREFIX}{number}"), page::encode(&page.names));
            }
        }
        let record = NodeRecord {
            indexer_id: advertisement.indexer_id,
            internal_host: advertisement.internal_host.chars().take(MAX_NAME_BYTES).collect(),
            internal_port: advertisement.internal_port,
            revision: advertisement.revision,
            has_clickhouse: advertisement.has_clickhouse,
            draining: advertisement.draining,
            pages: self.pages.len(),
        };
        // Keys travel in the order written, so the pages arrive before the record that counts them.
        state.set(NODE_KEY, serde_json::json!(record));
    }

    fn keep_only(&mut self, names: &DatabaseNames) {
        for page in &mut self.pages {
            for name in page.names.extract_if(.., |name| !names.contains(name)) {
                page.bytes -= listed_bytes(&name);
                page.is_changed = true;
            }
        }
    }

    fn add<'a>(&mut self, names: impl Iterator<Item = &'a str>) {
        let mut number = 0;
        for name in names {
            if name.len() > MAX_NAME_BYTES {
                tracing::warn!(
                    bytes = name.len(),
                    limit = MAX_NAME_BYTES,
                    "a database name is too long to gossip"
                );
                continue;
            }
            while self.pages.get(number).is_some_and(|page| page.bytes + listed_bytes(name) > PAGE_BYTES) {
                number += 1;
            }
            if number == self.pages.len() {
                self.pages.push(Page::default());
            }
            let page = &mut self.pages[number];
            page.names.push(name.to_owned());
            page.bytes += listed_bytes(name);
            page.is_changed = true;
        }
    }
}

/// Reads one other node's advertisement.
#[derive(Default)]
pub(super) struct StateReader {
    /// The number of pages and the newest version among them, when `databases` was built.
    pages_read: (usize, u64),
    databases: Arc<DatabaseNames>,
}

impl StateReader {
    /// `None` while a part has yet to arrive, or if it cannot be understood.
    pub(super) fn read(&mut self, state: &NodeState) -> Option<Advertisement> {
        let record: NodeRecord = serde_json::from_str(state.get(NODE_KEY)?).ok()?;
        let pages = (0..record.pages)
            .map(|number| state.get_versioned(&format!("{PAGE_PREFIX}{number}")))
            .collect::<Option<Vec<_>>>()?;
        let pages_now = (pages.len(), pages.iter().map(|page| page.version).max().unwrap_or(0));
        if pages_now != self.pages_read {
            let mut names = NamesBuilder::default();
            for page in pages {
                page::decode(&page.value, &mut names)?;
            }
            self.databases = Arc::new(names.finish());
            self.pages_read = pages_now;
        }
        Some(Advertisement {
            indexer_id: record.indexer_id,
            internal_host: record.internal_host,
            internal_port: record.internal_port,
            revision: record.revision,
            has_clickhouse: record.has_clickhouse,
            draining: record.draining,
            databases: self.databases.clone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(numbers: std::ops::Range<u32>) -> Advertisement {
        let databases = Arc::new(numbers.map(|number| format!("a \"db\",\n{number:05}")).collect());
        Advertisement { databases, ..Advertisement::default() }
    }

    #[test]
    fn a_change_rewrites_one_page_and_emptied_pages_are_reused() {
        let (mut writer, mut reader) = (StateWriter::default(), StateReader::default());
        let mut state = NodeState::for_test();
        writer.write(&holding(0..5_000), &mut state);
        let (version, keys) = (state.max_version(), state.num_key_values());
        writer.write(&holding(1..5_000), &mut state);
        assert_eq!(state.max_version(), version + 1);
        assert_eq!(reader.read(&state), Some(holding(1..5_000)));

        writer.write(&holding(5_000..10_000), &mut state);
        assert_eq!(state.num_key_values(), keys);
        assert_eq!(reader.read(&state), Some(holding(5_000..10_000)));
    }

    #[test]
    fn a_missing_page_is_awaited_and_what_newer_nodes_add_is_ignored() {
        let mut state = NodeState::for_test();
        state.set("v2/zones", "?");
        state.set(NODE_KEY, r#"{"indexer_id": 7, "pages": 1, "zone": {"name": "west"}}"#);
        assert_eq!(StateReader::default().read(&state), None);
        state.set("v1/databases/0", page::encode(&["sales".to_owned()]));
        let advertisement = StateReader::default().read(&state).unwrap();
        assert_eq!((advertisement.indexer_id, advertisement.databases.len()), (7, 1));
    }

    #[test]
    fn an_absurd_name_does_not_block_the_others() {
        let mut state = NodeState::for_test();
        let databases = Arc::new(["a".repeat(70_000), "b".to_owned()].into_iter().collect());
        StateWriter::default().write(&Advertisement { databases, ..Advertisement::default() }, &mut state);
        assert_eq!(*StateReader::default().read(&state).unwrap().databases, ["b"].into_iter().collect());
    }
}
