//! A logged-in native connection, and the small exchanges that the gateway has on it by itself.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use housegate_proto::{
    Addendum, ClientHello, ClientPacket, DecodeError, Decoded, Exception, PacketWalker, Query, Revision,
    ServerHello, ServerPacket, decode_string_rows, encode_empty_data,
};
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::doze::Doze;
use crate::error::GateError;
use crate::net::{Buffer, Endpoint, Stream, TlsConnector};

const REPLY_BUFFER_BYTES: usize = 2048;
/// One packet in answer to us, such as a block of database names.
const MAX_REPLY_BYTES: usize = 64 << 20;

/// Why an exchange of our own failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ConnectionError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Exception(Box<Exception>),
}

impl ConnectionError {
    fn invalid(cause: impl std::fmt::Display) -> Self {
        io::Error::new(io::ErrorKind::InvalidData, format!("not a usable ClickHouse native port: {cause}"))
            .into()
    }

    pub fn code(&self) -> Option<i32> {
        match self {
            Self::Io(_) => None,
            Self::Exception(exception) => Some(exception.code),
        }
    }

    /// The failure of `what`, a step that readies a connection to `target` for a session.
    pub fn while_preparing(self, what: &'static str, target: &Arc<str>) -> GateError {
        match self {
            Self::Io(error) => GateError::unreachable(target, error),
            Self::Exception(exception) => {
                GateError::Preparation { what, target: Arc::clone(target), exception }
            }
        }
    }
}

/// A Hello to send, and a digest of what it makes of a connection.
pub(crate) struct Login {
    pub hello: ClientHello,
    /// Taken right after the login.
    pub role: Option<String>,
    /// Covers user, password, database and role: connections are shared only where all four are equal.
    pub fingerprint: [u8; 32],
}

impl Login {
    pub fn new(hello: ClientHello, role: Option<String>) -> Self {
        let mut digest = Sha256::new();
        let role_name = role.as_deref().unwrap_or_default().as_bytes();
        for field in [hello.user.as_bytes(), &hello.password, hello.database.as_bytes(), role_name] {
            digest.update(field.len().to_le_bytes());
            digest.update(field);
        }
        Self { fingerprint: digest.finalize().into(), hello, role }
    }
}

pub(crate) struct Connection {
    pub stream: Stream,
    pub address: SocketAddr,
    pub local_port: u16,
    pub server: ServerHello,
    /// The lower of the revision that we asked for and the server's.
    pub revision: Revision,
    /// When the server last answered.
    pub last_heard: Instant,
    /// The last query ended in a way after which the server may have hung up.
    pub in_doubt: bool,
    pub doze: Doze,
}

impl Connection {
    /// Connects and logs in. The caller bounds the time.
    pub async fn open(
        endpoint: &Endpoint,
        tls: Option<&TlsConnector>,
        budget: Duration,
        hello: &ClientHello,
    ) -> Result<Box<Self>, ConnectionError> {
        let (mut stream, address) = endpoint.connect(tls, budget).await?;
        let mut out = Vec::new();
        hello.encode(&mut out);
        stream.send(&out).await?;

        let mut input = Buffer::new(REPLY_BUFFER_BYTES);
        let server =
            read_reply(&mut stream, &mut input, |bytes| ServerHello::decode(bytes, hello.revision)).await?;
        if server.requires_chunks() {
            return Err(ConnectionError::invalid(
                "it insists on chunked packets; set its proto_caps to chunked_optional",
            ));
        }
        let revision = server.revision.min(hello.revision);
        out.clear();
        Addendum::default().encode(revision, &mut out);
        stream.send(&out).await?;
        let local_port = stream.local_port()?;
        Ok(Box::new(Self {
            stream,
            address,
            local_port,
            server,
            revision,
            last_heard: Instant::now(),
            in_doubt: false,
            doze: Doze::default(),
        }))
    }

    /// Sends one packet, and reads the one that answers it.
    pub async fn ask<T>(
        &mut self,
        packet: &[u8],
        decode: impl Fn(&[u8]) -> Decoded<T>,
    ) -> Result<T, ConnectionError> {
        self.doze.end(&self.stream);
        self.stream.send(packet).await?;
        let reply = read_reply(&mut self.stream, &mut Buffer::new(REPLY_BUFFER_BYTES), decode).await?;
        self.last_heard = Instant::now();
        Ok(reply)
    }

    pub async fn ping(&mut self) -> Result<(), ConnectionError> {
        let code = self.ask(&[ClientPacket::Ping.code()], |bytes| Ok((bytes[0], 1))).await?;
        if code != ServerPacket::Pong.code() {
            return Err(ConnectionError::invalid("it did not answer Ping with Pong"));
        }
        self.in_doubt = false;
        Ok(())
    }

    /// Runs a statement to its end. Its rows, if any, must consist of Strings.
    pub async fn query(&mut self, mut query: Query) -> Result<Vec<Vec<String>>, ConnectionError> {
        query.compression = false;
        let mut out = Vec::new();
        query.encode(self.revision, &mut out);
        encode_empty_data(self.revision, false, &mut out);
        self.doze.end(&self.stream);
        self.stream.send(&out).await?;

        let mut walker = PacketWalker::from_server(self.revision, false);
        walker.begin_query(false);
        let (mut input, mut walked, mut rows) = (Buffer::new(REPLY_BUFFER_BYTES), 0, Vec::new());
        loop {
            if walked == input.len() {
                read_more(&mut self.stream, &mut input).await?;
            }
            let step = walker.walk(&input.bytes()[walked..]).map_err(ConnectionError::invalid)?;
            walked += step.consumed;
            let Some(packet) = step.packet else { continue };
            match ServerPacket::from_code(packet.code.into()) {
                Some(ServerPacket::EndOfStream) => {
                    self.last_heard = Instant::now();
                    return Ok(rows);
                }
                Some(ServerPacket::Exception) => {
                    let (exception, _) =
                        Exception::decode(input.bytes()).map_err(ConnectionError::invalid)?;
                    return Err(ConnectionError::Exception(exception.into()));
                }
                Some(ServerPacket::Data) if packet.block.is_some_and(|block| block.rows > 0) => {
                    rows.extend(
                        decode_string_rows(input.bytes(), self.revision).map_err(ConnectionError::invalid)?.0,
                    );
                }
                _ => {}
            }
            input.consume(std::mem::take(&mut walked));
        }
    }
}

/// Reads one packet with `decode`, which sees at least one byte, or the Exception that comes in its place.
async fn read_reply<T>(
    stream: &mut Stream,
    input: &mut Buffer,
    decode: impl Fn(&[u8]) -> Decoded<T>,
) -> Result<T, ConnectionError> {
    loop {
        read_more(stream, input).await?;
        let decoded = if input.bytes().first() == Some(&ServerPacket::Exception.code()) {
            Exception::decode(input.bytes())
                .map(|(exception, _)| Err(ConnectionError::Exception(exception.into())))
        } else {
            decode(input.bytes()).map(|(reply, _)| Ok(reply))
        };
        match decoded {
            Ok(reply) => return reply,
            Err(DecodeError::Incomplete) => {}
            Err(error) => return Err(ConnectionError::invalid(error)),
        }
    }
}

async fn read_more(stream: &mut Stream, input: &mut Buffer) -> Result<(), ConnectionError> {
    if input.len() >= MAX_REPLY_BYTES {
        return Err(ConnectionError::invalid(format_args!(
            "it sent a packet of over {MAX_REPLY_BYTES} bytes"
        )));
    }
    Ok(input.fill(stream).await?)
}
