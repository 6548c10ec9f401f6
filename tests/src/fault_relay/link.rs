//! One relayed connection: a thread for each direction, which applies the faults in force.

use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use memchr::memmem;
use socket2::Socket;

use super::{Direction, Ending, RECORDED_BYTES, Replacement, Shared, State, Trigger};

const PIECE_BYTES: usize = 64 << 10;

/// How often a blocked write looks whether it was cut, and how long the rest of a pattern is awaited.
const GLANCE: Duration = Duration::from_millis(100);

/// Both sockets close when the last of the two threads lets go.
pub(super) struct Link {
    client: Socket,
    server: Socket,
    index: usize,
    ending: OnceLock<Ending>,
    /// The plan, if any, whose request has passed, so that the next reply fires it.
    reply_fires: AtomicU64,
}

impl Link {
    pub(super) fn open(shared: &Arc<Shared>, state: &mut State, client: Socket) {
        let index = state.recordings.len();
        state.recordings.push(Vec::new());
        let Ok(server) = TcpStream::connect(shared.target) else {
            let _ = client.set_linger(Some(Duration::ZERO));
            return;
        };
        let link =
            Self { client, server: server.into(), index, ending: OnceLock::new(), reply_fires: 0.into() };
        for socket in [&link.client, &link.server] {
            let _ = socket.set_tcp_nodelay(true);
            let _ = socket.set_write_timeout(Some(GLANCE));
        }
        let link = Arc::new(link);
        state.links.retain(|link| link.strong_count() > 0);
        state.links.push(Arc::downgrade(&link));
        for direction in [Direction::ToServer, Direction::ToClient] {
            let (shared, link) = (Arc::clone(shared), Arc::clone(&link));
            thread::spawn(move || Pump { shared, link, direction, progress: Progress::default() }.run());
        }
    }

    pub(super) fn cut(&self, ending: Ending) {
        if self.ending.set(ending).is_err() {
            return;
        }
        for socket in [&self.client, &self.server] {
            let _ = match ending {
                Ending::Fin => socket.shutdown(Shutdown::Write),
                // This wakes the reader and sends nothing; the close that follows sends the reset.
                Ending::Reset => {
                    socket.set_linger(Some(Duration::ZERO)).and_then(|()| socket.shutdown(Shutdown::Read))
                }
            };
        }
    }

    fn is_cut(&self) -> bool {
        self.ending.get().is_some()
    }
}

/// How far one direction has come towards a planned cut.
#[derive(Default)]
struct Progress {
    serial: u64,
    bytes: u64,
    /// The last bytes forwarded, in which a pattern may have begun.
    tail: Vec<u8>,
}

impl Progress {
    /// Where in `piece` the pattern ends, if it does.
    fn find(&mut self, pattern: &[u8], piece: &[u8]) -> Option<usize> {
        let carried = self.tail.len();
        self.tail.extend_from_slice(piece);
        let end = memmem::find(&self.tail, pattern).map(|start| start + pattern.len() - carried);
        self.tail.drain(..self.tail.len().saturating_sub(pattern.len().saturating_sub(1)));
        end
    }
}

struct Pump {
    shared: Arc<Shared>,
    link: Arc<Link>,
    direction: Direction,
    progress: Progress,
}

impl Pump {
    fn run(mut self) {
        let outcome = self.forward();
        if outcome.is_err() {
            self.link.cut(Ending::Reset);
            self.shared.changed.notify_all();
        }
        if self.link.ending.get() == Some(&Ending::Fin) {
            // Closing a socket with unread bytes would turn the close into a reset.
            let _ = io::copy(&mut self.source(), &mut io::sink());
        }
    }

    fn forward(&mut self) -> io::Result<()> {
        let mut buffer = vec![0; PIECE_BYTES];
        loop {
            let read = self.source().read(&mut buffer);
            let replacements = self.wait_for_passage();
            if self.link.is_cut() {
                return Ok(());
            }
            let mut piece = buffer[..read?].to_vec();
            if piece.is_empty() {
                return self.sink().shutdown(Shutdown::Write);
            }
            for replacement in &replacements {
                self.replace(&mut piece, replacement)?;
            }
            let ending = self.account(&mut piece);
            self.send(&piece)?;
            if let Some(ending) = ending {
                self.link.cut(ending);
                return Ok(());
            }
        }
    }

    /// Sits out a delay and a stall, and returns the replacements that are then in force.
    fn wait_for_passage(&self) -> Vec<Replacement> {
        let Shared { state, changed, .. } = &*self.shared;
        let mut state = state.lock();
        let delay = state.delay;
        changed.wait_while_for(&mut state, |state| !state.delay.is_zero() && !self.link.is_cut(), delay);
        changed.wait_while(&mut state, |state| state.stalled && !self.link.is_cut());
        state.replacements.iter().filter(|each| each.direction == self.direction).cloned().collect()
    }

    fn replace(&self, piece: &mut Vec<u8>, Replacement { from, to, .. }: &Replacement) -> io::Result<()> {
        // A piece that ends like the start of the pattern may be followed by its rest, or by nothing.
        self.source().set_read_timeout(Some(GLANCE))?;
        let mut next = [0];
        while (1..from.len()).any(|length| piece.ends_with(&from[..length]))
            && matches!(self.source().read(&mut next), Ok(1))
        {
            piece.extend(next);
        }
        self.source().set_read_timeout(None)?;
        for start in memmem::find_iter(piece, from).collect::<Vec<_>>() {
            piece[start..start + to.len()].copy_from_slice(to);
        }
        Ok(())
    }

    /// Records `piece`. If the planned cut fires in it, drops what lies beyond and returns the ending.
    fn account(&mut self, piece: &mut Vec<u8>) -> Option<Ending> {
        let shared = Arc::clone(&self.shared);
        let mut state = shared.state.lock();
        let fired = state.planned_cut.as_ref().and_then(|plan| {
            piece.truncate(self.cut_position(plan.serial, &plan.trigger, piece)?);
            Some(plan.ending)
        });
        if fired.is_some() {
            state.planned_cut = None;
            state.cuts_fired += 1;
        }
        if self.direction == Direction::ToServer {
            let recording = &mut state.recordings[self.link.index];
            recording.extend(piece.iter().take(RECORDED_BYTES - recording.len()));
        }
        fired
    }

    fn cut_position(&mut self, serial: u64, trigger: &Trigger, piece: &[u8]) -> Option<usize> {
        if self.progress.serial != serial {
            self.progress = Progress { serial, ..Progress::default() };
        }
        match trigger {
            Trigger::Bytes(direction, count) if *direction == self.direction => {
                let missing = count - self.progress.bytes;
                self.progress.bytes += piece.len() as u64;
                usize::try_from(missing).ok().filter(|missing| *missing <= piece.len())
            }
            Trigger::Pattern(direction, pattern) if *direction == self.direction => {
                self.progress.find(pattern, piece)
            }
            Trigger::ReplyTo(pattern) if self.direction == Direction::ToServer => {
                if self.progress.find(pattern, piece).is_some() {
                    self.link.reply_fires.store(serial, Ordering::SeqCst);
                }
                None
            }
            Trigger::ReplyTo(_) => (self.link.reply_fires.load(Ordering::SeqCst) == serial).then_some(0),
            Trigger::Bytes(..) | Trigger::Pattern(..) => None,
        }
    }

    fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() && !self.link.is_cut() {
            match self.sink().send(bytes) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn source(&self) -> &Socket {
        match self.direction {
            Direction::ToServer => &self.link.client,
            Direction::ToClient => &self.link.server,
        }
    }

    fn sink(&self) -> &Socket {
        match self.direction {
            Direction::ToServer => &self.link.server,
            Direction::ToClient => &self.link.client,
        }
    }
}
