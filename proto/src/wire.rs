//! The primitives that packets are made of: varints, strings and little-endian integers.

use bytes::Bytes;

use crate::DecodeError;

pub(crate) const MAX_VARINT_BYTES: usize = 10;

/// Appends an unsigned LEB128 integer.
pub fn put_varint(mut value: u64, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Appends a varint length and then the bytes.
pub fn put_string(value: impl AsRef<[u8]>, out: &mut Vec<u8>) {
    let value = value.as_ref();
    put_varint(value.len() as u64, out);
    out.extend_from_slice(value);
}

/// The varint at the start of `input`, and its length.
#[inline]
pub(crate) fn peek_varint(input: &[u8]) -> Result<(u64, usize), DecodeError> {
    let mut value = 0;
    for (index, &byte) in input.iter().take(MAX_VARINT_BYTES).enumerate() {
        if index == MAX_VARINT_BYTES - 1 && byte > 1 {
            return Err(DecodeError::VarintOverflow);
        }
        value |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return Ok((value, index + 1));
        }
    }
    Err(DecodeError::Incomplete)
}

/// What [`Reader::field`] makes of a string, so that one parser both measures and decodes.
#[derive(Clone, Copy)]
pub(crate) enum Keep<'a> {
    Nothing,
    Copies,
    /// The reader's input is this buffer.
    SlicesOf(&'a Bytes),
}

/// Reads one packet, and fails as soon as it is known to pass its size limit.
pub(crate) struct Reader<'a> {
    input: &'a [u8],
    position: usize,
    packet: &'static str,
    limit: usize,
    keep: Keep<'a>,
}

impl<'a> Reader<'a> {
    pub fn new(input: &'a [u8], packet: &'static str, limit: usize) -> Self {
        Self { input, position: 0, packet, limit, keep: Keep::Copies }
    }

    /// Starts after the packet type, which must be `code`.
    pub fn open(input: &'a [u8], code: u8, packet: &'static str, limit: usize) -> Result<Self, DecodeError> {
        let mut reader = Self::new(input, packet, limit);
        match reader.byte()? {
            found if found == code => Ok(reader),
            found => Err(DecodeError::UnexpectedPacket { expected: packet, found }),
        }
    }

    pub fn keeping(self, keep: Keep<'a>) -> Self {
        Self { keep, ..self }
    }

    pub fn keeps_fields(&self) -> bool {
        !matches!(self.keep, Keep::Nothing)
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn take(&mut self, length: u64) -> Result<&'a [u8], DecodeError> {
        let end = usize::try_from(length)
            .ok()
            .and_then(|length| self.position.checked_add(length))
            .filter(|&end| end <= self.limit)
            .ok_or(DecodeError::TooLong { packet: self.packet, limit: self.limit })?;
        let bytes = self.input.get(self.position..end).ok_or(DecodeError::Incomplete)?;
        self.position = end;
        Ok(bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        self.take(N as u64)?.first_chunk().copied().ok_or(DecodeError::Incomplete)
    }

    pub fn byte(&mut self) -> Result<u8, DecodeError> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn flag(&mut self) -> Result<bool, DecodeError> {
        Ok(self.byte()? != 0)
    }

    pub fn varint(&mut self) -> Result<u64, DecodeError> {
        let (value, length) = peek_varint(&self.input[self.position..])?;
        self.take(length as u64)?;
        Ok(value)
    }

    /// A varint that exists only from some revision on, and is zero before it.
    pub fn varint_if(&mut self, present: bool) -> Result<u64, DecodeError> {
        if present { self.varint() } else { Ok(0) }
    }

    pub fn count(&mut self, what: &'static str, limit: usize) -> Result<usize, DecodeError> {
        let count = usize::try_from(self.varint()?).ok().filter(|&count| count <= limit);
        count.ok_or(DecodeError::TooMany { what, limit })
    }

    pub fn string(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = self.varint()?;
        self.take(length)
    }

    /// A string that decisions rest on, which must therefore not be altered by decoding.
    pub fn text(&mut self, what: &'static str) -> Result<&'a str, DecodeError> {
        str::from_utf8(self.string()?).map_err(|_| DecodeError::NotUtf8(what))
    }

    /// A string that is only shown to people.
    pub fn lossy_text(&mut self) -> Result<String, DecodeError> {
        Ok(String::from_utf8_lossy(self.string()?).into_owned())
    }

    pub fn field(&mut self) -> Result<Bytes, DecodeError> {
        let bytes = self.string()?;
        Ok(self.keep(bytes))
    }

    /// A string that exists only from some revision on, and is empty before it.
    pub fn field_if(&mut self, present: bool) -> Result<Bytes, DecodeError> {
        if present { self.field() } else { Ok(Bytes::new()) }
    }

    /// `bytes` must have come from this reader.
    pub fn keep(&self, bytes: &'a [u8]) -> Bytes {
        match self.keep {
            Keep::Nothing => Bytes::new(),
            Keep::Copies => Bytes::copy_from_slice(bytes),
            Keep::SlicesOf(packet) => packet.slice_ref(bytes),
        }
    }
}
