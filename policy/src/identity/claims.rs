//! The query settings in which a client speaks to the gateway rather than to ClickHouse.

use std::fmt;

/// The setting that carries a query's token.
pub const TOKEN_SETTING: &str = "SQL_x_auth_token";
/// The setting that names the account to bill.
pub const PAYER_SETTING: &str = "SQL_x_payer";
/// The setting with which the host's own signer marks maintenance.
pub const MAINTENANCE_SETTING: &str = "SQL_sentio_maintenance";
/// The setting with which a platform operator marks its queries.
pub const PLATFORM_OPERATOR_SETTING: &str = "SQL_sentio_platform_operator";
/// The setting that ties a query to a replica.
pub const REPLICA_TAG_SETTING: &str = "SQL_x_replica_tag";

/// Whether the setting `name` is the gateway's, and so must not reach ClickHouse.
pub fn is_gateway_setting(name: &[u8]) -> bool {
    [TOKEN_SETTING, PAYER_SETTING, MAINTENANCE_SETTING, PLATFORM_OPERATOR_SETTING, REPLICA_TAG_SETTING]
        .iter()
        .any(|ours| ours.as_bytes() == name)
}

/// What a query's settings say about who sent it. None of it is verified yet.
#[derive(Clone, Copy, Default)]
pub struct QueryClaims<'a> {
    pub(crate) token: Option<&'a [u8]>,
    pub(crate) payer: Option<&'a [u8]>,
    pub(crate) maintenance: bool,
    pub(crate) platform_operator: bool,
    any_setting: bool,
}

impl<'a> QueryClaims<'a> {
    /// Picks the gateway's settings out of a query's `(name, value)` pairs.
    ///
    /// Signers append without removing earlier copies. As in Go, the first payer that is not empty counts,
    /// and the last copy of the others. Quotes around a value are dropped and nothing is unescaped.
    pub fn from_settings(settings: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let mut claims = Self::default();
        for (name, value) in settings.filter(|(name, _)| is_gateway_setting(name)) {
            claims.any_setting = true;
            match str::from_utf8(name) {
                Ok(TOKEN_SETTING) => claims.token = non_empty(value).map(unquote),
                Ok(PAYER_SETTING) => claims.payer = claims.payer.or(non_empty(unquote(value))),
                Ok(MAINTENANCE_SETTING) => claims.maintenance = is_true(value),
                Ok(PLATFORM_OPERATOR_SETTING) => claims.platform_operator = is_true(value),
                _ => {}
            }
        }
        claims
    }

    /// Whether the query has none of the gateway's settings, not even an empty or false one.
    pub fn is_empty(&self) -> bool {
        !self.any_setting
    }
}

/// Leaves out the token, which can be replayed until it expires.
impl fmt::Debug for QueryClaims<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("QueryClaims")
            .field("has_token", &self.token.is_some())
            .finish_non_exhaustive()
    }
}

fn non_empty(value: &[u8]) -> Option<&[u8]> {
    (!value.is_empty()).then_some(value)
}

fn unquote(mut value: &[u8]) -> &[u8] {
    while let [b'\'' | b'"', rest @ ..] | [rest @ .., b'\'' | b'"'] = value {
        value = rest;
    }
    value
}

fn is_true(value: &[u8]) -> bool {
    let value = unquote(value.trim_ascii());
    value == b"1" || value.eq_ignore_ascii_case(b"true")
}
