//! How a request wants to be answered, and the answers that the gateway gives by itself.

use std::io::Write;

use bytes::Bytes;
use housegate_proto::http::{HttpError, RequestHead, exception_text, put_header, status_of};
use housegate_proto::{Method, encode_frame};

use super::FAULT_HEADER;
use super::upload::Upload;
use crate::error::{GateError, code};
use crate::settings::HttpSettings;

const EXPOSED_HEADERS: &str = "X-ClickHouse-Query-Id,X-ClickHouse-Summary,X-ClickHouse-Server-Display-Name,\
    X-ClickHouse-Format,X-ClickHouse-Timezone,X-ClickHouse-Exception-Code,X-ClickHouse-Exception-Tag";

/// What a browser is told about calling from another origin.
#[derive(Clone, Default)]
enum Cors {
    /// The request names no origin.
    #[default]
    Unasked,
    /// Whatever ClickHouse says, which by default admits all.
    AsServer,
    Allowed(Bytes),
    Denied,
}

/// The default is for a request that could not be read.
#[derive(Clone, Default)]
pub(super) struct Manner {
    /// HTTP/1.0: no chunks.
    pub is_old: bool,
    pub is_head: bool,
    /// For how many seconds the connection stays open afterwards, if it does.
    pub keep_alive: Option<u64>,
    /// `compress=1`: the body is in ClickHouse's frames.
    pub is_framed: bool,
    pub query_id: Option<Bytes>,
    cors: Cors,
}

impl Manner {
    /// CORS is for the gateway that the browser talks to, which `is_public` tells.
    pub fn of(head: &RequestHead, settings: &HttpSettings, is_public: bool, is_sidecar: bool) -> Self {
        let allowed = settings.allowed_origins.as_deref().or(is_sidecar.then_some(&[]));
        let cors = match (head.header("origin"), allowed.filter(|_| is_public)) {
            (None, _) => Cors::Unasked,
            (Some(_), None) => Cors::AsServer,
            (Some(origin), Some(allowed)) => {
                let admits =
                    |listed: &String| listed == "*" || listed.as_bytes().eq_ignore_ascii_case(origin);
                // The web UI is served from here, and a browser names that origin too.
                let authority = origin.splitn(3, |byte| *byte == b'/').nth(2);
                let is_own =
                    authority.is_some_and(|name| head.header("host").is_some_and(|host| host == name));
                if is_own || allowed.iter().any(admits) {
                    Cors::Allowed(origin.clone())
                } else {
                    Cors::Denied
                }
            }
        };
        Self {
            is_old: head.is_old,
            is_head: head.method == "HEAD",
            keep_alive: head.wants_keep_alive().then_some(settings.keep_alive_timeout.as_secs()),
            cors,
            ..Self::default()
        }
    }

    pub fn closing(&self) -> Self {
        Self { keep_alive: None, ..self.clone() }
    }

    /// For an answer that comes before the end of `upload`.
    pub fn before(&self, upload: &Upload) -> Self {
        if upload.is_withheld() { self.closing() } else { self.clone() }
    }

    /// Whether the gateway, rather than ClickHouse, says which origins are allowed.
    pub fn owns_cors(&self) -> bool {
        matches!(self.cors, Cors::Allowed(_) | Cors::Denied)
    }

    pub fn is_from_denied_origin(&self) -> bool {
        matches!(self.cors, Cors::Denied)
    }

    pub fn put_status(&self, status: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(if self.is_old { b"HTTP/1.0 " } else { b"HTTP/1.1 " });
        out.extend_from_slice(status);
        out.extend_from_slice(b"\r\n");
    }

    /// Ends a head with the headers that are the gateway's in every response.
    pub fn put_end(&self, out: &mut Vec<u8>) {
        if let Cors::Allowed(origin) = &self.cors {
            put_header("Access-Control-Allow-Origin", origin, out);
            put_header("Vary", "Origin", out);
        }
        // Writing to memory does not fail.
        let _ = match self.keep_alive {
            Some(seconds) => write!(out, "Connection: Keep-Alive\r\nKeep-Alive: timeout={seconds}\r\n\r\n"),
            None => write!(out, "Connection: Close\r\n\r\n"),
        };
    }

    /// Ends a head, and adds `body`.
    pub fn put_body(&self, body: &[u8], out: &mut Vec<u8>) {
        put_header("Content-Length", body.len().to_string(), out);
        self.put_end(out);
        if !self.is_head {
            out.extend_from_slice(body);
        }
    }

    /// The body of an error. ClickHouse packs it as it would a result, once the login has passed.
    pub fn error_body(&self, code: i32, text: &str) -> Vec<u8> {
        if !self.is_framed || code::LOGIN_REFUSALS.contains(&code) {
            return text.into();
        }
        let mut body = Vec::new();
        encode_frame(Method::Lz4, text.as_bytes(), &mut body);
        body
    }

    /// An error as a whole response, or as the rest of one whose status has gone out.
    pub fn error(&self, error: &GateError, has_status: bool) -> Vec<u8> {
        let (exception, mut out) = (error.to_exception(), Vec::new());
        if !has_status {
            let status = match error {
                GateError::Http(HttpError::UrlTooLong) => "414 URI Too Long",
                GateError::NoHandler(_) => "404 Not Found",
                _ => status_of(exception.code),
            };
            self.put_status(status.as_bytes(), &mut out);
        }
        put_header("Content-Type", "text/plain; charset=UTF-8", &mut out);
        put_header("X-ClickHouse-Exception-Code", exception.code.to_string(), &mut out);
        put_header(FAULT_HEADER, error.fault().name(), &mut out);
        if let Some(id) = &self.query_id {
            put_header("X-ClickHouse-Query-Id", id, &mut out);
        }
        if matches!(self.cors, Cors::AsServer) {
            put_header("Access-Control-Allow-Origin", "*", &mut out);
        }
        put_header("Access-Control-Expose-Headers", EXPOSED_HEADERS, &mut out);
        self.put_body(&self.error_body(exception.code, &exception_text(&exception)), &mut out);
        out
    }

    pub fn success(&self, body: &str) -> Vec<u8> {
        let mut out = Vec::new();
        self.put_status(b"200 OK", &mut out);
        put_header("Content-Type", "text/plain; charset=UTF-8", &mut out);
        if let Some(id) = &self.query_id {
            put_header("X-ClickHouse-Query-Id", id, &mut out);
        }
        self.put_body(body.as_bytes(), &mut out);
        out
    }

    /// The answer to a browser that asks whether it may send a request with these headers.
    pub fn preflight(&self, head: &RequestHead) -> Vec<u8> {
        let mut out = Vec::new();
        self.put_status(b"204 No Content", &mut out);
        put_header("Access-Control-Allow-Methods", "POST, GET, HEAD, OPTIONS", &mut out);
        if let Some(names) = head.header("access-control-request-headers") {
            put_header("Access-Control-Allow-Headers", names, &mut out);
        }
        put_header("Access-Control-Max-Age", "86400", &mut out);
        self.put_end(&mut out);
        out
    }
}

/// An error with which a connection ends.
pub(crate) fn last_words(error: &GateError) -> Vec<u8> {
    Manner::default().error(error, false)
}
