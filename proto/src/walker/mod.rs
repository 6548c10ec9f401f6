//! Finds where each packet ends in a stream that is passed on untouched.
//!
//! Packets carry no length, so a block has to be walked type by type. The walker never holds one:
//! it keeps a stack of what is still to come, and resumes at any byte.

mod block;
mod body;
mod cursor;
mod error;
mod frames;
mod hop;
mod layout;
mod limits;
mod machine;
mod member_order;
mod plan;
mod prefix;
mod scan;
mod scratch;
mod type_lexer;
mod type_name;

pub use error::WalkError;
pub use hop::Keeper;
use hop::NoKeeper;
use layout::Layout;
use scratch::Scratch;

use crate::Revision;

/// The outcome of one [`PacketWalker::walk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Walked {
    /// All of the input, unless a packet ended before it did or the walker [is undecided](PacketWalker::is_undecided).
    pub consumed: usize,
    /// The packet that ended with the last consumed byte.
    pub packet: Option<Packet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub code: u8,
    /// Absent too for a block whose frames were not unpacked.
    pub block: Option<BlockSummary>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSummary {
    pub columns: u64,
    pub rows: u64,
    /// A hash of the columns' names and types in a block without rows; otherwise 0.
    pub schema: u64,
}

enum State {
    Boundary,
    Plain { code: u8 },
    Framed { code: u8 },
    Failed(WalkError),
}

/// Walks one direction of one connection, after the handshake.
///
/// Call [`begin_query`](Self::begin_query) for each query, and then [`walk`](Self::walk) with every
/// byte, once and in order. After an error it repeats that error until the next `begin_query`.
pub struct PacketWalker {
    revision: Revision,
    from_client: bool,
    validate_checksum: bool,
    compressed: bool,
    /// From which size on a frame is left packed, if any is.
    defers_from: Option<usize>,
    state: State,
    scratch: Option<Box<Scratch>>,
}

impl PacketWalker {
    pub fn from_server(revision: Revision, validate_checksum: bool) -> Self {
        Self {
            revision,
            from_client: false,
            validate_checksum,
            compressed: false,
            defers_from: None,
            state: State::Boundary,
            scratch: None,
        }
    }

    /// Walks Data, Scalar, Cancel and Ping. The caller decodes Query and TablesStatusRequest itself.
    pub fn from_client(revision: Revision, validate_checksum: bool) -> Self {
        let mut walker = Self::from_server(revision, validate_checksum);
        walker.from_client = true;
        walker
    }

    /// Returns to a packet boundary. `compressed` is the flag in the Query.
    pub fn begin_query(&mut self, compressed: bool) {
        (self.compressed, self.defers_from) = (compressed, None);
        self.state = State::Boundary;
    }

    /// For the rest of this query, unpacks a large block only where its end cannot be told otherwise. That is
    /// for a server's bytes alone, and not where checksums are verified.
    pub fn hop_frames(&mut self) {
        self.hop_frames_from(hop::SMALLEST_DEFERRED_BYTES);
    }

    /// As [`Self::hop_frames`], for frames that hold at least `raw_bytes`.
    pub fn hop_frames_from(&mut self, raw_bytes: usize) {
        self.defers_from = (!self.from_client && !self.validate_checksum).then_some(raw_bytes);
    }

    /// Whether the current packet may have ended with the last consumed byte. More bytes will tell, but none
    /// may come; then [`Self::decide`] does.
    pub fn is_undecided(&self) -> bool {
        matches!(self.state, State::Framed { .. })
            && self.scratch.as_ref().is_some_and(|scratch| scratch.backlog.is_undecided())
    }

    /// Unpacks what it has passed, and returns the packet if that has ended.
    pub fn decide(&mut self, keeper: &mut dyn Keeper) -> Result<Option<Packet>, WalkError> {
        if !self.is_undecided() {
            return Ok(None);
        }
        let caught_up =
            self.scratch.as_deref_mut().map_or(Ok(()), |Scratch { backlog, frames, machine, .. }| {
                backlog.catch_up(frames, machine, keeper)
            });
        self.go_on_after(caught_up)
    }

    /// How many of the next bytes it would pass without a look.
    pub fn blind_bytes(&self) -> u64 {
        match (&self.state, &self.scratch) {
            (State::Plain { .. }, Some(scratch)) => scratch.machine.blind_bytes(),
            _ => 0,
        }
    }

    /// Stands in for walking `count` bytes, up to [`Self::blind_bytes`]. Returns the packet that ends with them.
    pub fn pass_blind(&mut self, count: u64) -> Result<Option<Packet>, WalkError> {
        let count = count.min(self.blind_bytes());
        match &mut self.scratch {
            Some(scratch) if count > 0 => {
                let passed = scratch.machine.pass_blind(count);
                self.go_on_after(passed)
            }
            _ => Ok(None),
        }
    }

    /// How many of the next bytes it would pass without a look, if the caller keeps them.
    pub fn keepable_bytes(&self) -> usize {
        match (&self.state, &self.scratch) {
            (State::Framed { .. }, Some(scratch)) => scratch.backlog.pending_bytes().unwrap_or(0),
            _ => 0,
        }
    }

    /// Stands in for walking `count` bytes, up to [`Self::keepable_bytes`]. Go on with [`Self::walk_with`].
    pub fn pass_kept(&mut self, count: usize) {
        let count = count.min(self.keepable_bytes());
        if let Some(scratch) = self.scratch.as_mut().filter(|_| count > 0) {
            scratch.backlog.pass_kept(count);
        }
    }

    /// Whether it may yet ask for the runs that it was told of. Once it will not, the keeper must drop them.
    pub fn needs_kept(&self) -> bool {
        matches!(self.state, State::Framed { .. })
            && self.scratch.as_ref().is_some_and(|scratch| scratch.backlog.has_gaps())
    }

    fn go_on_after(&mut self, step: Result<(), WalkError>) -> Result<Option<Packet>, WalkError> {
        step.inspect_err(|error| self.state = State::Failed(error.clone()))?;
        Ok(self.walk(&[])?.packet)
    }

    /// Consumes all of `input`, or stops at the first end of a packet.
    pub fn walk(&mut self, input: &[u8]) -> Result<Walked, WalkError> {
        self.walk_with(input, &mut NoKeeper)
    }

    /// As [`Self::walk`], for a caller that keeps runs of bytes.
    pub fn walk_with(&mut self, input: &[u8], keeper: &mut dyn Keeper) -> Result<Walked, WalkError> {
        let mut rest = input;
        match self.advance(&mut rest, keeper) {
            Ok(packet) => Ok(Walked { consumed: input.len() - rest.len(), packet }),
            Err(error) => {
                self.state = State::Failed(error.clone());
                Err(error)
            }
        }
    }

    pub fn at_boundary(&self) -> bool {
        matches!(self.state, State::Boundary)
    }

    /// At least this many more bytes belong to the current packet. 0 if nothing is known.
    pub fn pending_bytes(&self) -> u64 {
        match (&self.state, &self.scratch) {
            (State::Plain { .. }, Some(scratch)) => scratch.machine.blind_bytes(),
            (State::Framed { .. }, Some(scratch)) => {
                scratch.backlog.pending_bytes().unwrap_or_else(|| scratch.frames.pending_bytes()) as u64
            }
            _ => 0,
        }
    }

    /// Gives up all heap memory, cheaply enough to do after every query. Does nothing inside a packet.
    pub fn release_buffers(&mut self) {
        if matches!(self.state, State::Boundary | State::Failed(_))
            && let Some(scratch) = self.scratch.take()
        {
            scratch.release();
        }
    }

    fn advance(&mut self, input: &mut &[u8], keeper: &mut dyn Keeper) -> Result<Option<Packet>, WalkError> {
        loop {
            let (code, framed) = match &self.state {
                State::Failed(error) => return Err(error.clone()),
                State::Plain { code } => (*code, false),
                State::Framed { code } => (*code, true),
                State::Boundary => {
                    let Some(&code) = input.split_off_first() else { return Ok(None) };
                    if !self.begin_packet(code)? {
                        return Ok(Some(Packet { code, block: None }));
                    }
                    (code, false)
                }
            };
            let Scratch { machine, frames, backlog, framed_body } =
                &mut **self.scratch.get_or_insert_with(Scratch::acquire);
            match (framed, self.defers_from) {
                (false, _) => machine.feed(input)?,
                (true, None) => frames.feed(input, machine, self.validate_checksum)?,
                (true, Some(smallest)) => {
                    if backlog.feed(input, frames, machine, smallest, keeper)? && !machine.is_done() {
                        self.state = State::Boundary;
                        return Ok(Some(Packet { code, block: None }));
                    }
                }
            }
            if !machine.is_done() {
                return Ok(None);
            }
            let Some(body) = framed_body.take() else {
                self.state = State::Boundary;
                return Ok(Some(Packet { code, block: machine.block }));
            };
            machine.then([body]);
            self.state = State::Framed { code };
        }
    }

    /// Returns whether anything follows the packet's type.
    fn begin_packet(&mut self, code: u8) -> Result<bool, WalkError> {
        let layout = if self.from_client {
            Layout::from_client(code)
        } else {
            Layout::from_server(code, self.revision)
        };
        let (head, body, compressible) = match layout? {
            Layout::Empty => return Ok(false),
            Layout::Plain(task) => (task, None, false),
            Layout::Split { head, body, compressible } => (head, Some(body), compressible),
        };
        let scratch = self.scratch.get_or_insert_with(Scratch::acquire);
        scratch.machine.reset(self.revision, self.from_client);
        scratch.frames.reset();
        scratch.backlog.clear();
        scratch.framed_body = None;
        match body {
            Some(body) if compressible && self.compressed => scratch.framed_body = Some(body),
            Some(body) => scratch.machine.then([body]),
            None => {}
        }
        scratch.machine.then([head]);
        self.state = State::Plain { code };
        Ok(true)
    }
}

impl Drop for PacketWalker {
    fn drop(&mut self) {
        if let Some(scratch) = self.scratch.take() {
            scratch.release();
        }
    }
}
