//! Ending a query that an administrator or a time limit has cancelled. Its client gets an error, never a clean ending.
//!
//! The connection upstream is dropped as soon as the client is between packets. Where that would lose the
//! session's state, ClickHouse is asked to stop instead, and its EndOfStream is replaced.

use std::time::Duration;

use housegate_proto::ClientPacket;

use super::{Break, Exchange, Finished};
use crate::pipeline::Ending;
use crate::relay::answer::End;

/// How long a cancelled query has to end in good order. After that its connections are cut.
pub(crate) const CANCEL_GRACE: Duration = Duration::from_secs(5);

const CANCEL_PACKET: &[u8] = &[ClientPacket::Cancel.code()];

impl Exchange<'_> {
    /// Fails if the query is cancelled and can be given up now.
    pub(super) fn heed_cancellation(&mut self) -> Result<(), Break> {
        let Some(asked) = self.client.entry.cancellation.asked_at() else { return Ok(()) };
        if self.answer.end.is_some() {
            return Ok(());
        }
        // A raw result has no boundary to wait for, and its ending could not be replaced.
        let can_wait = asked.elapsed() < CANCEL_GRACE && !self.answer.is_raw;
        if can_wait && self.terms.is_pinned && self.terms.is_repeatable && self.ask_server_to_stop() {
            return Ok(());
        }
        if can_wait && self.client.is_mid_packet {
            self.answer.stops_between_packets = true;
            return Ok(());
        }
        Err(Break::Client(self.client.entry.cancellation.heed()))
    }

    /// Queues a Cancel packet, once, and says whether that was possible.
    fn ask_server_to_stop(&mut self) -> bool {
        if !self.has_sent_cancel && self.is_in_step() && self.client.sent_only_preamble() {
            (self.opening, self.has_sent_cancel) = (CANCEL_PACKET, true);
        }
        self.has_sent_cancel
    }

    /// The end of a query that ClickHouse has stopped for us: our exception, where it says that all is well.
    pub(super) fn cut_short(&self) -> Option<Finished> {
        if !self.has_sent_cancel {
            return None;
        }
        let error = self.client.entry.cancellation.heed();
        let Some(End::EndOfStream) = self.answer.end else { return None };
        let (_, before_the_end) = self.answer.buffer.bytes()[..self.answer.cleared].split_last()?;
        let mut bytes = before_the_end.to_vec();
        error.to_exception().encode(&mut bytes);
        Some(Finished {
            ending: Ending::Exception(error.code()),
            reuse: self.reuse().max(crate::relay::Reuse::AfterPing),
            exception: Some(error.to_exception().into()),
            last_packet_bytes: bytes.len() - before_the_end.len(),
            last: super::LastBytes::Made(bytes),
        })
    }
}
