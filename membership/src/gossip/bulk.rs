//! Limits the work spent on sending large state.
//!
//! A peer that lags asks again in every round. On a starved host the answers would queue up, each a copy
//! of the last, until heartbeats no longer got through.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use chitchat::{ChitchatMessage, Serializable};

const BULKY_DELTA_BYTES: usize = 4_096;
/// How long bulky state is taken to be on its way rather than lost.
const RESEND_AFTER: Duration = Duration::from_millis(500);
/// Building bulky answers takes at most one part in this many of the time, after a burst.
const TIME_SHARE: u32 = 8;
const BURST: Duration = Duration::from_millis(100);

pub(super) struct BulkLimiter {
    in_flight: HashMap<SocketAddr, (Vec<u8>, Instant)>,
    requested_at: Instant,
    /// When the work done so far will have been paid for.
    paid_at: Instant,
}

impl BulkLimiter {
    pub(super) fn new() -> Self {
        Self { in_flight: HashMap::new(), requested_at: Instant::now(), paid_at: Instant::now() }
    }

    /// Call as a message goes to chitchat. Says whether its answer may carry state.
    pub(super) fn on_request(&mut self) -> bool {
        self.requested_at = Instant::now();
        self.paid_at <= self.requested_at + BURST * TIME_SHARE
    }

    /// Call with what chitchat sends. Takes out state that `to` has just been sent.
    pub(super) fn on_answer(&mut self, to: SocketAddr, message: &mut ChitchatMessage) {
        self.in_flight.retain(|_, (_, sent_at)| sent_at.elapsed() < RESEND_AFTER);
        let (ChitchatMessage::SynAck { delta, .. } | ChitchatMessage::Ack { delta }) = message else {
            return;
        };
        if delta.serialized_len() < BULKY_DELTA_BYTES {
            return;
        }
        let bytes = delta.serialize_to_vec();
        if self.in_flight.get(&to).is_some_and(|(sent, _)| *sent == bytes) {
            *delta = Default::default();
        } else {
            self.in_flight.insert(to, (bytes, Instant::now()));
        }
        // Capped, so that a pause of the whole process is not charged as work.
        let work = self.requested_at.elapsed().min(2 * BURST);
        self.paid_at = self.paid_at.max(self.requested_at) + work * TIME_SHARE;
    }
}
