//! A blocking native client that shows every packet, and lets a test send whatever it likes.

mod columns;
mod error;
mod login;
mod response;

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

pub use columns::Column;
pub use error::ClientError;
use housegate_proto::{
    Addendum, BlockHeader, ClientPacket, DecodeError, Exception, Method, PacketWalker, Query, Revision,
    ServerHello, ServerPacket, encode_empty_data, encode_frame, put_string,
};
pub use login::Login;
pub use response::{Received, Response};

const TIMEOUT: Duration = Duration::from_secs(60);
const READ_BYTES: usize = 64 << 10;

type Result<T> = std::result::Result<T, ClientError>;

pub struct Client {
    socket: TcpStream,
    hello: ServerHello,
    revision: Revision,
    walker: PacketWalker,
    /// Whether the current query is compressed.
    compressed: bool,
    upload_method: Method,
    /// Bytes read and not yet returned in a packet, of which the walker has seen `walked`.
    unread: Vec<u8>,
    walked: usize,
}

impl Client {
    pub fn connect(address: SocketAddr, login: &Login) -> Result<Self> {
        Self::log_in(TcpStream::connect_timeout(&address, TIMEOUT)?, login)
    }

    /// Logs in on a socket that the caller opened, perhaps to send a PROXY header first.
    pub fn log_in(mut socket: TcpStream, login: &Login) -> Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        let mut out = Vec::new();
        login.hello.encode(&mut out);
        socket.write_all(&out)?;

        let mut unread = Vec::new();
        let hello = read_hello(&mut socket, &mut unread, login.hello.revision)?;
        let revision = login.hello.revision.min(hello.revision);
        out.clear();
        Addendum { quota_key: login.quota_key.clone(), ..Addendum::default() }.encode(revision, &mut out);
        socket.write_all(&out)?;
        let walker = PacketWalker::from_server(revision, true);
        Ok(Self {
            socket,
            hello,
            revision,
            walker,
            compressed: false,
            upload_method: Method::Lz4,
            unread,
            walked: 0,
        })
    }

    pub fn server_hello(&self) -> &ServerHello {
        &self.hello
    }

    /// The revision that this connection uses.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    /// Bytes that arrived but were not returned, such as the start of a packet that was cut.
    pub fn unread(&self) -> &[u8] {
        &self.unread
    }

    /// How blocks are packed when the query is compressed. The default is LZ4.
    pub fn upload_with(&mut self, method: Method) {
        self.upload_method = method;
    }

    /// The result as text: see [`Received::rows`] for the column types that this can read.
    pub fn rows(&mut self, sql: &str) -> Result<Vec<Vec<String>>> {
        self.run(&Query::new(sql.to_owned()))?.rows()
    }

    /// The result's only value.
    pub fn value(&mut self, sql: &str) -> Result<String> {
        self.run(&Query::new(sql.to_owned()))?.value()
    }

    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.run(&Query::new(sql.to_owned())).map(drop)
    }

    /// Uploads one block. `sql` ends with `VALUES`.
    pub fn insert(&mut self, sql: &str, columns: &[Column]) -> Result<Response> {
        self.begin_insert(&Query::new(sql.to_owned()))?;
        self.send_block(columns)?;
        self.end_upload()?;
        self.finish()
    }

    pub fn ping(&mut self) -> Result<()> {
        self.send_raw(&[ClientPacket::Ping.code()])?;
        match self.next_packet()?.or_exception()?.kind {
            ServerPacket::Pong => Ok(()),
            other => Err(ClientError::Protocol(format!("Ping was answered with {other:?}"))),
        }
    }

    /// Sends a query that uploads nothing, and reads its whole response.
    pub fn run(&mut self, query: &Query) -> Result<Response> {
        self.send_query(query)?;
        self.finish()
    }

    /// Sends the query and the empty block that must follow it.
    pub fn send_query(&mut self, query: &Query) -> Result<()> {
        let mut out = self.begin(query);
        encode_empty_data(self.revision, self.compressed, &mut out);
        self.send_raw(&out)
    }

    /// Sends only the Query packet. External tables may follow, and [`Self::end_upload`] must.
    pub fn send_query_alone(&mut self, query: &Query) -> Result<()> {
        let out = self.begin(query);
        self.send_raw(&out)
    }

    /// Sends the query, and returns the schema block with which the server asks for rows.
    pub fn begin_insert(&mut self, query: &Query) -> Result<Received> {
        self.send_query(query)?;
        self.next_data()
    }

    pub fn send_block(&mut self, columns: &[Column]) -> Result<()> {
        self.send_table("", columns)
    }

    /// Sends a block of the external table `name`.
    pub fn send_table(&mut self, name: &str, columns: &[Column]) -> Result<()> {
        let mut block = Vec::new();
        let rows = columns.first().map_or(0, Column::rows);
        BlockHeader { columns: columns.len() as u64, rows }.encode(&mut block);
        columns.iter().for_each(|column| column.encode(self.revision, &mut block));
        self.send_raw(&self.data_packet(name, &block))
    }

    /// The Data packet for an uncompressed block, packed as the current query needs.
    pub fn data_packet(&self, table: &str, block: &[u8]) -> Vec<u8> {
        let mut packet = vec![ClientPacket::Data.code()];
        put_string(table, &mut packet);
        if self.compressed {
            encode_frame(self.upload_method, block, &mut packet);
        } else {
            packet.extend_from_slice(block);
        }
        packet
    }

    /// Sends the empty block that ends the rows of an INSERT, or the external tables.
    pub fn end_upload(&mut self) -> Result<()> {
        self.send_block(&[])
    }

    pub fn cancel(&mut self) -> Result<()> {
        self.send_raw(&[ClientPacket::Cancel.code()])
    }

    pub fn send_raw(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.socket.write_all(bytes)?)
    }

    /// An Exception is a packet like any other here. A closed connection is `UnexpectedEof`.
    pub fn next_packet(&mut self) -> Result<Received> {
        loop {
            let walked = self.walker.walk(&self.unread[self.walked..])?;
            self.walked += walked.consumed;
            if let Some(packet) = walked.packet {
                let rest = self.unread.split_off(std::mem::take(&mut self.walked));
                let bytes = std::mem::replace(&mut self.unread, rest);
                return Ok(Received::new(packet, bytes, self.revision, self.compressed));
            }
            read_more(&mut self.socket, &mut self.unread)?;
        }
    }

    /// Reads up to the next Data packet, which may have no rows.
    pub fn next_data(&mut self) -> Result<Received> {
        loop {
            let packet = self.next_packet()?.or_exception()?;
            match packet.kind {
                ServerPacket::Data => return Ok(packet),
                ServerPacket::EndOfStream => {
                    return Err(ClientError::Protocol("no more Data came".to_owned()));
                }
                _ => {}
            }
        }
    }

    /// Reads the rest of a response, up to and including EndOfStream.
    pub fn finish(&mut self) -> Result<Response> {
        let mut packets = Vec::new();
        loop {
            let packet = self.next_packet()?.or_exception()?;
            let last = packet.kind == ServerPacket::EndOfStream;
            packets.push(packet);
            if last {
                return Ok(Response { packets });
            }
        }
    }

    fn begin(&mut self, query: &Query) -> Vec<u8> {
        self.compressed = query.compression;
        self.walker.begin_query(query.compression);
        self.walked = 0;
        let mut out = Vec::new();
        query.encode(self.revision, &mut out);
        out
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Client of {} at revision {}", self.hello.display_name, self.revision)
    }
}

fn read_hello(socket: &mut TcpStream, unread: &mut Vec<u8>, asked: Revision) -> Result<ServerHello> {
    loop {
        read_more(socket, unread)?;
        let answer = if unread[0] == ServerPacket::Exception.code() {
            Exception::decode(unread).map(|(exception, _)| Err(ClientError::Exception(exception)))
        } else {
            ServerHello::decode(unread, asked).map(|(hello, length)| {
                unread.drain(..length);
                Ok(hello)
            })
        };
        if !matches!(answer, Err(DecodeError::Incomplete)) {
            return answer?;
        }
    }
}

fn read_more(socket: &mut TcpStream, unread: &mut Vec<u8>) -> io::Result<()> {
    let mut buffer = [0; READ_BYTES];
    loop {
        match socket.read(&mut buffer) {
            Ok(0) => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            Ok(count) => {
                unread.extend_from_slice(&buffer[..count]);
                return Ok(());
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
