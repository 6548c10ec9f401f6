//! A connection to an HTTP interface, and the small requests that the gateway makes on it by itself.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use housegate_proto::Exception;
use housegate_proto::http::{HeadLine, Login, ResponseHead, put_header};
use tokio::time::Instant;

use super::ConnectionError;
use crate::error::code;
use crate::net::{Buffer, Endpoint, Stream, TlsConnector};

const REPLY_BUFFER_BYTES: usize = 2048;
const MAX_REPLY_BYTES: usize = 64 << 20;
/// What is assumed of a server that does not say how long it keeps a connection.
const SHORTEST_KEEP_ALIVE: Duration = Duration::from_secs(3);
/// How long before the server would close a connection we stop using it.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(2);

pub(crate) struct HttpConnection {
    pub stream: Stream,
    pub address: SocketAddr,
    pub local_port: u16,
    /// What goes in `Host`.
    pub authority: String,
    pub last_heard: Instant,
    /// From when on no request may begin on it.
    pub expires: Instant,
}

impl HttpConnection {
    /// The caller bounds the time.
    pub async fn open(
        endpoint: &Endpoint,
        tls: Option<&TlsConnector>,
        budget: Duration,
    ) -> io::Result<Box<Self>> {
        let (mut stream, address) = endpoint.connect(tls, budget).await?;
        let (local_port, authority, now) =
            (stream.local_port()?, endpoint.address.to_string(), Instant::now());
        let expires = now + SHORTEST_KEEP_ALIVE / 2;
        Ok(Box::new(Self { stream, address, local_port, authority, last_heard: now, expires }))
    }

    /// Takes up the end of a response. The server's clock began when it had written that, which may be
    /// long before we had read it, so ours runs from when the request was `sent`.
    pub fn note_response(&mut self, head: &ResponseHead, sent: Instant) {
        let kept = head.keep_alive.unwrap_or(SHORTEST_KEEP_ALIVE).min(Duration::from_secs(3600));
        self.last_heard = Instant::now();
        self.expires = if head.closes { sent } else { sent + kept - KEEP_ALIVE_MARGIN.min(kept / 2) };
    }

    pub fn has_expired(&self) -> bool {
        Instant::now() >= self.expires
    }

    /// Proves that the server is still at the other end.
    pub async fn ping(&mut self) -> Result<(), ConnectionError> {
        self.ask("GET", "/ping", Vec::new(), &Login::default(), b"").await.map(drop)
    }

    /// Runs a statement whose rows consist of Strings. `params` is a query string.
    pub async fn query(
        &mut self,
        sql: &str,
        params: &str,
        login: &Login,
    ) -> Result<Vec<Vec<String>>, ConnectionError> {
        let body = self.ask("POST", "/", params.into(), login, sql.as_bytes()).await?;
        let rows = body.split(|byte| *byte == b'\n').filter(|line| !line.is_empty());
        rows.map(|row| serde_json::from_str(&String::from_utf8_lossy(row)).map_err(unusable)).collect()
    }

    /// Makes one request, and returns the body of its response.
    pub async fn ask(
        &mut self,
        method: &str,
        path: &str,
        mut params: Vec<u8>,
        login: &Login,
        body: &[u8],
    ) -> Result<Vec<u8>, ConnectionError> {
        let mut headers = Vec::new();
        put_header("Host", &self.authority, &mut headers);
        put_header("User-Agent", "House Gate", &mut headers);
        put_header("X-ClickHouse-Format", "JSONCompactStringsEachRow", &mut headers);
        put_header("Content-Length", body.len().to_string(), &mut headers);
        login.put(&mut params, &mut headers);
        let line = format!("{method} {path}{}", if params.is_empty() { "" } else { "?" });
        let sent = Instant::now();
        self.stream
            .send(&[line.as_bytes(), &params, b" HTTP/1.1\r\n", &headers, b"\r\n", body].concat())
            .await?;

        let (head, body) = self.read_response().await?;
        self.note_response(&head, sent);
        let text = || String::from_utf8_lossy(&body).trim_end().to_owned();
        match (head.exception_code, head.status) {
            (Some(code), _) => Err(ConnectionError::Exception(Exception::new(code, text()).into())),
            (None, 401 | 403) => {
                Err(ConnectionError::Exception(Exception::new(code::AUTHENTICATION_FAILED, text()).into()))
            }
            (None, 500..) => Err(unusable(format_args!("it answered {}", head.status))),
            (None, _) => Ok(body),
        }
    }

    async fn read_response(&mut self) -> Result<(ResponseHead, Vec<u8>), ConnectionError> {
        let (mut input, mut head, mut body) =
            (Buffer::new(REPLY_BUFFER_BYTES), ResponseHead::default(), Vec::new());
        loop {
            match head.read_line(input.bytes()).map_err(unusable)? {
                Some((HeadLine::End, length)) => break input.consume(length),
                Some((_, length)) => input.consume(length),
                None => input.fill(&mut self.stream).await?,
            }
        }
        let mut framing = head.framing(false);
        while !framing.is_done() {
            if input.is_empty() {
                match input.fill(&mut self.stream).await {
                    Err(_) if framing.ends_with_close() => {
                        head.closes = true;
                        break;
                    }
                    filled => filled?,
                }
            }
            let step = framing.step(input.bytes()).map_err(unusable)?;
            body.extend_from_slice(&input.bytes()[step.content]);
            input.consume(step.consumed);
            if body.len() > MAX_REPLY_BYTES {
                return Err(unusable(format_args!("it sent over {MAX_REPLY_BYTES} bytes")));
            }
        }
        Ok((head, body))
    }
}

fn unusable(cause: impl std::fmt::Display) -> ConnectionError {
    io::Error::new(io::ErrorKind::InvalidData, format!("not a usable ClickHouse HTTP interface: {cause}"))
        .into()
}
