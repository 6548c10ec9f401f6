//! Why a walk stopped.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WalkError {
    #[error("AggregateFunction states carry no length, so the end of their block cannot be found")]
    AggregateStates,
    /// Holds the start of the name, escaped.
    #[error("the layout of column type {0} is not known")]
    UnknownType(String),
    #[error("the {what} {value} is not known")]
    UnknownSerialization { what: &'static str, value: u64 },
    #[error("compression method {0:#04x} is not known")]
    UnknownCompression(u8),
    #[error("column types are not sent as text (output_format_native_encode_types_in_binary_format)")]
    BinaryTypeNames,
    #[error("the order of a Variant's or Dynamic's members depends on how the server spells their types")]
    AmbiguousMembers,
    #[error("the layout of the {0} packet is not known")]
    OpaquePacket(&'static str),

    #[error("packet type {0} is not known")]
    UnknownPacket(u8),
    #[error("a {0} packet is out of place here")]
    UnexpectedPacket(&'static str),
    #[error("the checksum of a compressed frame does not match its content")]
    ChecksumMismatch,
    #[error("bytes follow the end of a block inside its compressed frame")]
    BytesAfterBlock,
    #[error("more {what} than the limit of {limit}")]
    Limit { what: &'static str, limit: u64 },
    #[error("{0}")]
    Corrupt(&'static str),
}

impl WalkError {
    /// True if the bytes may well be valid, and only this walker cannot tell where they end.
    /// False if they are corrupt or pass a limit.
    pub fn is_opaque(&self) -> bool {
        match self {
            Self::AggregateStates
            | Self::UnknownType(_)
            | Self::UnknownSerialization { .. }
            | Self::UnknownCompression(_)
            | Self::BinaryTypeNames
            | Self::AmbiguousMembers
            | Self::OpaquePacket(_) => true,
            Self::UnknownPacket(_)
            | Self::UnexpectedPacket(_)
            | Self::ChecksumMismatch
            | Self::BytesAfterBlock
            | Self::Limit { .. }
            | Self::Corrupt(_) => false,
        }
    }
}
