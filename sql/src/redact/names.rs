//! The names of functions, engines and settings whose values may be credentials.

use crate::token::Token;

/// Functions, engines and clauses that take a login, a key or a URL that may hold one.
const CALLS: &[&str] = &[
    "arrowflight",
    "azure",
    "azureblobstorage",
    "backup",
    "bigquery",
    "cosn",
    "datalakecatalog",
    "decrypt",
    "disk",
    "elasticsearch",
    "encrypt",
    "externaldistributed",
    "gcs",
    "hdfs",
    "headers",
    "hmac",
    "hudi",
    "jdbc",
    "materializedmysql",
    "materializedpostgresql",
    "mongodb",
    "mysql",
    "nats",
    "odbc",
    "oss",
    "postgresql",
    "rabbitmq",
    "redis",
    "remote",
    "s3",
    "source",
    "trydecrypt",
    "url",
    "ytsaurus",
];

/// Endings that make a variant of one of [`CALLS`], as in `s3Cluster`, `S3Queue` and `remoteSecure`.
const CALL_SUFFIXES: &[&str] = &["", "cluster", "queue", "secure"];

/// Beginnings that whole families of such calls share.
const CALL_PREFIXES: &[&str] = &["aes_", "deltalake", "iceberg", "ipcrypt", "paimon"];

/// Parts of a name that mark its value as secret anywhere in a query.
const SECRET_PARTS: &[&str] = &["password", "passwd", "secret"];

/// Parts that do so only in a setting's name. Columns are often called `key` or `token`.
const SECRET_SETTING_PARTS: &[&str] =
    &["token", "key", "auth", "credential", "connection_string", "_url", "_address", "sasl"];

pub(super) fn takes_credentials(token: Token<'_>) -> bool {
    let Some(name) = token.identifier() else { return false };
    let is_suffix =
        |rest: &[u8]| CALL_SUFFIXES.iter().any(|suffix| rest.eq_ignore_ascii_case(suffix.as_bytes()));
    CALLS.iter().any(|call| strip_prefix(&name, call).is_some_and(is_suffix))
        || CALL_PREFIXES.iter().any(|prefix| strip_prefix(&name, prefix).is_some())
}

pub(super) fn is_secret(name: &[u8]) -> bool {
    holds_any(name, SECRET_PARTS)
}

pub(super) fn is_secret_setting(name: &[u8]) -> bool {
    holds_any(name, SECRET_SETTING_PARTS)
}

fn strip_prefix<'a>(name: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (start, rest) = name.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

fn holds_any(name: &[u8], parts: &[&str]) -> bool {
    parts
        .iter()
        .any(|part| name.windows(part.len()).any(|window| window.eq_ignore_ascii_case(part.as_bytes())))
}
