//! What a block may claim. Each limit is far above what real tables and queries need.

use super::WalkError;

#[derive(Clone, Copy)]
pub(super) struct Limit {
    what: &'static str,
    max: u64,
}

pub(super) const COLUMNS: Limit = Limit { what: "columns in a block", max: 1 << 20 };
/// A column without an alias is named by its whole expression.
pub(super) const NAME_BYTES: Limit = Limit { what: "bytes in a column or table name", max: 16 << 20 };
/// An Enum16 lists up to 65,536 names. All the members of one Dynamic share this limit.
pub(super) const TYPE_NAME_BYTES: Limit = Limit { what: "bytes in a type name", max: 4 << 20 };
pub(super) const TYPE_DEPTH: Limit = Limit { what: "levels of nesting in a type", max: 100 };
/// Counts the members of Dynamic and the paths of JSON too, so it bounds the walker's memory.
pub(super) const TYPE_NODES: Limit = Limit { what: "types and JSON paths in one column", max: 1 << 18 };
pub(super) const VARIANT_MEMBERS: Limit = Limit { what: "members in a Variant or Dynamic", max: 255 };
pub(super) const FLAT_MEMBERS: Limit = Limit { what: "members in a flattened Dynamic", max: 65_535 };
pub(super) const STACKED_KINDS: Limit = Limit { what: "serialization kinds on one column", max: 4 };
pub(super) const RUN_BYTES: Limit = Limit { what: "bytes in one string or column", max: 1 << 40 };

impl Limit {
    pub fn check(self, value: u64) -> Result<u64, WalkError> {
        if value <= self.max { Ok(value) } else { Err(WalkError::Limit { what: self.what, limit: self.max }) }
    }
}
