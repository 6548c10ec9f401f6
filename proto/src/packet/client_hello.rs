//! The first packet of a connection.

use std::fmt;

use crate::wire::{Reader, put_string, put_varint};
use crate::{ClientPacket, Decoded, Revision};

const INTERSERVER_USER: &str = " INTERSERVER SECRET ";
const SSH_USER_PREFIX: &str = " SSH KEY AUTHENTICATION ";

#[derive(Clone, PartialEq, Eq)]
pub struct ClientHello {
    pub client_name: String,
    pub version_major: u64,
    pub version_minor: u64,
    pub revision: Revision,
    pub database: String,
    pub user: String,
    pub password: Vec<u8>,
}

impl ClientHello {
    /// Anyone may send this much before logging in. It leaves room for a large token as password.
    pub const MAX_BYTES: usize = 64 << 10;

    pub fn decode(input: &[u8]) -> Decoded<Self> {
        let mut reader = Reader::open(input, ClientPacket::Hello.code(), "Hello", Self::MAX_BYTES)?;
        let client_name = reader.string()?;
        let version_major = reader.varint()?;
        let version_minor = reader.varint()?;
        let revision = Revision(reader.varint()?);
        let database = reader.text("database name")?;
        let user = reader.text("user name")?;
        let password = reader.string()?;
        let hello = Self {
            client_name: String::from_utf8_lossy(client_name).into_owned(),
            version_major,
            version_minor,
            revision,
            database: database.to_owned(),
            user: user.to_owned(),
            password: password.to_vec(),
        };
        Ok((hello, reader.position()))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(ClientPacket::Hello.code());
        put_string(&self.client_name, out);
        put_varint(self.version_major, out);
        put_varint(self.version_minor, out);
        put_varint(self.revision.0, out);
        put_string(&self.database, out);
        put_string(&self.user, out);
        put_string(&self.password, out);
    }

    /// Names a login that continues with a handshake of its own. These are bound to one server
    /// connection, so a session that uses them could be neither pooled nor moved.
    pub fn special_login(&self) -> Option<&'static str> {
        if self.user == INTERSERVER_USER {
            Some("interserver secret")
        } else if self.user.starts_with(SSH_USER_PREFIX) {
            Some("SSH key")
        } else {
            None
        }
    }
}

impl fmt::Debug for ClientHello {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("ClientHello")
            .field("client_name", &self.client_name)
            .field("version_major", &self.version_major)
            .field("version_minor", &self.version_minor)
            .field("revision", &self.revision)
            .field("database", &self.database)
            .field("user", &self.user)
            .field("password", &"***")
            .finish()
    }
}
