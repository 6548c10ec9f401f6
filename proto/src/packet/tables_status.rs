//! How one server asks another whether its tables exist and are up to date.

use crate::wire::{Reader, put_string, put_varint};
use crate::{ClientPacket, Decoded, Revision, ServerPacket};

const MAX_BYTES: usize = 1 << 20;
const MAX_TABLES: usize = 4096;

/// The layout is the same at every revision, except after an interserver login.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TablesStatusRequest {
    /// Database and table names.
    pub tables: Vec<(String, String)>,
}

impl TablesStatusRequest {
    pub fn decode(input: &[u8], _revision: Revision) -> Decoded<Self> {
        let kind = ClientPacket::TablesStatusRequest;
        let mut reader = Reader::open(input, kind.code(), kind.name(), MAX_BYTES)?;
        let mut names = Vec::new();
        for _ in 0..reader.count("tables in a status request", MAX_TABLES)? {
            names.push((reader.text("database name")?, reader.text("table name")?));
        }
        let tables = names.into_iter().map(|(database, table)| (database.into(), table.into())).collect();
        Ok((Self { tables }, reader.position()))
    }

    pub fn encode(&self, _revision: Revision, out: &mut Vec<u8>) {
        out.push(ClientPacket::TablesStatusRequest.code());
        put_varint(self.tables.len() as u64, out);
        for (database, table) in &self.tables {
            put_string(database, out);
            put_string(table, out);
        }
    }
}

/// Tables that the server does not have are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TablesStatusResponse {
    pub tables: Vec<TableStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableStatus {
    pub database: String,
    pub table: String,
    /// `None` for a table that is not replicated.
    pub replication: Option<Replication>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replication {
    pub delay_seconds: u64,
    pub read_only: bool,
}

impl TablesStatusResponse {
    pub fn decode(input: &[u8], revision: Revision) -> Decoded<Self> {
        let kind = ServerPacket::TablesStatusResponse;
        let mut reader = Reader::open(input, kind.code(), kind.name(), 2 * MAX_BYTES)?;
        let mut tables = Vec::new();
        for _ in 0..reader.count("tables in a status response", MAX_TABLES)? {
            let database = reader.text("database name")?.to_owned();
            let table = reader.text("table name")?.to_owned();
            let mut replication = None;
            if reader.flag()? {
                replication = Some(Replication {
                    delay_seconds: reader.varint()?,
                    read_only: reader.varint_if(revision >= Revision::TABLE_READ_ONLY)? != 0,
                });
            }
            tables.push(TableStatus { database, table, replication });
        }
        Ok((Self { tables }, reader.position()))
    }

    pub fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        out.push(ServerPacket::TablesStatusResponse.code());
        put_varint(self.tables.len() as u64, out);
        for status in &self.tables {
            put_string(&status.database, out);
            put_string(&status.table, out);
            out.push(status.replication.is_some().into());
            if let Some(replication) = status.replication {
                put_varint(replication.delay_seconds, out);
                if revision >= Revision::TABLE_READ_ONLY {
                    out.push(replication.read_only.into());
                }
            }
        }
    }
}
