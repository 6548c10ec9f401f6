//! Feeds the machine from compressed frames. No frame is marked as a block's last,
//! so the sure way to find the end is to unpack them and walk what is inside.

use super::WalkError;
use super::machine::Machine;
use crate::frame::{HEADER_BYTES, Header, verify_checksum};

#[derive(Default)]
pub(super) struct Frames {
    /// The start of a frame that was cut by the end of the input.
    buffer: Vec<u8>,
    /// Known once the header is whole, until the frame is.
    current: Option<Current>,
}

struct Current {
    header: Header,
    missing: usize,
    /// False if neither its content nor its checksum is needed, so that it need not be kept.
    needed: bool,
}

impl Frames {
    pub fn reset(&mut self) {
        self.buffer.clear();
        self.current = None;
    }

    pub fn heap_bytes(&self) -> usize {
        self.buffer.capacity()
    }

    pub fn is_between_frames(&self) -> bool {
        self.current.is_none() && self.buffer.is_empty()
    }

    pub fn pending_bytes(&self) -> usize {
        self.current.as_ref().map_or(HEADER_BYTES.saturating_sub(self.buffer.len()), |frame| frame.missing)
    }

    /// Takes frames off `input` until it is empty or the machine is done.
    pub fn feed(
        &mut self,
        input: &mut &[u8],
        machine: &mut Machine,
        validate: bool,
    ) -> Result<(), WalkError> {
        while !machine.is_done() && !input.is_empty() {
            if self.is_between_frames()
                && let Some(header) = Header::peek(input)?
                && let Some(frame) = input.split_off(..header.frame_bytes)
            {
                walk_frame(header, frame, machine, validate)?;
            } else {
                self.gather(input, machine, validate)?;
            }
        }
        Ok(())
    }

    fn gather(&mut self, input: &mut &[u8], machine: &mut Machine, validate: bool) -> Result<(), WalkError> {
        let (piece, rest) = input.split_at(self.pending_bytes().min(input.len()));
        *input = rest;
        if self.current.as_ref().is_none_or(|frame| frame.needed) {
            self.buffer.extend_from_slice(piece);
        }
        match &mut self.current {
            Some(frame) => frame.missing -= piece.len(),
            None => {
                self.current = Header::peek(&self.buffer)?.map(|header| Current {
                    header,
                    missing: header.frame_bytes - HEADER_BYTES,
                    needed: validate || !is_blind(header, machine),
                });
            }
        }
        if let Some(Current { header, missing: 0, .. }) = self.current {
            walk_frame(header, &self.buffer, machine, validate)?;
            self.reset();
        }
        Ok(())
    }
}

/// Whether the frame lies wholly inside a run of bytes that the machine would not look at.
fn is_blind(header: Header, machine: &Machine) -> bool {
    header.raw_bytes as u64 <= machine.blind_bytes()
}

fn walk_frame(header: Header, frame: &[u8], machine: &mut Machine, validate: bool) -> Result<(), WalkError> {
    if validate {
        verify_checksum(frame)?;
    }
    if is_blind(header, machine) {
        return machine.pass_blind(header.raw_bytes as u64);
    }
    header.unpack(frame, |mut raw| {
        machine.feed(&mut raw)?;
        // The server would keep such bytes for its next block, out of our sight.
        if raw.is_empty() { Ok(()) } else { Err(WalkError::BytesAfterBlock) }
    })
}
