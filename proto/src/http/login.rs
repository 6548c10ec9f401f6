//! The three ways to log in, with ClickHouse's rules for mixing them.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use bytes::Bytes;

use super::{HttpError, Params, RequestHead, put_header, put_param};
use crate::Secret;

/// What a request says about who sent it. An empty user stands for none.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Login {
    pub user: String,
    pub password: Vec<u8>,
    pub bearer: Option<Secret>,
}

impl Login {
    /// Takes every trace of a login out of a request.
    pub fn take(head: &mut RequestHead, params: &mut Params) -> Result<Self, HttpError> {
        if head.take_header("x-clickhouse-ssl-certificate-auth").is_some_and(|value| value == "on") {
            return Err(HttpError::Login("a login by certificate cannot pass a gateway"));
        }
        let mut header = |name| head.take_header(name).filter(|value| !value.is_empty());
        let by_header = (header("x-clickhouse-user"), header("x-clickhouse-key"));
        let by_url = (params.take("user"), params.take("password"));
        // The web UI sends `never` to keep the browser from asking for a password.
        let is_never = head.header("authorization").is_some_and(|value| value == "never");
        let authorization = if is_never { None } else { head.take_header("authorization") };
        head.headers.retain(|header| header.name != "authorization" || header.value == "never");

        match (by_header, by_url, authorization) {
            ((None, None), (None, None), None) => Ok(Self::default()),
            ((None, None), (None, None), Some(authorization)) => Self::of_authorization(&authorization),
            // A browser adds the header that it remembers to every request, so the URL wins.
            ((None, None), (user, password), _) => {
                Self::new(&user.unwrap_or(Bytes::from_static(b"default")), &password.unwrap_or_default())
            }
            ((user, key), (None, None), None) => {
                Self::new(&user.unwrap_or_default(), &key.unwrap_or_default())
            }
            _ => Err(HttpError::Login("X-ClickHouse headers cannot be mixed with another way to log in")),
        }
    }

    pub fn of(user: &str, password: &[u8]) -> Self {
        Self { user: user.to_owned(), password: password.to_vec(), bearer: None }
    }

    /// Appends the login to a request's headers, or to its query string if Basic cannot carry the name.
    pub fn put(&self, query: &mut Vec<u8>, headers: &mut Vec<u8>) {
        if let Some(token) = &self.bearer {
            put_header("Authorization", format!("Bearer {}", token.expose()), headers);
        } else if self.user.contains(':') {
            put_param("user", &self.user, query);
            put_param("password", &self.password, query);
        } else if !self.user.is_empty() {
            let mut value = "Basic ".to_owned();
            STANDARD.encode_string([self.user.as_bytes(), b":", &self.password].concat(), &mut value);
            put_header("Authorization", value, headers);
        }
    }

    fn new(user: &[u8], password: &[u8]) -> Result<Self, HttpError> {
        let user = str::from_utf8(user).ok().filter(|user| !user.is_empty());
        let user = user.ok_or(HttpError::Login("the user name is empty, or not UTF-8"))?;
        Ok(Self::of(user, password))
    }

    fn of_authorization(value: &[u8]) -> Result<Self, HttpError> {
        const UNREADABLE: HttpError = HttpError::Login("the Authorization header cannot be read");
        let (scheme, rest) =
            str::from_utf8(value).ok().and_then(|text| text.split_once(' ')).ok_or(UNREADABLE)?;
        if scheme.eq_ignore_ascii_case("bearer") {
            return Ok(Self { bearer: Some(Secret::new(rest.trim())), ..Self::default() });
        }
        if !scheme.eq_ignore_ascii_case("basic") {
            return Err(HttpError::Login("only the schemes Basic and Bearer can pass a gateway"));
        }
        let pair = STANDARD_NO_PAD.decode(rest.trim().trim_end_matches('=')).map_err(|_| UNREADABLE)?;
        let (user, password) = pair.split_at(memchr::memchr(b':', &pair).unwrap_or(pair.len()));
        Self::new(user, password.get(1..).unwrap_or_default())
    }
}
