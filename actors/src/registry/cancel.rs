//! A request to cancel a session's query, from an administrator or a time limit, and what came of it.
//!
//! The request is made and settled under the lock of the session's status, so it never outlives its query.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::error::GateError;

struct Request {
    since: Instant,
    /// What the client is told.
    cause: GateError,
    is_heeded: bool,
    /// Gets `is_heeded` when the query ends.
    outcome: watch::Sender<bool>,
}

#[derive(Default)]
pub(crate) struct Cancellation {
    /// All that a query reads unless it is cancelled.
    is_asked: AtomicBool,
    request: Mutex<Option<Request>>,
}

impl Cancellation {
    /// The receiver learns whether the query was cut short, or closes if the session ends first.
    pub(super) fn ask(&self) -> watch::Receiver<bool> {
        self.ask_for(GateError::Killed)
    }

    /// As [`Self::ask`]. The first cause stands.
    pub fn ask_for(&self, cause: GateError) -> watch::Receiver<bool> {
        let mut request = self.request.lock();
        self.is_asked.store(true, Relaxed);
        let first =
            || Request { since: Instant::now(), cause, is_heeded: false, outcome: Default::default() };
        request.get_or_insert_with(first).outcome.subscribe()
    }

    pub fn asked_at(&self) -> Option<Instant> {
        self.is_asked.load(Relaxed).then(|| Some(self.request.lock().as_ref()?.since))?
    }

    /// Notes that the query ends because of the request, with this error.
    pub fn heed(&self) -> GateError {
        self.request.lock().as_mut().map_or(GateError::Killed, |request| {
            request.is_heeded = true;
            request.cause.clone()
        })
    }

    /// Resolves once it is asked. It needs no waker: whoever asks also sends the session an order.
    pub async fn heeded(&self) -> GateError {
        std::future::poll_fn(|_| self.asked_at().map_or(Poll::Pending, |_| Poll::Ready(self.heed()))).await
    }

    /// Call it when a query ends.
    pub fn settle(&self) {
        if self.is_asked.load(Relaxed) {
            self.is_asked.store(false, Relaxed);
            if let Some(request) = self.request.lock().take() {
                request.outcome.send_replace(request.is_heeded);
            }
        }
    }
}
