//! What an administrator does to one session: cancel its query, or close it.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::time::{sleep, timeout};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{SessionEntry, SessionTable};
use crate::relay::CANCEL_GRACE;
use crate::session::Order;

/// How long an administrator waits to hear what came of an order.
const OUTCOME_WAIT: Duration = CANCEL_GRACE.saturating_add(Duration::from_secs(2));
const CLOSE_CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// What came of a cancel or a close.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum KillOutcome {
    /// The query was stopped, and its client gets an error.
    Cancelled,
    /// The session is gone.
    Closed,
    /// There was no such query, or it ended by itself first.
    NotRunning,
    /// The order stands, but the session has not carried it out yet.
    Pending,
}

impl SessionTable {
    /// Cancels the session's query, if it is the one that `started_at`. `None` if there is no such session.
    pub async fn cancel(&self, id: Uuid, started_at: Option<u64>) -> Option<KillOutcome> {
        let mut outcome = {
            let entry = self.find(id)?;
            let status = entry.status.lock();
            let running = status.query.as_ref().map(|query| self.clock.micros_at(query.started));
            if running.is_none() || started_at.is_some() && started_at != running {
                return Some(KillOutcome::NotRunning);
            }
            let outcome = entry.cancellation.ask();
            drop(status);
            entry.order(Order::Reconsider);
            outcome
        };
        Some(match timeout(OUTCOME_WAIT, outcome.changed()).await {
            Ok(Ok(())) if *outcome.borrow() => KillOutcome::Cancelled,
            Ok(Ok(())) => KillOutcome::NotRunning,
            Ok(Err(_)) => KillOutcome::Closed,
            Err(_) => KillOutcome::Pending,
        })
    }

    /// Ends the session. `None` if there is no such session.
    pub async fn close(&self, id: Uuid) -> Option<KillOutcome> {
        let entry = self.find(id)?;
        let closing = async {
            while self.entries.lock().contains_key(&entry.number) {
                // Sent again, since a session that has only just arrived has no address yet.
                entry.order(Order::Dismiss);
                sleep(CLOSE_CHECK_INTERVAL).await;
            }
        };
        Some(timeout(OUTCOME_WAIT, closing).await.map_or(KillOutcome::Pending, |()| KillOutcome::Closed))
    }

    fn find(&self, id: Uuid) -> Option<Arc<SessionEntry>> {
        self.entries.lock().values().find(|entry| entry.id == id).cloned()
    }
}

impl SessionEntry {
    fn order(&self, order: Order) {
        if let Some(session) = self.address.get() {
            session.do_send(order);
        }
    }
}
