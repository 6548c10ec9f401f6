//! Sleeps through the start of a short answer.
//!
//! ClickHouse writes the header, the rows and the closing statistics of a result one by one, and waking for
//! each is most of what a small query costs. The first two would only be held back, so the kernel is told to
//! wake the gateway once there is more than those take.

use std::os::fd::AsRawFd;
use std::time::Duration;

use uapi::c::{SO_RCVLOWAT, SOL_SOCKET, c_int};

use crate::net::Stream;

/// Less than the statistics that end a result, and than an exception with its stack trace.
const MARK_BYTES: u16 = 512;
/// After this the socket is looked at anyway. A shorter answer comes so much later, once in a connection's life.
pub(crate) const LONGEST_DOZE: Duration = Duration::from_millis(20);

/// The low-water mark of one socket. It stays up between queries, which saves the calls.
#[derive(Default)]
pub(crate) struct Doze {
    is_up: bool,
    /// There has been an answer that would have woken us.
    has_seen_long: bool,
    /// And one that would not: these clients get no statistics.
    has_seen_short: bool,
}

impl Doze {
    /// Raises the mark if the answers so far speak for it, and says whether it is up.
    pub fn begin(&mut self, stream: &Stream) -> bool {
        self.set(stream, self.has_seen_long && !self.has_seen_short);
        self.is_up
    }

    /// From now on every byte wakes the reader, those that are already there included.
    pub fn end(&mut self, stream: &Stream) {
        self.set(stream, false);
    }

    pub fn note_answer(&mut self, bytes: usize) {
        if bytes < MARK_BYTES.into() { self.has_seen_short = true } else { self.has_seen_long = true }
    }

    fn set(&mut self, stream: &Stream, is_up: bool) {
        let mark = c_int::from(if is_up { MARK_BYTES } else { 1 });
        if is_up != self.is_up
            && let Some(socket) = stream.plain()
            && uapi::setsockopt(socket.as_raw_fd(), SOL_SOCKET, SO_RCVLOWAT, &mark).is_ok()
        {
            self.is_up = is_up;
        }
    }
}
