//! The second pass over a column: its values. Only the bytes that decide lengths are looked at.

use super::cursor::{Cursor, Stop, arrived};
use super::machine::{Machine, Task, skip_items};
use super::plan::{Node, Shape};
use super::{WalkError, scan};
use crate::Revision;

const OFFSET_BYTES: u64 = 8;
const NULL_DISCRIMINATOR: u8 = 255;
/// Marks the last of a sparse column's gaps, which no value follows.
const LAST_GAP: u64 = 1 << 62;

/// LowCardinality flags. The low byte is the base 2 logarithm of a key's width.
const KEY_WIDTH: u64 = 0xff;
const HAS_DICTIONARY: u64 = 1 << 9;
const NEW_DICTIONARY: u64 = 1 << 10;

#[derive(Clone, Copy, Debug)]
pub(super) enum BodyTask {
    Start {
        node: u32,
        rows: u64,
    },
    /// The bodies of the nodes `next..end`.
    Siblings {
        next: u32,
        end: u32,
        rows: u64,
    },
    /// Of a String or an Array, after the offsets of all other rows.
    LastOffset {
        node: u32,
    },
    DictionaryFlags {
        node: u32,
        rows: u64,
    },
    DictionarySize {
        node: u32,
    },
    KeyCount {
        rows: u64,
        width: u64,
    },
    Discriminators {
        node: u32,
        missing: u64,
    },
    /// The members `next..` of a Variant, whose row counts are the last in `counts`.
    Members {
        node: u32,
        next: u32,
    },
    SparseGaps {
        node: u32,
        missing_rows: u64,
        values: u64,
    },
    ReplicatedRows {
        rows: u64,
    },
    IndexWidth {
        rows: u64,
    },
    ReplicatedValues {
        node: u32,
    },
}

impl Machine {
    pub(super) fn step_body(&mut self, task: &mut BodyTask, cursor: &mut Cursor<'_>) -> Result<(), Stop> {
        use BodyTask::*;
        match *task {
            Start { node, rows } => self.start_layers(node, rows)?,
            Siblings { next, end, .. } if next == end => {}
            Siblings { next, end, rows } => {
                self.then(
                    [Start { node: next, rows }, Siblings { next: next + 1, end, rows }].map(Task::Body),
                );
            }
            LastOffset { node } => {
                let total = cursor.integer(8)?;
                match self.column.node(node) {
                    Node { shape: Shape::String, .. } => self.then([skip_items(total, 1)?]),
                    array => self.then([Task::Body(Start { node: array.first_child, rows: total })]),
                }
            }
            DictionaryFlags { node, rows } => {
                let flags = cursor.integer(8)?;
                if flags & !(KEY_WIDTH | NEW_DICTIONARY) != HAS_DICTIONARY || flags & KEY_WIDTH > 3 {
                    return Err(WalkError::UnknownSerialization {
                        what: "LowCardinality form",
                        value: flags,
                    }
                    .into());
                }
                self.then(
                    [DictionarySize { node }, KeyCount { rows, width: 1 << (flags & KEY_WIDTH) }]
                        .map(Task::Body),
                );
            }
            DictionarySize { node } => {
                let rows = cursor.integer(8)?;
                self.then([Task::Body(Start { node: self.column.node(node).first_child, rows })]);
            }
            KeyCount { rows, width } => {
                ensure(cursor.integer(8)? == rows, "a LowCardinality column has the wrong number of keys")?;
                self.then([skip_items(rows, width)?]);
            }
            Discriminators { node, ref mut missing } => {
                self.count_members(self.column.node(node), missing, cursor)?;
                self.then([Task::Body(Members { node, next: 0 })]);
            }
            Members { node, next } => {
                let variant = self.column.node(node);
                let first_count = self.counts.len() - variant.child_count as usize;
                if let Some(&rows) = self.counts.get(first_count + next as usize) {
                    let member = Start { node: variant.first_child + next, rows };
                    self.then([member, Members { node, next: next + 1 }].map(Task::Body));
                } else {
                    self.counts.truncate(first_count);
                }
            }
            SparseGaps { node, ref mut missing_rows, ref mut values } => {
                count_sparse_values(missing_rows, values, cursor)?;
                // The gaps are the NULLs, so there is no null map.
                let sparse = self.column.node(node);
                self.start_values(
                    if sparse.shape == Shape::Nullable { sparse.first_child } else { node },
                    *values,
                )?;
            }
            ReplicatedRows { rows } => {
                ensure(cursor.varint()? == rows, "a replicated column has the wrong number of indexes")?;
            }
            IndexWidth { rows } => {
                let width = cursor.byte()?;
                ensure(
                    matches!(width, 1 | 2 | 4 | 8),
                    "a replicated column's indexes have an impossible width",
                )?;
                self.then([skip_items(rows, width.into())?]);
            }
            ReplicatedValues { node } => self.start_sparse_or_values(node, cursor.varint()?)?,
        }
        Ok(())
    }

    fn start_layers(&mut self, node: u32, rows: u64) -> Result<(), Stop> {
        use BodyTask::{IndexWidth, ReplicatedRows, ReplicatedValues};
        let layers = self.column.node(node).layers;
        if layers.detached {
            self.then([Task::Counted { width: 1 }]);
        } else if layers.replicated {
            self.then(
                [ReplicatedRows { rows }, IndexWidth { rows }, ReplicatedValues { node }].map(Task::Body),
            );
        } else {
            self.start_sparse_or_values(node, rows)?;
        }
        Ok(())
    }

    fn start_sparse_or_values(&mut self, index: u32, rows: u64) -> Result<(), Stop> {
        let node = self.column.node(index);
        if !node.layers.sparse {
            return self.start_values(index, rows);
        }
        if node.shape == Shape::Unknown {
            return Err(self.unknown_type());
        }
        // Servers ignore the kind on a type that cannot be sparse, and which those are varies.
        let is_scalar = |node: Node| matches!(node.shape, Shape::Fixed(_) | Shape::String);
        let can_be_sparse = is_scalar(node)
            || (node.shape == Shape::Nullable
                && self.revision >= Revision::SPARSE_NULLABLE
                && is_scalar(self.column.node(node.first_child)));
        if self.distrustful && !(can_be_sparse && rows > 0) {
            return Err(
                WalkError::UnknownSerialization { what: "use of serialization kind", value: 1 }.into()
            );
        }
        self.then([Task::Body(BodyTask::SparseGaps { node: index, missing_rows: rows, values: 0 })]);
        Ok(())
    }

    /// The values inside all layers.
    fn start_values(&mut self, index: u32, rows: u64) -> Result<(), Stop> {
        let node = self.column.node(index);
        let children =
            Task::Body(BodyTask::Siblings { next: node.first_child, end: node.children().end, rows });
        match node.shape {
            // Its elements may have layers, which take bytes even without rows.
            Shape::Tuple if node.child_count > 0 => self.then([children]),
            _ if rows == 0 => {}
            Shape::Tuple => self.then([skip_items(rows, 1)?]),
            Shape::Fixed(width) => self.then([skip_items(rows, width.into())?]),
            Shape::VarintString => self.then([Task::strings(rows)]),
            Shape::String if self.revision < Revision::STRING_OFFSETS => self.then([Task::strings(rows)]),
            Shape::String | Shape::Array => {
                self.then([
                    skip_items(rows - 1, OFFSET_BYTES)?,
                    Task::Body(BodyTask::LastOffset { node: index }),
                ]);
            }
            Shape::Nullable => self.then([skip_items(rows, 1)?, children]),
            Shape::Sequence => self.then([children]),
            Shape::LowCardinality => self.then([Task::Body(BodyTask::DictionaryFlags { node: index, rows })]),
            Shape::Variant | Shape::FlatDynamic => {
                self.counts.resize(self.counts.len() + node.child_count as usize, 0);
                self.then([Task::Body(BodyTask::Discriminators { node: index, missing: rows })]);
            }
            Shape::AggregateStates => return Err(WalkError::AggregateStates.into()),
            // The prefix pass has reshaped Dynamic and JSON, and failed on Unknown.
            Shape::Dynamic | Shape::Json | Shape::Unknown => return Err(self.unknown_type()),
        }
        Ok(())
    }

    fn count_members(
        &mut self,
        variant: Node,
        missing: &mut u64,
        cursor: &mut Cursor<'_>,
    ) -> Result<(), Stop> {
        const NO_SUCH_MEMBER: &str =
            "a discriminator names a member that its Variant or Dynamic does not have";
        let first_count = self.counts.len() - variant.child_count as usize;
        let counts = &mut self.counts[first_count..];
        // A flattened Dynamic numbers NULL after its members, which can take a second byte.
        let null =
            if variant.shape == Shape::Variant { NULL_DISCRIMINATOR.into() } else { variant.child_count };
        if let Ok(null) = u8::try_from(null) {
            ensure(scan::count_discriminators(cursor.take(missing), null, counts), NO_SUCH_MEMBER)?;
            return arrived(*missing);
        }
        while *missing > 0 {
            let member = cursor.integer(2)?;
            match counts.get_mut(member as usize) {
                Some(count) => *count += 1,
                None => ensure(member == u64::from(null), NO_SUCH_MEMBER)?,
            }
            *missing -= 1;
        }
        Ok(())
    }
}

/// Each gap counts default rows, and all but the last are followed by one value.
fn count_sparse_values(
    missing_rows: &mut u64,
    values: &mut u64,
    cursor: &mut Cursor<'_>,
) -> Result<(), Stop> {
    const WRONG_ROWS: &str = "the gaps of a sparse column do not add up to its rows";
    loop {
        let gap = cursor.varint()?;
        if gap & LAST_GAP != 0 {
            return ensure(gap & !LAST_GAP == *missing_rows, WRONG_ROWS);
        }
        ensure(gap < *missing_rows, WRONG_ROWS)?;
        *missing_rows -= gap + 1;
        *values += 1;
    }
}

fn ensure(condition: bool, otherwise: &'static str) -> Result<(), Stop> {
    if condition { Ok(()) } else { Err(WalkError::Corrupt(otherwise).into()) }
}
