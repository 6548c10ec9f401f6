//! The ring of the latest queries.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use housegate_policy::Principal;
use housegate_sql::redact;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Ended, SHOWN_NAME_BYTES, clipped, micros, shown_groups};
use crate::pipeline::SessionKind;

const SHOWN_TEXT_BYTES: usize = 1024;

/// A query that has ended.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct QueryRecord {
    pub node: String,
    /// Microseconds since 1970.
    pub ended_at: u64,
    pub seconds: f64,
    pub kind: SessionKind,
    #[schema(value_type = String)]
    pub client: SocketAddr,
    pub user: String,
    /// The identity provider that names the user, if there is one, and the groups that it puts the user in.
    pub provider: Option<&'static str>,
    pub groups: Vec<String>,
    pub database: String,
    pub upstream: Option<String>,
    pub query_id: String,
    /// Its first KiB, with credentials hidden.
    pub query: String,
    /// Of its exception, if it failed.
    pub code: Option<i32>,
    /// The cause, if the gateway failed it. ClickHouse's messages may quote a password, and are not kept.
    pub error: Option<String>,
}

/// What a query must be like to be listed. An absent field admits all.
#[derive(Clone, Debug, Default)]
pub struct QueryFilter {
    pub only_failed: bool,
    pub user: Option<String>,
    pub database: Option<String>,
    /// Part of the query, its id, user or database, in any case.
    pub search: Option<String>,
    pub limit: usize,
}

impl QueryFilter {
    fn admits(&self, record: &QueryRecord) -> bool {
        let fields = [&record.query, &record.query_id, &record.user, &record.database];
        let is_mentioned = |text: String| fields.iter().any(|field| field.to_lowercase().contains(&text));
        self.user.as_ref().is_none_or(|user| *user == record.user)
            && self.database.as_ref().is_none_or(|database| *database == record.database)
            && self.search.as_deref().map(str::to_lowercase).is_none_or(is_mentioned)
    }
}

#[derive(Clone)]
struct Slot {
    ended: Duration,
    took: Duration,
    kind: SessionKind,
    client: SocketAddr,
    principal: Option<Arc<Principal>>,
    code: Option<i32>,
    /// The start of each text, one after the other, and how long each is.
    bytes: Vec<u8>,
    lengths: [usize; 6],
}

#[derive(Clone)]
pub(super) struct Ring {
    slots: VecDeque<Slot>,
    size: usize,
}

impl Ring {
    pub fn new(size: usize) -> Self {
        Self { slots: VecDeque::new(), size }
    }

    pub fn push(&mut self, ended: Duration, query: &Ended<'_>, error: &str) {
        let oldest = if self.slots.len() >= self.size { self.slots.pop_front() } else { None };
        let mut bytes = oldest.map(|slot| slot.bytes).unwrap_or_default();
        bytes.clear();
        let texts = [
            (query.user.as_bytes(), SHOWN_NAME_BYTES),
            (query.database.as_bytes(), SHOWN_NAME_BYTES),
            (query.upstream.unwrap_or_default().as_bytes(), SHOWN_NAME_BYTES),
            (query.id, SHOWN_NAME_BYTES),
            (query.sql, SHOWN_TEXT_BYTES),
            (error.as_bytes(), SHOWN_TEXT_BYTES),
        ];
        let lengths = texts.map(|(text, shown)| {
            // One byte more than is shown tells a reader that there was more.
            let kept = text.get(..=shown).unwrap_or(text);
            bytes.extend_from_slice(kept);
            kept.len()
        });
        let Ended { took, kind, client, code, .. } = *query;
        let principal = query.principal.cloned();
        self.slots.push_back(Slot { ended, took, kind, client, principal, code, bytes, lengths });
    }

    pub fn read(&self, node: &str, filter: &QueryFilter) -> Vec<QueryRecord> {
        let records = self.slots.iter().rev().map(|slot| slot.record(node));
        records.filter(|record| filter.admits(record)).take(filter.limit).collect()
    }

    #[cfg(test)]
    pub fn held_bytes(&self) -> usize {
        self.slots.iter().map(|slot| slot.bytes.capacity()).sum()
    }
}

impl Slot {
    fn record(&self, node: &str) -> QueryRecord {
        let mut rest = self.bytes.as_slice();
        let [user, database, upstream, id, sql, error] =
            self.lengths.map(|length| rest.split_off(..length).unwrap_or_default());
        QueryRecord {
            node: node.to_owned(),
            ended_at: micros(self.ended),
            seconds: self.took.as_secs_f64(),
            kind: self.kind,
            client: self.client,
            user: clipped(user, SHOWN_NAME_BYTES),
            provider: self.principal.as_ref().map(|principal| principal.provider.name()),
            groups: shown_groups(self.principal.as_deref()),
            database: clipped(database, SHOWN_NAME_BYTES),
            upstream: (!upstream.is_empty()).then(|| clipped(upstream, SHOWN_NAME_BYTES)),
            query_id: clipped(id, SHOWN_NAME_BYTES),
            query: redact(sql, SHOWN_TEXT_BYTES),
            code: self.code,
            error: (!error.is_empty()).then(|| clipped(error, SHOWN_TEXT_BYTES)),
        }
    }
}
