//! The server's answer to a login that it accepts.

use super::setting::{decode_settings, encode_settings};
use crate::wire::{Reader, put_string, put_varint};
use crate::{DecodeError, Decoded, Revision, ServerPacket, Setting};

const MAX_BYTES: usize = 4 << 20;
const MAX_PASSWORD_RULES: usize = 1024;

/// The oldest parallel-replicas protocol that servers accept from a peer.
pub(super) const OLDEST_PARALLEL_REPLICAS_VERSION: u64 = 3;

/// One side's stance on chunked framing, for one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Chunking {
    #[default]
    NotChunked,
    NotChunkedOptional,
    ChunkedOptional,
    Chunked,
}

impl Chunking {
    pub const fn name(self) -> &'static str {
        match self {
            Self::NotChunked => "notchunked",
            Self::NotChunkedOptional => "notchunked_optional",
            Self::ChunkedOptional => "chunked_optional",
            Self::Chunked => "chunked",
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let name = reader.string()?;
        [Self::NotChunked, Self::NotChunkedOptional, Self::ChunkedOptional, Self::Chunked]
            .into_iter()
            .find(|chunking| chunking.name().as_bytes() == name)
            .ok_or(DecodeError::Invalid("chunked framing mode"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PasswordRule {
    pub pattern: String,
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerHello {
    pub name: String,
    pub version_major: u64,
    pub version_minor: u64,
    pub version_patch: u64,
    /// The server's own revision, which may be above the one that the connection uses.
    pub revision: Revision,
    pub parallel_replicas_version: u64,
    pub timezone: String,
    pub display_name: String,
    pub sends: Chunking,
    pub receives: Chunking,
    pub password_rules: Vec<PasswordRule>,
    pub nonce: u64,
    /// The user's settings that differ from the defaults.
    pub settings: Vec<Setting>,
    pub query_plan_version: u64,
    pub cluster_function_version: u64,
}

impl ServerHello {
    /// A Hello of our own, in UTC and without optional features.
    pub fn new(name: impl Into<String>, revision: Revision) -> Self {
        let name = name.into();
        Self {
            display_name: name.clone(),
            name,
            version_major: 0,
            version_minor: 0,
            version_patch: 0,
            revision,
            parallel_replicas_version: OLDEST_PARALLEL_REPLICAS_VERSION,
            timezone: "UTC".to_owned(),
            sends: Chunking::NotChunked,
            receives: Chunking::NotChunked,
            password_rules: Vec::new(),
            nonce: 0,
            settings: Vec::new(),
            query_plan_version: 0,
            cluster_function_version: 0,
        }
    }

    /// `asked` is the revision in the client's Hello. The fields follow the lower of the two.
    pub fn decode(input: &[u8], asked: Revision) -> Decoded<Self> {
        let mut reader = Reader::open(input, ServerPacket::Hello.code(), "Hello", MAX_BYTES)?;
        let mut hello = Self::new(reader.lossy_text()?, asked);
        hello.version_major = reader.varint()?;
        hello.version_minor = reader.varint()?;
        hello.revision = Revision(reader.varint()?);
        let revision = asked.min(hello.revision);
        if revision >= Revision::PARALLEL_REPLICAS_VERSION {
            hello.parallel_replicas_version = reader.varint()?;
        }
        hello.timezone = reader.lossy_text()?;
        hello.display_name = reader.lossy_text()?;
        hello.version_patch = reader.varint_if(revision >= Revision::VERSION_PATCH)?;
        if revision >= Revision::CHUNKED_PACKETS {
            hello.sends = Chunking::decode(&mut reader)?;
            hello.receives = Chunking::decode(&mut reader)?;
        }
        if revision >= Revision::PASSWORD_RULES {
            for _ in 0..reader.count("password rules", MAX_PASSWORD_RULES)? {
                let rule = PasswordRule { pattern: reader.lossy_text()?, message: reader.lossy_text()? };
                hello.password_rules.push(rule);
            }
        }
        if revision >= Revision::NONCE {
            hello.nonce = u64::from_le_bytes(reader.array()?);
        }
        if revision >= Revision::SERVER_SETTINGS {
            hello.settings = decode_settings(&mut reader, "settings")?;
        }
        hello.query_plan_version = reader.varint_if(revision >= Revision::QUERY_PLAN)?;
        hello.cluster_function_version = reader.varint_if(revision >= Revision::CLUSTER_FUNCTION_VERSION)?;
        Ok((hello, reader.position()))
    }

    /// States `revision` instead of `self.revision`, and writes that revision's fields.
    pub fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        out.push(ServerPacket::Hello.code());
        put_string(&self.name, out);
        put_varint(self.version_major, out);
        put_varint(self.version_minor, out);
        put_varint(revision.0, out);
        if revision >= Revision::PARALLEL_REPLICAS_VERSION {
            put_varint(self.parallel_replicas_version, out);
        }
        put_string(&self.timezone, out);
        put_string(&self.display_name, out);
        if revision >= Revision::VERSION_PATCH {
            put_varint(self.version_patch, out);
        }
        if revision >= Revision::CHUNKED_PACKETS {
            put_string(self.sends.name(), out);
            put_string(self.receives.name(), out);
        }
        if revision >= Revision::PASSWORD_RULES {
            put_varint(self.password_rules.len() as u64, out);
            for rule in &self.password_rules {
                put_string(&rule.pattern, out);
                put_string(&rule.message, out);
            }
        }
        if revision >= Revision::NONCE {
            out.extend_from_slice(&self.nonce.to_le_bytes());
        }
        if revision >= Revision::SERVER_SETTINGS {
            encode_settings(&self.settings, out);
        }
        if revision >= Revision::QUERY_PLAN {
            put_varint(self.query_plan_version, out);
        }
        if revision >= Revision::CLUSTER_FUNCTION_VERSION {
            put_varint(self.cluster_function_version, out);
        }
    }

    /// Whether the server will refuse a client that does not use chunked framing.
    pub fn requires_chunks(&self) -> bool {
        self.sends == Chunking::Chunked || self.receives == Chunking::Chunked
    }

    /// Leaves the client no choice but unchunked packets.
    pub fn offer_unchunked(&mut self) {
        self.sends = Chunking::NotChunked;
        self.receives = Chunking::NotChunked;
    }
}
