//! A stateless client of the HTTP port, which behaves as clickhouse-connect does.
//!
//! It begins a connection with a query of its own, and tries its other address if that fails. It checks that
//! a kept connection is still open, and never repeats a request.

use std::io::{self, ErrorKind};

use housegate_proto::Exception;
use housegate_tests::{Call, ClientError, HttpClient, Reply};

use super::{Driver, QUERY_MARK, ROWS_TABLE, Stream};
use crate::cluster::{SECRET, USER};
use crate::history::{Checksum, Work};

const ROWS_PER_CHUNK: u64 = 10;

pub(crate) struct HttpDriver<'a> {
    /// For its addresses and its journal.
    driver: Driver<'a>,
    connection: Option<HttpClient>,
}

impl<'a> HttpDriver<'a> {
    pub fn new(driver: Driver<'a>) -> Self {
        Self { driver, connection: None }
    }

    /// Gets ready for a request. A failure is recorded.
    pub fn connect(&mut self) -> bool {
        self.connection = self.connection.take().filter(is_open).or_else(|| {
            let first = self.call("SELECT 1");
            self.driver.try_entries(|cluster, node| {
                let mut client = HttpClient::connect(cluster.address(node.http_port))?;
                let reply = client.ask(&first)?;
                outcome(&reply)?;
                // A gateway that drains serves one request more.
                if stays_open(&reply) {
                    Ok(client)
                } else {
                    Err(io::Error::from(ErrorKind::ConnectionAborted).into())
                }
            })
        });
        self.connection.is_some()
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    pub fn read(&mut self, stream: Stream) {
        let call = self.call(&format!("{} FORMAT RowBinary", stream.sql()));
        self.perform(
            Work::Read { expected: stream.checksum(), received: Checksum::default() },
            |client, work| {
                let reply = client.ask(&call)?;
                if let (Work::Read { received, .. }, 200) = (work, reply.status) {
                    *received =
                        Checksum::of(reply.body.as_chunks().0.iter().map(|value| u64::from_le_bytes(*value)));
                }
                Ok(reply)
            },
        );
    }

    /// Uploads two chunks of new ids, and calls `midway` between them.
    pub fn insert(&mut self, midway: impl FnOnce()) {
        let ids = self.driver.journal.take_ids(2 * ROWS_PER_CHUNK);
        let chunk = |first: u64| {
            let rows: String = (first..first + ROWS_PER_CHUNK).map(|id| format!("{id}\n")).collect();
            format!("{:x}\r\n{rows}\r\n", rows.len())
        };
        let call =
            self.call("").param("query", format!("{QUERY_MARK} INSERT INTO {ROWS_TABLE} (id) FORMAT TSV"));
        let call = Call { body: chunk(ids.start).into(), ..call.header("Transfer-Encoding", "chunked") };
        self.perform(
            Work::Insert { database: self.driver.database.to_owned(), ids: ids.clone() },
            |client, _| {
                client.send(&call)?;
                midway();
                client.send_raw(format!("{}0\r\n\r\n", chunk(ids.start + ROWS_PER_CHUNK)).as_bytes())?;
                client.reply()
            },
        );
    }

    /// Starts a query that would run for an hour, and hangs up at its first sign of progress.
    pub fn abandon(&mut self) {
        let call = self.call(&Stream::ENDLESS.sql()).param("send_progress_in_http_headers", "1");
        self.perform(Work::Abandon, |client, _| {
            client.send(&call)?;
            client.line().map(|_| Reply { status: 200, is_whole: true, ..Reply::default() })
        });
    }

    fn call(&self, sql: &str) -> Call {
        Call::post(sql).login(USER, SECRET).param("database", self.driver.database)
    }

    fn perform(
        &mut self,
        mut work: Work,
        request: impl FnOnce(&mut HttpClient, &mut Work) -> io::Result<Reply>,
    ) {
        let Some(mut client) = self.connection.take() else { return };
        let started_at = self.driver.journal.now();
        let reply = request(&mut client, &mut work);
        let is_kept = reply.as_ref().is_ok_and(stays_open);
        let result = reply.map_err(ClientError::from).and_then(|reply| outcome(&reply));
        self.connection = (is_kept && result.is_ok()).then_some(client);
        self.driver.journal.record(self.driver.operation(started_at, work, result));
    }
}

fn stays_open(reply: &Reply) -> bool {
    reply.header("Connection") == Some("Keep-Alive")
}

fn is_open(client: &HttpClient) -> bool {
    let socket = client.socket();
    let peeked = socket.set_nonblocking(true).and_then(|()| socket.peek(&mut [0]));
    socket.set_nonblocking(false).is_ok() && peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// An exception may be the whole body, or be marked at its end.
fn outcome(reply: &Reply) -> Result<(), ClientError> {
    if reply.status == 200 && reply.is_whole && reply.code().is_none() {
        return Ok(());
    }
    let text = reply.text();
    let exception = text.split_once("Code: ").and_then(|(_, rest)| {
        let (code, message) = rest.split_once(". DB::Exception: ")?;
        Some(Exception::new(code.parse().ok()?, message.lines().next()?))
    });
    Err(match exception {
        Some(exception) => ClientError::Exception(exception),
        None if reply.is_whole => ClientError::Protocol(format!("{} {text:.200}", reply.status)),
        None => io::Error::from(ErrorKind::UnexpectedEof).into(),
    })
}
