//! Exceptions over HTTP: as a whole response, or marked in the middle of one.

use crate::Exception;

const MARK: &[u8] = b"\r\n__exception__\r\n";

/// The codes that the gateway raises: each with ClickHouse's name for it, and its status.
const KNOWN: &[(i32, &str, &str)] = &[
    (36, "BAD_ARGUMENTS", "400 Bad Request"),
    (48, "NOT_IMPLEMENTED", "501 Not Implemented"),
    (60, "UNKNOWN_TABLE", "404 Not Found"),
    (62, "SYNTAX_ERROR", "400 Bad Request"),
    (81, "UNKNOWN_DATABASE", "404 Not Found"),
    (82, "DATABASE_ALREADY_EXISTS", INTERNAL_ERROR),
    (159, "TIMEOUT_EXCEEDED", "408 Request Timeout"),
    (164, "READONLY", INTERNAL_ERROR),
    (194, "REQUIRED_PASSWORD", "401 Unauthorized"),
    (195, "IP_ADDRESS_NOT_ALLOWED", FORBIDDEN),
    (201, "QUOTA_EXCEEDED", "429 Too Many Requests"),
    (202, "TOO_MANY_SIMULTANEOUS_QUERIES", "429 Too Many Requests"),
    (209, "SOCKET_TIMEOUT", UNAVAILABLE),
    (210, "NETWORK_ERROR", "502 Bad Gateway"),
    (229, "QUERY_IS_TOO_LARGE", "413 Content Too Large"),
    (236, "ABORTED", UNAVAILABLE),
    (279, "ALL_CONNECTION_TRIES_FAILED", UNAVAILABLE),
    // Drivers repeat a request after a 503, and this one must not be repeated.
    (319, "UNKNOWN_STATUS_OF_INSERT", INTERNAL_ERROR),
    (372, "SESSION_NOT_FOUND", INTERNAL_ERROR),
    (381, "HTTP_LENGTH_REQUIRED", "411 Length Required"),
    (394, "QUERY_WAS_CANCELLED", INTERNAL_ERROR),
    // The gateway's refusal. ClickHouse means something else by this number.
    (403, "ACCESS_DENIED", FORBIDDEN),
    (410, "EXTERNAL_SERVER_IS_NOT_RESPONDING", UNAVAILABLE),
    (452, "SETTING_CONSTRAINT_VIOLATION", FORBIDDEN),
    (497, "ACCESS_DENIED", FORBIDDEN),
    (516, "AUTHENTICATION_FAILED", FORBIDDEN),
];
const FORBIDDEN: &str = "403 Forbidden";
const INTERNAL_ERROR: &str = "500 Internal Server Error";
const UNAVAILABLE: &str = "503 Service Unavailable";

/// The status that goes with an error code.
pub fn status_of(code: i32) -> &'static str {
    KNOWN.iter().find(|(known, ..)| *known == code).map_or(INTERNAL_ERROR, |(.., status)| status)
}

/// An exception in ClickHouse's words: `Code: 62. DB::Exception: Why. (SYNTAX_ERROR)`.
pub fn exception_text(exception: &Exception) -> String {
    let Exception { code, message, .. } = exception;
    if message.starts_with("Code: ") {
        return format!("{}\n", message.trim_end());
    }
    let name = KNOWN.iter().find(|(known, ..)| known == code).map(|(_, name, _)| format!(" ({name})"));
    let message = message.trim_start_matches("DB::Exception: ").trim_end_matches('.');
    format!("Code: {code}. DB::Exception: {message}.{}\n", name.unwrap_or_default())
}

/// The code in a text such as [`exception_text`] makes.
pub fn exception_code(text: &[u8]) -> Option<i32> {
    let digits = &text[memchr::memmem::find(text, b"Code: ")? + "Code: ".len()..];
    super::decimal(&digits[..memchr::memchr(b'.', digits)?])?.try_into().ok()
}

/// How an exception begins in a response whose `X-ClickHouse-Exception-Tag` is `tag`.
pub fn exception_marker(tag: &[u8]) -> Vec<u8> {
    [MARK, tag, b"\r\n"].concat()
}

/// An exception that ends a result which has begun. The stream is cut after it.
#[derive(Debug, PartialEq, Eq)]
pub struct MarkedException<'a> {
    pub tag: &'a [u8],
    /// With its final line break.
    pub text: &'a [u8],
}

impl<'a> MarkedException<'a> {
    /// The exception that `content` ends with, if any.
    pub fn ending(content: &'a [u8], tag: &'a [u8]) -> Option<Self> {
        let rest = content.strip_suffix(MARK)?.strip_suffix(tag)?.strip_suffix(b" ")?;
        let (before, length) = rest.split_at(memchr::memrchr(b'\n', rest).map_or(0, |at| at + 1));
        // Where the content has lost its start, the part that is there must do.
        let start = before.len().saturating_sub(usize::try_from(super::decimal(length)?).ok()?);
        Some(Self { tag, text: &before[start..] })
    }

    pub fn encode(&self) -> Vec<u8> {
        let length = format!("{} ", self.text.len());
        [&exception_marker(self.tag), self.text, length.as_bytes(), self.tag, MARK].concat()
    }
}
