//! Why a packet could not be decoded.

use crate::Revision;

/// A decoded value and the number of bytes that it took.
pub type Decoded<T> = Result<(T, usize), DecodeError>;

/// No variant carries a field's content, so a password or token cannot reach a log through one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// Nothing is wrong so far: call again with the same bytes and more.
    #[error("the packet is incomplete")]
    Incomplete,
    #[error("expected packet {expected}, but got packet type {found}")]
    UnexpectedPacket { expected: &'static str, found: u8 },
    #[error("the {packet} packet is longer than the limit of {limit} bytes")]
    TooLong { packet: &'static str, limit: usize },
    #[error("{what} number more than the limit of {limit}")]
    TooMany { what: &'static str, limit: usize },
    #[error("a variable-length integer does not fit 64 bits")]
    VarintOverflow,
    #[error("the {0} is not valid UTF-8")]
    NotUtf8(&'static str),
    #[error("the {0} has a value that the protocol does not define")]
    Invalid(&'static str),
    #[error("bytes follow the end of the {0} packet")]
    TrailingBytes(&'static str),
    #[error(
        "query settings need protocol revision {} or later, and this connection uses {revision}: \
         upgrade the client, or move the settings to a SETTINGS clause",
        Revision::SETTINGS_AS_STRINGS
    )]
    BinarySettings { revision: Revision },
    #[error("expected only plain String columns, but column {index} is not one")]
    NotStringColumn { index: usize },
}
