//! Limits the work spent on large state, which flows when a node joins.
//!
//! A node that lags asks several peers each second, and is asked by as many. Each would send it much the
//! same state, and on a starved host the copies would queue up until heartbeats no longer got through. So
//! it takes state from one peer at a time, and a node gives only a share of its time to sending state.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

const BULKY_DELTA_BYTES: usize = 4_096;
/// How long state that was asked for is taken to be on its way rather than lost.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(500);
/// How long after bulky state arrived more is expected.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);
/// Building bulky answers takes at most one part in this many of the time, after a burst.
const TIME_SHARE: u32 = 8;
const BURST: Duration = Duration::from_millis(100);

pub(super) struct BulkLimiter {
    lagging_until: Instant,
    /// Who was asked for state while lagging, and has not answered.
    asked: Option<(SocketAddr, Instant)>,
    requested_at: Instant,
    /// When the work done so far will have been paid for.
    paid_at: Instant,
}

impl BulkLimiter {
    pub(super) fn new(now: Instant) -> Self {
        Self { lagging_until: now, asked: None, requested_at: now, paid_at: now }
    }

    /// Call as a question goes out. Says whether it asks for state.
    pub(super) fn on_question(&mut self, to: SocketAddr, now: Instant) -> bool {
        if !self.is_lagging(now) {
            return true;
        }
        let is_free = self.asked.is_none_or(|(_, asked_at)| now - asked_at >= ASK_AGAIN_AFTER);
        if is_free {
            self.asked = Some((to, now));
        }
        is_free
    }

    /// While it is, only its own questions bring state.
    pub(super) fn is_lagging(&self, now: Instant) -> bool {
        now < self.lagging_until
    }

    /// Call when `from` has answered a question, or wants it again.
    pub(super) fn on_answer(&mut self, from: SocketAddr) {
        self.asked.take_if(|(asked, _)| *asked == from);
    }

    pub(super) fn on_state_received(&mut self, delta_bytes: usize, now: Instant) {
        if delta_bytes >= BULKY_DELTA_BYTES {
            self.lagging_until = now + CATCH_UP_TIME;
        }
    }

    /// Call as a message goes to chitchat. Says whether its reply may carry state.
    pub(super) fn on_request(&mut self, now: Instant) -> bool {
        self.requested_at = now;
        self.paid_at <= now + BURST * TIME_SHARE
    }

    /// Call once that reply is encoded.
    pub(super) fn on_state_sent(&mut self, delta_bytes: usize, now: Instant) {
        if delta_bytes >= BULKY_DELTA_BYTES {
            // Capped, so that a pause of the whole process is not charged as work.
            let work = (now - self.requested_at).min(2 * BURST);
            self.paid_at = self.paid_at.max(self.requested_at) + work * TIME_SHARE;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lagging_node_asks_one_peer_at_a_time_for_state() {
        let [a, b] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let start = Instant::now();
        let mut limiter = BulkLimiter::new(start);
        limiter.on_state_received(BULKY_DELTA_BYTES, start);
        assert!(limiter.on_question(a, start) && !limiter.on_question(b, start));
        limiter.on_answer(b);
        assert!(!limiter.on_question(b, start));
        limiter.on_answer(a);
        assert!(limiter.on_question(b, start));
        assert!(limiter.on_question(a, start + ASK_AGAIN_AFTER), "a silent peer is given up");

        let later = start + CATCH_UP_TIME;
        assert!(limiter.on_question(a, later) && limiter.on_question(b, later));
    }
}
