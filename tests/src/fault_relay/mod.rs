//! A TCP relay that breaks on request, to stand between a gateway and whatever it talks to.

mod link;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use socket2::{Domain, Socket, Type};

use crate::free_address;
use link::Link;

const BACKLOG: i32 = 1024;

/// How much of what each client sends is recorded.
const RECORDED_BYTES: usize = 16 << 20;

/// The client is whoever dialled the relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToServer,
    ToClient,
}

/// How a cut looks to both ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// An orderly close, after all that was forwarded.
    Fin,
    /// A reset, which may overtake forwarded bytes that the receiver has had no room for.
    Reset,
}

#[derive(Clone)]
enum Trigger {
    Bytes(Direction, u64),
    Pattern(Direction, Vec<u8>),
    ReplyTo(Vec<u8>),
}

struct PlannedCut {
    /// Tells connections that their progress towards an earlier plan is void.
    serial: u64,
    trigger: Trigger,
    ending: Ending,
}

#[derive(Clone)]
struct Replacement {
    direction: Direction,
    from: Vec<u8>,
    to: Vec<u8>,
}

#[derive(Default)]
struct State {
    links: Vec<Weak<Link>>,
    /// What each client has sent, in the order of their arrival.
    recordings: Vec<Vec<u8>>,
    refusing: bool,
    stalled: bool,
    dropped: bool,
    delay: Duration,
    planned_cut: Option<PlannedCut>,
    plans_made: u64,
    cuts_fired: usize,
    replacements: Vec<Replacement>,
}

struct Shared {
    listener: Socket,
    target: SocketAddr,
    state: Mutex<State>,
    changed: Condvar,
}

/// Passes connections on to one target, faithfully until it is told otherwise.
pub struct FaultRelay {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl FaultRelay {
    pub fn start(target: SocketAddr) -> Self {
        Self::start_at(free_address(), target)
    }

    pub fn start_at(address: SocketAddr, target: SocketAddr) -> Self {
        let listener = listen(address).expect("the relay cannot listen");
        let shared = Arc::new(Shared { listener, target, state: Mutex::default(), changed: Condvar::new() });
        let acceptor = Arc::clone(&shared);
        thread::spawn(move || accept_all(&acceptor));
        Self { address, shared }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Cuts every open connection now. New ones are served as before.
    pub fn cut(&self, ending: Ending) {
        self.change(|state| state.links.iter().filter_map(Weak::upgrade).for_each(|link| link.cut(ending)));
    }

    /// Cuts the first connection that forwards `count` bytes from now on, after exactly that many.
    /// Like the other planned cuts it fires once, and replaces a plan that has not.
    pub fn cut_after_bytes(&self, direction: Direction, count: u64, ending: Ending) {
        self.plan(Trigger::Bytes(direction, count), ending);
    }

    /// Cuts the first connection that forwards `pattern` from now on, right after its last byte.
    pub fn cut_after_pattern(&self, direction: Direction, pattern: impl AsRef<[u8]>, ending: Ending) {
        self.plan(Trigger::Pattern(direction, pattern.as_ref().to_vec()), ending);
    }

    /// Lets a request that holds `pattern` reach the server whole, and cuts in place of the answer.
    pub fn cut_at_reply_to(&self, pattern: impl AsRef<[u8]>, ending: Ending) {
        self.plan(Trigger::ReplyTo(pattern.as_ref().to_vec()), ending);
    }

    /// Holds back all bytes and closes, both ways, on old and new connections.
    pub fn stall(&self) {
        self.change(|state| state.stalled = true);
    }

    /// Holds each piece of data back for `delay`, both ways.
    pub fn delay(&self, delay: Duration) {
        self.change(|state| state.delay = delay);
    }

    /// Makes new connections fail with "connection refused". Open ones go on.
    pub fn refuse(&self) {
        self.change(|state| {
            state.refusing = true;
            // The socket stops listening but keeps its port.
            let _ = self.shared.listener.shutdown(Shutdown::Read);
        });
    }

    /// Forwards `to` wherever `from`, which has the same length, was sent.
    pub fn replace(&self, direction: Direction, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) {
        let (from, to) = (from.as_ref().to_vec(), to.as_ref().to_vec());
        assert!(!from.is_empty() && from.len() == to.len(), "a replacement keeps the length");
        self.change(|state| state.replacements.push(Replacement { direction, from, to }));
    }

    /// Ends every fault: refusal, stall, delay, replacements and a planned cut.
    pub fn restore(&self) {
        self.change(|state| {
            self.shared.listener.listen(BACKLOG).expect("the relay cannot listen again");
            state.refusing = false;
            state.stalled = false;
            state.delay = Duration::ZERO;
            state.planned_cut = None;
            state.replacements.clear();
        });
    }

    /// Connections accepted so far.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().recordings.len()
    }

    pub fn open_connections(&self) -> usize {
        self.shared.state.lock().links.iter().filter(|link| link.strong_count() > 0).count()
    }

    /// Planned cuts that have fired.
    pub fn cuts(&self) -> usize {
        self.shared.state.lock().cuts_fired
    }

    /// The first 16 MiB that were forwarded to the server on each connection so far.
    pub fn client_bytes(&self) -> Vec<Vec<u8>> {
        self.shared.state.lock().recordings.clone()
    }

    /// How often `pattern` occurs in [`Self::client_bytes`].
    pub fn times_sent(&self, pattern: impl AsRef<[u8]>) -> usize {
        let state = self.shared.state.lock();
        state.recordings.iter().map(|bytes| memchr::memmem::find_iter(bytes, pattern.as_ref()).count()).sum()
    }

    fn plan(&self, trigger: Trigger, ending: Ending) {
        self.change(|state| {
            state.plans_made += 1;
            state.planned_cut = Some(PlannedCut { serial: state.plans_made, trigger, ending });
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state.lock());
        self.shared.changed.notify_all();
    }
}

impl Drop for FaultRelay {
    fn drop(&mut self) {
        self.change(|state| state.dropped = true);
        self.refuse();
        self.cut(Ending::Reset);
    }
}

fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

fn accept_all(shared: &Arc<Shared>) {
    loop {
        let accepted = shared.listener.accept();
        let mut state = shared.state.lock();
        if state.dropped {
            return;
        }
        match accepted {
            Ok((client, _)) => Link::open(shared, &mut state, client),
            Err(_) => shared.changed.wait_while(&mut state, |state| state.refusing && !state.dropped),
        }
    }
}
