//! Sessions as the admin API shows them, and the choice of which.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use housegate_sql::redact;
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{SessionEntry, SessionState, SessionTable, Status};
use crate::history::{SHOWN_NAME_BYTES, clipped, shown_groups};
use crate::pipeline::SessionKind;

const SHOWN_QUERY_BYTES: usize = 4096;

/// One client connection.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct SessionInfo {
    #[schema(value_type = String)]
    pub id: Uuid,
    pub node: String,
    pub protocol: &'static str,
    pub kind: SessionKind,
    #[schema(value_type = String)]
    pub client: SocketAddr,
    pub user: String,
    /// The identity provider that names the user, if there is one, and the groups that it puts the user in.
    pub provider: Option<&'static str>,
    pub groups: Vec<String>,
    pub database: String,
    pub state: SessionState,
    /// The replica or gateway that runs its query, or ran its last one.
    pub upstream: Option<String>,
    /// This node, then `upstream`.
    pub route: Vec<String>,
    /// Its first 4 KiB, with credentials hidden.
    pub query: Option<String>,
    pub query_id: Option<String>,
    /// Microseconds since 1970. It tells this query from the session's next one.
    pub query_started_at: Option<u64>,
    pub query_age_seconds: Option<f64>,
    /// The state that ties it to one connection.
    pub pinned_by: Option<&'static str>,
    /// Microseconds since 1970.
    pub opened_at: u64,
    pub age_seconds: f64,
    pub bytes_from_client: u64,
    pub bytes_to_client: u64,
}

/// What a session must be like to be listed. An absent field admits all.
#[derive(Clone, Debug, Default)]
pub struct SessionFilter {
    pub id: Option<Uuid>,
    pub user: Option<String>,
    pub database: Option<String>,
    pub state: Option<SessionState>,
    pub kind: Option<SessionKind>,
    pub query_id: Option<String>,
    /// Part of the query, user, database, client or upstream, in any case.
    pub search: Option<String>,
    pub min_query_seconds: Option<f64>,
    /// The `opened_at` and `id` of the last session of the page before.
    pub after: Option<(u64, Uuid)>,
    pub limit: usize,
}

/// One page, oldest first.
pub struct SessionList {
    pub sessions: Vec<SessionInfo>,
    /// How many match, on all pages.
    pub total: usize,
    pub has_more: bool,
}

impl SessionFilter {
    fn admits(&self, id: Uuid, status: &Status) -> bool {
        let query = status.query.as_ref();
        let has_run_for = |least| query.is_some_and(|query| query.started.elapsed().as_secs_f64() >= least);
        self.id.is_none_or(|wanted| wanted == id)
            && self.user.as_ref().is_none_or(|user| *user == status.user)
            && self.database.as_ref().is_none_or(|database| *database == status.database)
            && self.state.is_none_or(|state| state == status.state)
            && self.kind.is_none_or(|kind| kind == status.kind)
            && self.query_id.as_ref().is_none_or(|id| query.is_some_and(|query| query.id == id.as_bytes()))
            && self.min_query_seconds.is_none_or(has_run_for)
            && self.search.as_ref().is_none_or(|text| mentions(status, &text.to_lowercase()))
    }
}

/// Looks only at what is shown, or a search would spell out a hidden password.
fn mentions(status: &Status, text: &str) -> bool {
    let query = status.query.as_ref().map(|query| redact(&query.sql, SHOWN_QUERY_BYTES)).unwrap_or_default();
    let (client, upstream) = (status.client.to_string(), status.upstream.as_deref().unwrap_or_default());
    [&query, &status.user, &status.database, &client, upstream]
        .iter()
        .any(|field| field.to_lowercase().contains(text))
}

impl SessionTable {
    pub(super) fn list(&self, node: &str, filter: &SessionFilter) -> SessionList {
        let (mut total, mut ahead) = (0, Vec::new());
        for entry in self.snapshot() {
            let status = entry.status.lock().clone();
            if filter.admits(entry.id, &status) {
                total += 1;
                let place = (self.clock.micros_at(entry.opened), entry.id);
                if filter.after.is_none_or(|after| place > after) {
                    ahead.push((place, entry, status));
                }
            }
        }
        ahead.sort_by_key(|(place, ..)| *place);
        let has_more = ahead.len() > filter.limit;
        let page = ahead.into_iter().take(filter.limit);
        let sessions = page.map(|(_, entry, status)| self.describe(node, &entry, status)).collect();
        SessionList { sessions, total, has_more }
    }

    fn describe(&self, node: &str, entry: &SessionEntry, status: Status) -> SessionInfo {
        let (query, upstream) = (status.query.as_ref(), status.upstream.as_deref());
        SessionInfo {
            id: entry.id,
            node: node.to_owned(),
            protocol: status.protocol.name(),
            kind: status.kind,
            client: status.client,
            user: clipped(status.user.as_bytes(), SHOWN_NAME_BYTES),
            provider: status.principal.as_ref().map(|principal| principal.provider.name()),
            groups: shown_groups(status.principal.as_deref()),
            database: clipped(status.database.as_bytes(), SHOWN_NAME_BYTES),
            state: status.state,
            upstream: upstream.map(str::to_owned),
            route: [node].into_iter().chain(upstream).map(str::to_owned).collect(),
            query: query.map(|query| redact(&query.sql, SHOWN_QUERY_BYTES)),
            query_id: query.map(|query| clipped(&query.id, SHOWN_NAME_BYTES)),
            query_started_at: query.map(|query| self.clock.micros_at(query.started)),
            query_age_seconds: query.map(|query| query.started.elapsed().as_secs_f64()),
            pinned_by: status.pinned_by,
            opened_at: self.clock.micros_at(entry.opened),
            age_seconds: entry.opened.elapsed().as_secs_f64(),
            bytes_from_client: entry.bytes_from_client.load(Relaxed),
            bytes_to_client: entry.bytes_to_client.load(Relaxed),
        }
    }
}
