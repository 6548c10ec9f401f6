//! Finds where each packet ends in a stream that is passed on untouched.
//!
//! Packets carry no length, so a block has to be walked type by type. The walker never holds one:
//! it keeps a stack of what is still to come, and resumes at any byte.

mod block;
mod body;
mod cursor;
mod error;
mod frames;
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
use layout::Layout;
use scratch::Scratch;

use crate::Revision;

/// The outcome of one [`PacketWalker::walk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Walked {
    /// All of the input, unless a packet ended before it did.
    pub consumed: usize,
    /// The packet that ended with the last consumed byte.
    pub packet: Option<Packet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub code: u8,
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
            state: State::Boundary,
            scratch: None,
        }
    }

    /// Walks Data, Scalar, Cancel and Ping. The caller decodes Query and TablesStatusRequest itself.
    pub fn from_client(revision: Revision, validate_checksum: bool) -> Self {
        Self { from_client: true, ..Self::from_server(revision, validate_checksum) }
    }

    /// Returns to a packet boundary. `compressed` is the flag in the Query.
    pub fn begin_query(&mut self, compressed: bool) {
        self.compressed = compressed;
        self.state = State::Boundary;
    }

    /// Consumes all of `input`, or stops at the first end of a packet.
    pub fn walk(&mut self, input: &[u8]) -> Result<Walked, WalkError> {
        let mut rest = input;
        match self.advance(&mut rest) {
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
            (State::Framed { .. }, Some(scratch)) => scratch.frames.pending_bytes() as u64,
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

    fn advance(&mut self, input: &mut &[u8]) -> Result<Option<Packet>, WalkError> {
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
            let Scratch { machine, frames, framed_body } =
                &mut **self.scratch.get_or_insert_with(Scratch::acquire);
            if framed {
                frames.feed(input, machine, self.validate_checksum)?;
            } else {
                machine.feed(input)?;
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
