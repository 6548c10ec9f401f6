//! Reads integers that may be cut at any byte.

use super::WalkError;
use crate::wire::MAX_VARINT_BYTES;

/// Why a step could not finish.
pub(super) enum Stop {
    /// The input ran out. The step will be repeated with more.
    Starved,
    Failed(WalkError),
}

impl From<WalkError> for Stop {
    fn from(error: WalkError) -> Self {
        Self::Failed(error)
    }
}

/// The start of an integer whose end has not arrived.
#[derive(Clone, Copy, Default)]
pub(super) struct PartialInteger {
    value: u64,
    bytes: usize,
}

pub(super) struct Cursor<'a> {
    pub rest: &'a [u8],
    pub partial: PartialInteger,
}

impl<'a> Cursor<'a> {
    pub fn inside_integer(&self) -> bool {
        self.partial.bytes > 0
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Stop> {
        self.rest.split_off_first().copied().ok_or(Stop::Starved)
    }

    #[inline]
    pub fn varint(&mut self) -> Result<u64, Stop> {
        loop {
            let byte = self.byte()?;
            if self.partial.bytes == MAX_VARINT_BYTES - 1 && byte > 1 {
                return Err(WalkError::Corrupt("a variable-length integer does not fit 64 bits").into());
            }
            self.partial.value |= u64::from(byte & 0x7f) << (7 * self.partial.bytes);
            self.partial.bytes += 1;
            if byte < 0x80 {
                return Ok(std::mem::take(&mut self.partial).value);
            }
        }
    }

    /// A little-endian integer of at most 8 bytes.
    #[inline]
    pub fn integer(&mut self, width: usize) -> Result<u64, Stop> {
        while self.partial.bytes < width {
            self.partial.value |= u64::from(self.byte()?) << (8 * self.partial.bytes);
            self.partial.bytes += 1;
        }
        Ok(std::mem::take(&mut self.partial).value)
    }

    /// As many of the `missing` bytes as are here.
    #[inline]
    pub fn take(&mut self, missing: &mut u64) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at((*missing).min(self.rest.len() as u64) as usize);
        self.rest = rest;
        *missing -= taken.len() as u64;
        taken
    }

    #[inline]
    pub fn skip(&mut self, missing: &mut u64) -> Result<(), Stop> {
        self.take(missing);
        arrived(*missing)
    }
}

pub(super) fn arrived(missing: u64) -> Result<(), Stop> {
    if missing == 0 { Ok(()) } else { Err(Stop::Starved) }
}
