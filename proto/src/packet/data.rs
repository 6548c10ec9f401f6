//! The little of Data packets that the gateway writes and reads for itself.
//! Blocks in transit are only walked: see [`crate::PacketWalker`].

use crate::wire::{Reader, put_varint};
use crate::{ClientPacket, DecodeError, Decoded, Method, Revision, ServerPacket, encode_frame};

const MAX_BYTES: usize = 256 << 20;
const MAX_COLUMNS: usize = 4096;
const MAX_VALUES: usize = 1 << 22;

/// The BlockInfo of an ordinary block: no overflow rows, and bucket -1.
const PLAIN_BLOCK_INFO: [u8; 8] = [1, 0, 2, 0xff, 0xff, 0xff, 0xff, 0];

/// What precedes a block's columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockHeader {
    pub columns: u64,
    pub rows: u64,
}

impl BlockHeader {
    /// `input` is an uncompressed block, without the packet's type and table name.
    pub fn decode(input: &[u8]) -> Decoded<Self> {
        let mut reader = Reader::new(input, "Data", MAX_BYTES);
        Ok((Self::read(&mut reader)?, reader.position()))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&PLAIN_BLOCK_INFO);
        put_varint(self.columns, out);
        put_varint(self.rows, out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        loop {
            let length = match reader.varint()? {
                0 => return Ok(Self { columns: reader.varint()?, rows: reader.varint()? }),
                1 => 1,
                2 => 4,
                3 => reader.varint()?.saturating_mul(4),
                _ => return Err(DecodeError::Invalid("block info field")),
            };
            reader.take(length)?;
        }
    }
}

/// The external table that a client's Data packet belongs to, if it names one.
pub fn data_table_name(packet: &[u8]) -> Option<String> {
    let mut reader = Reader::new(packet.get(1..)?, "Data", MAX_BYTES);
    let length = reader.varint().ok().filter(|length| *length > 0)?;
    String::from_utf8(reader.take(length).ok()?.to_vec()).ok()
}

/// Appends the empty Data packet that follows every Query and ends every upload.
/// Its bytes are the same at every revision.
pub fn encode_empty_data(_revision: Revision, compressed: bool, out: &mut Vec<u8>) {
    let mut block = [0; PLAIN_BLOCK_INFO.len() + 2];
    block[..PLAIN_BLOCK_INFO.len()].copy_from_slice(&PLAIN_BLOCK_INFO);
    out.extend_from_slice(&[ClientPacket::Data.code(), 0]);
    if compressed {
        encode_frame(Method::None, &block, out);
    } else {
        out.extend_from_slice(&block);
    }
}

/// The rows of one uncompressed Data packet from a server, whose columns must all be plain String.
/// Bytes that are not UTF-8 become replacement characters.
pub fn decode_string_rows(input: &[u8], revision: Revision) -> Decoded<Vec<Vec<String>>> {
    // The first pass allocates nothing, and proves that the claimed rows have arrived.
    let (rows, length) = visit_strings(input, revision, |_, _| {})?;
    let mut table = vec![Vec::new(); rows];
    visit_strings(input, revision, |row, value| {
        table[row].push(String::from_utf8_lossy(value).into_owned())
    })?;
    Ok((table, length))
}

/// Calls `visit` with each value and its row number, column by column. Returns the row count.
fn visit_strings(input: &[u8], revision: Revision, mut visit: impl FnMut(usize, &[u8])) -> Decoded<usize> {
    let mut reader = Reader::open(input, ServerPacket::Data.code(), "Data", MAX_BYTES)?;
    reader.string()?;
    let header = BlockHeader::read(&mut reader)?;
    if header.columns > MAX_COLUMNS as u64 {
        return Err(DecodeError::TooMany { what: "columns", limit: MAX_COLUMNS });
    }
    if header.columns.saturating_mul(header.rows) > MAX_VALUES as u64 {
        return Err(DecodeError::TooMany { what: "values in a block", limit: MAX_VALUES });
    }
    let rows = if header.columns == 0 { 0 } else { header.rows as usize };
    for index in 0..header.columns as usize {
        reader.string()?;
        if reader.string()? != b"String" || (revision >= Revision::CUSTOM_SERIALIZATION && reader.flag()?) {
            return Err(DecodeError::NotStringColumn { index });
        }
        if revision < Revision::STRING_OFFSETS {
            for row in 0..rows {
                visit(row, reader.string()?);
            }
            continue;
        }
        let (offsets, _) = reader.take(8 * rows as u64)?.as_chunks();
        let mut start = 0;
        for (row, &offset) in offsets.iter().enumerate() {
            let end = u64::from_le_bytes(offset);
            visit(row, reader.take(end.checked_sub(start).ok_or(DecodeError::Invalid("string offset"))?)?);
            start = end;
        }
    }
    Ok((rows, reader.position()))
}
