//! What the server tells a client before an upload: column defaults and the session's timezone.

use crate::wire::{Reader, put_string};
use crate::{Decoded, ServerPacket};

const MAX_BYTES: usize = 64 << 20;

/// The columns of an INSERT's table, with their defaults. This is the uncompressed form.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableColumns {
    pub table: String,
    pub description: String,
}

impl TableColumns {
    pub fn decode(input: &[u8]) -> Decoded<Self> {
        let mut reader = Reader::open(input, ServerPacket::TableColumns.code(), "TableColumns", MAX_BYTES)?;
        let columns = Self { table: reader.lossy_text()?, description: reader.lossy_text()? };
        Ok((columns, reader.position()))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(ServerPacket::TableColumns.code());
        put_string(&self.table, out);
        put_string(&self.description, out);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TimezoneUpdate {
    /// Empty for the server's own.
    pub timezone: String,
}

impl TimezoneUpdate {
    pub fn decode(input: &[u8]) -> Decoded<Self> {
        let mut reader =
            Reader::open(input, ServerPacket::TimezoneUpdate.code(), "TimezoneUpdate", MAX_BYTES)?;
        Ok((Self { timezone: reader.lossy_text()? }, reader.position()))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(ServerPacket::TimezoneUpdate.code());
        put_string(&self.timezone, out);
    }
}
