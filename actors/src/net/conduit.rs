//! Moves bytes from one socket to another through a pipe, so that they never enter this process.

use std::io;
use std::mem::MaybeUninit;
use std::task::{Context, Poll, ready};

use rustix::net::{RecvFlags, recv};
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::pipe::Pipe;
use super::stash::Stash;

/// Fewer bytes are cheaper to copy.
pub(crate) const WORTH_SPLICING: usize = 24 << 10;
/// What is read after a spliced run: enough to find the next one, and not much of it.
pub(crate) const GLIMPSE_BYTES: usize = 2 << 10;

/// Which socket has failed.
pub(crate) enum Broken {
    Source(io::Error),
    Sink,
}

/// One direction of one query. It takes a pipe only when there is use for one.
#[derive(Default)]
pub(crate) struct Conduit {
    pipe: Option<Pipe>,
    /// There was none to be had, and it does not ask again.
    is_denied: bool,
    /// The next so many bytes of the source are to pass. They need not have come yet.
    pub owed: usize,
    /// After those, so many were only peeked at, and are to be dropped.
    pub peeked: usize,
    pub stash: Stash,
    /// What is owed now goes to the stash as well.
    is_keeping: bool,
    /// So many at the start of the pipe are there already.
    kept: usize,
}

impl Conduit {
    /// Whether it has a pipe, or can get one now.
    pub fn is_open(&mut self) -> bool {
        if self.pipe.is_none() && !self.is_denied {
            self.pipe = Pipe::borrow();
            self.is_denied = self.pipe.is_none();
        }
        self.pipe.is_some()
    }

    /// While it is, nothing else may read the source or write to the sink.
    pub fn is_busy(&self) -> bool {
        self.owed > 0 || self.waits_for_sink()
    }

    pub fn waits_for_sink(&self) -> bool {
        self.pipe.as_ref().is_some_and(|pipe| pipe.held() > 0)
    }

    /// Has the stash keep what is owed now, but for the first `lead` bytes, as one run.
    pub fn keep_after(&mut self, lead: usize) {
        self.stash.begin_run(lead);
        self.is_keeping = true;
    }

    /// Moves some of what is owed, and returns how much of it reached the sink.
    pub fn poll_move(
        &mut self,
        cx: &mut Context<'_>,
        source: &TcpStream,
        sink: &TcpStream,
    ) -> Poll<Result<usize, Broken>> {
        let Some(pipe) = &mut self.pipe else { return Poll::Ready(Err(Broken::Sink)) };
        // Only into an empty pipe, so that "would block" can mean nothing but an empty socket.
        while pipe.held() == 0 {
            ready!(source.poll_read_ready(cx)).map_err(Broken::Source)?;
            match source.try_io(Interest::READABLE, || pipe.take_from(source, self.owed)) {
                Ok(0) => return Poll::Ready(Err(Broken::Source(super::closed()))),
                Ok(count) => self.owed -= count,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Poll::Ready(Err(Broken::Source(error))),
            }
        }
        if self.is_keeping && self.kept == 0 {
            self.kept = self.stash.keep(pipe).map_err(Broken::Source)?;
        }
        let limit = if self.is_keeping { self.kept } else { pipe.held() };
        loop {
            ready!(sink.poll_write_ready(cx)).map_err(|_| Broken::Sink)?;
            match sink.try_io(Interest::WRITABLE, || pipe.give_to(sink, limit)) {
                Ok(count @ 1..) => {
                    self.kept = self.kept.saturating_sub(count);
                    if !self.is_busy() {
                        self.is_keeping = false;
                        self.drop_peeked(source).map_err(Broken::Source)?;
                    }
                    return Poll::Ready(Ok(count));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                _ => return Poll::Ready(Err(Broken::Sink)),
            }
        }
    }

    /// Takes out of the socket what was peeked at. It is there, so this never waits.
    pub fn drop_peeked(&mut self, source: &TcpStream) -> io::Result<()> {
        while self.peeked > 0 {
            // With this flag TCP copies nothing.
            let mut unused = [MaybeUninit::<u8>::uninit(); 64 << 10];
            let wanted = self.peeked.min(unused.len());
            match recv(source, &mut unused[..wanted], RecvFlags::TRUNC)? {
                (_, 0) => return Err(super::closed()),
                (_, count) => self.peeked -= count,
            }
        }
        Ok(())
    }

    /// Forgets what is in the pipe, for a sink that takes no more.
    pub fn give_up(&mut self) {
        *self = Self { is_denied: true, ..Self::default() };
    }
}
