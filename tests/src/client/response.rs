//! The packets that a client received, with the bytes that they came in.

use housegate_proto::{BlockSummary, Exception, Packet, Revision, ServerPacket, decode_frame};

use super::{ClientError, Result, columns};

#[derive(Clone, Debug)]
pub struct Received {
    pub kind: ServerPacket,
    pub block: Option<BlockSummary>,
    /// The whole packet, as it was on the wire.
    pub bytes: Vec<u8>,
    revision: Revision,
    compressed: bool,
}

impl Received {
    pub(super) fn new(packet: Packet, bytes: Vec<u8>, revision: Revision, compressed_query: bool) -> Self {
        let kind = ServerPacket::from_code(packet.code.into()).expect("the walker knows the packet");
        let is_log = matches!(kind, ServerPacket::Log | ServerPacket::ProfileEvents);
        let compressed = compressed_query && (!is_log || revision >= Revision::COMPRESSED_LOGS);
        Self { kind, block: packet.block, bytes, revision, compressed }
    }

    /// 0 for a packet without a block.
    pub fn row_count(&self) -> u64 {
        self.block.map_or(0, |block| block.rows)
    }

    pub fn exception(&self) -> Option<Exception> {
        Exception::decode(&self.bytes).ok().map(|(exception, _)| exception)
    }

    /// Turns an Exception packet into an error.
    pub fn or_exception(self) -> Result<Self> {
        self.exception().map_or(Ok(self), |exception| Err(ClientError::Exception(exception)))
    }

    /// The block, unpacked, without the packet's type and table name.
    pub fn block_bytes(&self) -> Result<Vec<u8>> {
        let (Some(_), [_, 0, body @ ..]) = (self.block, &self.bytes[..]) else {
            return Err(ClientError::Protocol(format!("this {:?} packet has no nameless block", self.kind)));
        };
        if !self.compressed {
            return Ok(body.to_vec());
        }
        let (mut frames, mut block) = (body, Vec::new());
        while let Some(length) = decode_frame(frames, &mut block)? {
            frames = &frames[length..];
        }
        Ok(block)
    }

    /// The block's values as text, with `NULL` for a null. Reads strings, numbers of up to 64 bits and
    /// Bool, also inside Nullable, LowCardinality and Array. Dates, times and Enum8 come as their numbers.
    /// Use `toString` in the query for other types.
    pub fn rows(&self) -> Result<Vec<Vec<String>>> {
        columns::decode_rows(&self.block_bytes()?, self.revision)
    }
}

/// The answer to a query that succeeded. Its last packet is EndOfStream.
#[derive(Clone, Debug)]
pub struct Response {
    pub packets: Vec<Received>,
}

impl Response {
    pub fn of_kind(&self, kind: ServerPacket) -> impl Iterator<Item = &Received> {
        self.packets.iter().filter(move |packet| packet.kind == kind)
    }

    /// The Data packets that have rows.
    pub fn blocks(&self) -> impl Iterator<Item = &Received> {
        self.of_kind(ServerPacket::Data).filter(|packet| packet.row_count() > 0)
    }

    pub fn row_count(&self) -> u64 {
        self.blocks().map(Received::row_count).sum()
    }

    pub fn rows(&self) -> Result<Vec<Vec<String>>> {
        let blocks: Result<Vec<_>> = self.blocks().map(Received::rows).collect();
        Ok(blocks?.into_iter().flatten().collect())
    }

    /// The names in the header block. A statement without a result has none.
    pub fn column_names(&self) -> Vec<String> {
        let header = self.of_kind(ServerPacket::Data).next().filter(|packet| packet.row_count() == 0);
        let names = header.map(|packet| columns::decode_names(&packet.block_bytes()?, packet.revision));
        names.transpose().expect("the walker has read the block").unwrap_or_default()
    }

    /// The result's only value.
    pub fn value(&self) -> Result<String> {
        match &self.rows()?.concat()[..] {
            [value] => Ok(value.clone()),
            values => Err(ClientError::Protocol(format!("expected one value, but got {values:?}"))),
        }
    }
}
