//! The Query packet. It is parsed for every query, so its fields share the packet's buffer.

use bytes::Bytes;

use super::setting::{decode_settings, encode_settings};
use crate::wire::{Keep, Reader, put_string, put_varint};
use crate::{ClientInfo, ClientPacket, DecodeError, Revision, Setting};

/// A serialized list of no roles.
const NO_ROLES: Bytes = Bytes::from_static(&[0]);

/// How far the server should process a query. Only other servers ask for less than all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stage(pub u64);

impl Stage {
    pub const FETCH_COLUMNS: Self = Self(0);
    /// Aggregates come back as AggregateFunction states.
    pub const MERGEABLE_STATE: Self = Self(1);
    pub const COMPLETE: Self = Self(2);
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub id: Bytes,
    pub client_info: ClientInfo,
    pub settings: Vec<Setting>,
    /// A serialized list of role names, which only counts between servers.
    pub external_roles: Bytes,
    pub interserver_hash: Bytes,
    pub stage: Stage,
    /// Whether this query's blocks are compressed, in both directions.
    pub compression: bool,
    /// Not always UTF-8: the rows of an INSERT may follow the statement.
    pub sql: Bytes,
    pub parameters: Vec<Setting>,
}

impl Query {
    /// An uncompressed initial query, whose id the server chooses.
    pub fn new(sql: impl Into<Bytes>) -> Self {
        Self {
            id: Bytes::new(),
            client_info: ClientInfo::initial(),
            settings: Vec::new(),
            external_roles: NO_ROLES,
            interserver_hash: Bytes::new(),
            stage: Stage::COMPLETE,
            compression: false,
            sql: sql.into(),
            parameters: Vec::new(),
        }
    }

    /// The length of the packet at the start of `input`, once all of it is there. Does not allocate,
    /// and fails as soon as a length claims more than `max_bytes`.
    pub fn measure(input: &[u8], revision: Revision, max_bytes: usize) -> Result<usize, DecodeError> {
        let mut reader = Self::open(input, max_bytes)?.keeping(Keep::Nothing);
        Self::read(&mut reader, revision)?;
        Ok(reader.position())
    }

    /// `packet` is exactly the bytes that [`Query::measure`] counted.
    pub fn decode(packet: Bytes, revision: Revision) -> Result<Self, DecodeError> {
        let mut reader = Self::open(&packet, usize::MAX)?.keeping(Keep::SlicesOf(&packet));
        let query = Self::read(&mut reader, revision)?;
        if reader.position() < packet.len() {
            return Err(DecodeError::TrailingBytes("Query"));
        }
        Ok(query)
    }

    /// Leaves out what `revision` cannot carry, including settings below
    /// [`Revision::SETTINGS_AS_STRINGS`]: check for that before adding one that matters.
    pub fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        out.push(ClientPacket::Query.code());
        put_string(&self.id, out);
        self.client_info.encode(revision, out);
        encode_settings(if revision >= Revision::SETTINGS_AS_STRINGS { &self.settings } else { &[] }, out);
        if revision >= Revision::EXTERNAL_ROLES {
            put_string(&self.external_roles, out);
        }
        if revision >= Revision::INTERSERVER_SECRET {
            put_string(&self.interserver_hash, out);
        }
        put_varint(self.stage.0, out);
        out.push(self.compression.into());
        put_string(&self.sql, out);
        if revision >= Revision::PARAMETERS {
            encode_settings(&self.parameters, out);
        }
    }

    /// The value of a setting. Of several with one name, the server uses the last.
    pub fn setting(&self, name: &str) -> Option<&Bytes> {
        self.settings.iter().rfind(|setting| setting.name == name).map(|setting| &setting.value)
    }

    fn open(input: &[u8], max_bytes: usize) -> Result<Reader<'_>, DecodeError> {
        Reader::open(input, ClientPacket::Query.code(), "Query", max_bytes)
    }

    fn read(reader: &mut Reader<'_>, revision: Revision) -> Result<Self, DecodeError> {
        Ok(Self {
            id: reader.field()?,
            client_info: ClientInfo::decode(reader, revision)?,
            settings: if revision >= Revision::SETTINGS_AS_STRINGS {
                decode_settings(reader, "settings")?
            } else if reader.varint()? == 0 {
                Vec::new()
            } else {
                // Their values have no length, so passing them takes the type of every setting.
                return Err(DecodeError::BinarySettings { revision });
            },
            external_roles: if revision >= Revision::EXTERNAL_ROLES { reader.field()? } else { NO_ROLES },
            interserver_hash: reader.field_if(revision >= Revision::INTERSERVER_SECRET)?,
            stage: Stage(reader.varint()?),
            compression: match reader.varint()? {
                0 => false,
                1 => true,
                _ => return Err(DecodeError::Invalid("compression flag")),
            },
            sql: reader.field()?,
            parameters: if revision >= Revision::PARAMETERS {
                decode_settings(reader, "parameters")?
            } else {
                Vec::new()
            },
        })
    }
}
