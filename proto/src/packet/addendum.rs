//! What the client adds after the server's Hello. It has no packet type and gets no reply.

use super::server_hello::OLDEST_PARALLEL_REPLICAS_VERSION;
use crate::wire::{Reader, put_string, put_varint};
use crate::{Chunking, Decoded, Revision};

const MAX_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Addendum {
    pub quota_key: String,
    pub sends: Chunking,
    pub receives: Chunking,
    pub parallel_replicas_version: u64,
}

impl Default for Addendum {
    fn default() -> Self {
        Self {
            quota_key: String::new(),
            sends: Chunking::NotChunked,
            receives: Chunking::NotChunked,
            parallel_replicas_version: OLDEST_PARALLEL_REPLICAS_VERSION,
        }
    }
}

impl Addendum {
    /// Takes no bytes below [`Revision::ADDENDUM`].
    pub fn decode(input: &[u8], revision: Revision) -> Decoded<Self> {
        let mut reader = Reader::new(input, "addendum", MAX_BYTES);
        let mut addendum = Self::default();
        if revision >= Revision::ADDENDUM {
            addendum.quota_key = reader.text("quota key")?.to_owned();
        }
        if revision >= Revision::CHUNKED_PACKETS {
            addendum.sends = Chunking::decode(&mut reader)?;
            addendum.receives = Chunking::decode(&mut reader)?;
        }
        if revision >= Revision::PARALLEL_REPLICAS_VERSION {
            addendum.parallel_replicas_version = reader.varint()?;
        }
        Ok((addendum, reader.position()))
    }

    /// Always chooses unchunked packets, the only framing that this crate speaks.
    pub fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        if revision >= Revision::ADDENDUM {
            put_string(&self.quota_key, out);
        }
        if revision >= Revision::CHUNKED_PACKETS {
            put_string(Chunking::NotChunked.name(), out);
            put_string(Chunking::NotChunked.name(), out);
        }
        if revision >= Revision::PARALLEL_REPLICAS_VERSION {
            put_varint(self.parallel_replicas_version, out);
        }
    }

    /// Whether the client insists on chunked framing. An optional wish yields to a strict server.
    pub fn asks_for_chunks(&self) -> bool {
        self.sends == Chunking::Chunked || self.receives == Chunking::Chunked
    }
}
