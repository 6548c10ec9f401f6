//! The server's counters for a query: Progress while it runs, ProfileInfo after its rows.

use crate::wire::{Reader, put_varint};
use crate::{Decoded, Revision, ServerPacket};

const MAX_BYTES: usize = 128;

/// Each field is an increment over the query's earlier Progress packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub read_rows: u64,
    pub read_bytes: u64,
    pub total_rows: u64,
    pub total_bytes: u64,
    pub written_rows: u64,
    pub written_bytes: u64,
    pub elapsed_nanos: u64,
}

impl Progress {
    pub fn decode(input: &[u8], revision: Revision) -> Decoded<Self> {
        let mut reader = Reader::open(input, ServerPacket::Progress.code(), "Progress", MAX_BYTES)?;
        let progress = Self {
            read_rows: reader.varint()?,
            read_bytes: reader.varint()?,
            total_rows: reader.varint()?,
            total_bytes: reader.varint_if(revision >= Revision::TOTAL_BYTES_IN_PROGRESS)?,
            written_rows: reader.varint_if(revision >= Revision::WRITTEN_IN_PROGRESS)?,
            written_bytes: reader.varint_if(revision >= Revision::WRITTEN_IN_PROGRESS)?,
            elapsed_nanos: reader.varint_if(revision >= Revision::ELAPSED_IN_PROGRESS)?,
        };
        Ok((progress, reader.position()))
    }

    pub fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        out.push(ServerPacket::Progress.code());
        put_varint(self.read_rows, out);
        put_varint(self.read_bytes, out);
        put_varint(self.total_rows, out);
        if revision >= Revision::TOTAL_BYTES_IN_PROGRESS {
            put_varint(self.total_bytes, out);
        }
        if revision >= Revision::WRITTEN_IN_PROGRESS {
            put_varint(self.written_rows, out);
            put_varint(self.written_bytes, out);
        }
        if revision >= Revision::ELAPSED_IN_PROGRESS {
            put_varint(self.elapsed_nanos, out);
        }
    }

    /// The packet is this many varints and nothing else.
    pub(crate) fn field_count(revision: Revision) -> u64 {
        3 + u64::from(revision >= Revision::TOTAL_BYTES_IN_PROGRESS)
            + 2 * u64::from(revision >= Revision::WRITTEN_IN_PROGRESS)
            + u64::from(revision >= Revision::ELAPSED_IN_PROGRESS)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ProfileInfo {
    pub rows: u64,
    pub blocks: u64,
    pub bytes: u64,
    pub applied_limit: bool,
    pub rows_before_limit: u64,
    pub calculated_rows_before_limit: bool,
    pub applied_aggregation: bool,
    pub rows_before_aggregation: u64,
}

impl ProfileInfo {
    pub fn decode(input: &[u8], revision: Revision) -> Decoded<Self> {
        let mut reader = Reader::open(input, ServerPacket::ProfileInfo.code(), "ProfileInfo", MAX_BYTES)?;
        let has_aggregation = revision >= Revision::ROWS_BEFORE_AGGREGATION;
        let info = Self {
            rows: reader.varint()?,
            blocks: reader.varint()?,
            bytes: reader.varint()?,
            applied_limit: reader.flag()?,
            rows_before_limit: reader.varint()?,
            calculated_rows_before_limit: reader.flag()?,
            applied_aggregation: has_aggregation && reader.flag()?,
            rows_before_aggregation: reader.varint_if(has_aggregation)?,
        };
        Ok((info, reader.position()))
    }

    pub fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        out.push(ServerPacket::ProfileInfo.code());
        put_varint(self.rows, out);
        put_varint(self.blocks, out);
        put_varint(self.bytes, out);
        out.push(self.applied_limit.into());
        put_varint(self.rows_before_limit, out);
        out.push(self.calculated_rows_before_limit.into());
        if revision >= Revision::ROWS_BEFORE_AGGREGATION {
            out.push(self.applied_aggregation.into());
            put_varint(self.rows_before_aggregation, out);
        }
    }
}
