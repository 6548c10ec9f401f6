//! Finds the end of a server's large compressed block without unpacking it.
//!
//! After a frame comes another frame or the next packet. A checksum can begin with any bytes, so neither is
//! ever guessed: one reading must be impossible. Where both are possible, or too little has come to tell, the
//! frames are unpacked after all, which is why they are kept until then: here, or by the caller.

use super::frames::Frames;
use super::machine::Machine;
use super::{PacketWalker, WalkError};
use crate::frame::{HEADER_BYTES, Header};
use crate::{Revision, ServerPacket};

/// A block that begins with a smaller frame is unpacked at once. So are those that end a result, after
/// which too little comes to tell anything by.
pub(super) const SMALLEST_DEFERRED_BYTES: usize = 32 << 10;
/// Past this, what is kept is unpacked.
const MAX_KEPT_BYTES: usize = 8 << 20;
/// How far the bytes after a frame are tried as packets.
const TRIAL_BYTES: usize = 4096;

/// Holds the runs of bytes that [`PacketWalker::pass_kept`] was told of.
pub trait Keeper {
    /// Gives up the oldest run, which has this length.
    fn take_run(&mut self, length: usize) -> Option<&[u8]>;
}

/// For a caller that shows the walker every byte.
pub(super) struct NoKeeper;

impl Keeper for NoKeeper {
    fn take_run(&mut self, _: usize) -> Option<&[u8]> {
        None
    }
}

/// The frames of the current block that have not been unpacked.
#[derive(Default)]
pub(super) struct Backlog {
    bytes: Vec<u8>,
    /// Where in `bytes` each of the keeper's runs belongs, and its length.
    gaps: Vec<(usize, usize)>,
    with_keeper: usize,
    /// Of the last frame.
    missing: usize,
}

enum Next {
    Frame(Header),
    Packet,
    Either,
}

impl Backlog {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.gaps.clear();
        (self.missing, self.with_keeper) = (0, 0);
    }

    pub fn has_gaps(&self) -> bool {
        !self.gaps.is_empty()
    }

    pub fn pass_kept(&mut self, count: usize) {
        self.gaps.push((self.bytes.len(), count));
        (self.missing, self.with_keeper) = (self.missing - count, self.with_keeper + count);
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Whether the block may or may not have ended with the last byte.
    pub fn is_undecided(&self) -> bool {
        !self.bytes.is_empty() && self.missing == 0
    }

    pub fn pending_bytes(&self) -> Option<usize> {
        (!self.bytes.is_empty()).then_some(self.missing)
    }

    /// Takes frames off `input`, and says whether the block has ended. It leaves bytes that are too few to judge.
    pub fn feed(
        &mut self,
        input: &mut &[u8],
        frames: &mut Frames,
        machine: &mut Machine,
        smallest: usize,
        keeper: &mut dyn Keeper,
    ) -> Result<bool, WalkError> {
        while !machine.is_done() && !input.is_empty() {
            if self.missing > 0 {
                let (piece, rest) = input.split_at(self.missing.min(input.len()));
                self.bytes.extend_from_slice(piece);
                (self.missing, *input) = (self.missing - piece.len(), rest);
            } else if self.bytes.is_empty() {
                self.begin_frame(input, frames, machine, smallest)?;
            } else if input.len() < HEADER_BYTES {
                return Ok(false);
            } else {
                match what_follows(input, machine.revision) {
                    Next::Packet => {
                        self.clear();
                        return Ok(true);
                    }
                    Next::Frame(header)
                        if self.bytes.len() + self.with_keeper + header.frame_bytes <= MAX_KEPT_BYTES =>
                    {
                        self.missing = header.frame_bytes;
                    }
                    Next::Frame(_) | Next::Either => self.catch_up(frames, machine, keeper)?,
                }
            }
        }
        Ok(machine.is_done())
    }

    /// With nothing kept, the machine knows that the block goes on.
    fn begin_frame(
        &mut self,
        input: &mut &[u8],
        frames: &mut Frames,
        machine: &mut Machine,
        smallest: usize,
    ) -> Result<(), WalkError> {
        let header = if frames.is_between_frames() { Header::peek(input)? } else { None };
        match header {
            Some(header) if header.raw_bytes >= smallest && header.frame_bytes <= MAX_KEPT_BYTES => {
                self.missing = header.frame_bytes;
                Ok(())
            }
            _ => {
                let wanted = header.map_or_else(|| frames.pending_bytes(), |header| header.frame_bytes);
                let (mut piece, rest) = input.split_at(wanted.min(input.len()));
                *input = rest;
                frames.feed(&mut piece, machine, false)
            }
        }
    }

    /// Unpacks and walks all that is kept. Call it only between frames.
    pub fn catch_up(
        &mut self,
        frames: &mut Frames,
        machine: &mut Machine,
        keeper: &mut dyn Keeper,
    ) -> Result<(), WalkError> {
        let mut unpack = |mut piece: &[u8]| {
            frames.feed(&mut piece, machine, false)?;
            if piece.is_empty() { Ok(()) } else { Err(WalkError::BytesAfterBlock) }
        };
        let mut start = 0;
        for &(at, length) in &self.gaps {
            unpack(&self.bytes[start..at])?;
            unpack(keeper.take_run(length).ok_or(WalkError::Corrupt("a part of a frame was not kept"))?)?;
            start = at;
        }
        unpack(&self.bytes[start..])?;
        self.clear();
        Ok(())
    }
}

fn what_follows(input: &[u8], revision: Revision) -> Next {
    let is_code = input.first().is_some_and(|code| ServerPacket::from_code((*code).into()).is_some());
    match Header::peek(input) {
        Ok(Some(header)) if !is_code || !may_be_packets(input, revision) => Next::Frame(header),
        Err(_) if is_code => Next::Packet,
        _ => Next::Either,
    }
}

/// Whether `input` begins with a packet that never follows a result's rows, or with a block that has a table's
/// name. Only clients name their blocks.
fn is_never_sent(input: &[u8]) -> bool {
    use ServerPacket::*;
    match input.first().and_then(|code| ServerPacket::from_code((*code).into())) {
        Some(Hello | Pong | TablesStatusResponse | TableColumns) => true,
        Some(Data | Totals | Extremes | Log | ProfileEvents) => {
            input.get(1).is_some_and(|length| *length != 0)
        }
        _ => false,
    }
}

/// False only if no server at this revision could have sent `input` as the rest of a result.
fn may_be_packets(input: &[u8], revision: Revision) -> bool {
    let mut rest = input.get(..TRIAL_BYTES).unwrap_or(input);
    let mut walker = PacketWalker::from_server(revision, false);
    walker.begin_query(true);
    while !rest.is_empty() {
        if walker.at_boundary() && is_never_sent(rest) {
            return false;
        }
        let walked = match walker.walk(rest) {
            Ok(walked) => walked,
            Err(
                WalkError::UnknownPacket(_)
                | WalkError::UnexpectedPacket(_)
                | WalkError::UnknownCompression(_),
            ) => return false,
            Err(_) => return true,
        };
        rest = &rest[walked.consumed..];
        let kind = walked.packet.and_then(|packet| ServerPacket::from_code(packet.code.into()));
        if matches!(kind, Some(ServerPacket::EndOfStream | ServerPacket::Exception)) {
            return rest.is_empty();
        }
    }
    true
}
