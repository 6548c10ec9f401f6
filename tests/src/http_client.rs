//! A client of ClickHouse's HTTP interface that keeps its connection, and shows how each response ended.
//! It shares no code with the gateway's HTTP.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::PATIENCE;

const READ_BYTES: usize = 256 << 10;

/// A request.
#[derive(Clone)]
pub struct Call {
    pub method: &'static str,
    pub url: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Call {
    /// `sql` in the URL.
    pub fn get(sql: &str) -> Self {
        Self::to("GET", "/").param("query", sql)
    }

    /// `body` is the SQL, or the rest of it.
    pub fn post(body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().to_vec(), ..Self::to("POST", "/") }
    }

    pub fn to(method: &'static str, url: &str) -> Self {
        Self { method, url: url.to_owned(), headers: Vec::new(), body: Vec::new() }
    }

    pub fn param(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let escape = |byte: &u8| match byte {
            _ if byte.is_ascii_alphanumeric() || b"-_.".contains(byte) => char::from(*byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        let value: String = value.as_ref().iter().map(escape).collect();
        self.url += &format!("{}{name}={value}", if self.url.contains('?') { '&' } else { '?' });
        self
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn login(self, user: &str, password: &str) -> Self {
        self.header("X-ClickHouse-User", user).header("X-ClickHouse-Key", password)
    }

    /// The head alone. It states the body's length, unless a header speaks of that already.
    pub fn head(&self) -> String {
        let has = |wanted: &str| self.headers.iter().any(|(name, _)| name == wanted);
        let mut head = format!("{} {} HTTP/1.1\r\n", self.method, self.url);
        if !has("Host") {
            head += "Host: localhost\r\n";
        }
        if self.method == "POST" && !has("Content-Length") && !has("Transfer-Encoding") {
            head += &format!("Content-Length: {}\r\n", self.body.len());
        }
        head.extend(self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        head + "\r\n"
    }

    /// Asks on a connection of its own.
    #[track_caller]
    pub fn at(&self, address: SocketAddr) -> Reply {
        HttpClient::connect(address).and_then(|mut client| client.ask(self)).expect("no response")
    }
}

/// A response.
#[derive(Debug, Default)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// The body ended as its framing said it would.
    pub is_whole: bool,
}

impl Reply {
    pub fn header(&self, wanted: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
            .map(|(_, value)| value.as_str())
    }

    /// The body without its last line break.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.body.strip_suffix(b"\n").unwrap_or(&self.body)).into_owned()
    }

    pub fn code(&self) -> Option<i32> {
        self.header("X-ClickHouse-Exception-Code")?.parse().ok()
    }

    /// The text of a response that must be a success.
    #[track_caller]
    pub fn ok(&self) -> String {
        assert!(
            self.status == 200 && self.is_whole && self.code().is_none(),
            "{} {:.500}",
            self.status,
            self.text()
        );
        self.text()
    }

    /// Checks for an error with `code` whose text holds `words`.
    #[track_caller]
    pub fn assert_error(&self, code: i32, words: &str) {
        let text = self.text();
        let is_worded = text.starts_with(&format!("Code: {code}. DB::Exception: ")) && text.contains(words);
        assert!(self.code() == Some(code) && self.status >= 400 && is_worded, "{} {text:.500}", self.status);
    }
}

pub struct HttpClient(BufReader<TcpStream>);

impl HttpClient {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect_timeout(&address, PATIENCE)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Self::on(socket)
    }

    pub fn on(socket: TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::with_capacity(READ_BYTES, socket)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn ask(&mut self, call: &Call) -> io::Result<Reply> {
        self.send(call)?;
        self.reply()
    }

    pub fn send(&mut self, call: &Call) -> io::Result<()> {
        self.send_raw(&[call.head().as_bytes(), &call.body].concat())
    }

    pub fn send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    /// The next line of a head, without its ending.
    pub fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        line.strip_suffix("\r\n").map(str::to_owned).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    /// A body that is cut is no error here; [`Reply::is_whole`] tells.
    pub fn reply(&mut self) -> io::Result<Reply> {
        let (mut reply, mut body) = (self.head()?, Vec::new());
        reply.is_whole = self.read_body(&reply, &mut |piece| body.extend_from_slice(piece)).is_ok();
        Ok(Reply { body, ..reply })
    }

    pub fn head(&mut self) -> io::Result<Reply> {
        let line = self.line()?;
        let status = line.split(' ').nth(1).and_then(|status| status.parse().ok());
        let mut reply =
            Reply { status: status.ok_or_else(|| io::Error::other(line.clone()))?, ..Reply::default() };
        while let Some((name, value)) = self.line()?.split_once(": ") {
            reply.headers.push((name.to_owned(), value.to_owned()));
        }
        Ok(reply)
    }

    /// Hands over the content piece by piece.
    pub fn read_body(&mut self, head: &Reply, take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        if head.header("Transfer-Encoding").is_none() {
            let length =
                head.header("Content-Length").map(str::parse).transpose().map_err(io::Error::other)?;
            return self.read_content(if head.status == 204 { Some(0) } else { length }, take);
        }
        loop {
            let length = u64::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?;
            self.read_content(Some(length), take)?;
            if !self.line()?.is_empty() {
                return Err(io::Error::other("a chunk is longer than it says"));
            }
            if length == 0 {
                return Ok(());
            }
        }
    }

    /// Reads `length` bytes, or without one, all that come.
    fn read_content(&mut self, length: Option<u64>, take: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        let mut rest = self.0.by_ref().take(length.unwrap_or(u64::MAX));
        while let piece @ [_, ..] = rest.fill_buf()? {
            let count = piece.len();
            take(piece);
            rest.consume(count);
        }
        if length.is_some() && rest.limit() > 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}
