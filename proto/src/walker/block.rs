//! A block's header, and what precedes each column's data: name, type and serialization kinds.

use super::body::BodyTask;
use super::cursor::{Cursor, Stop, arrived};
use super::machine::{Machine, Task};
use super::plan::{Layers, Shape};
use super::prefix::PrefixTask;
use super::{BlockSummary, WalkError, limits};
use crate::Revision;

/// FNV-1a, whose result does not depend on how the input is split.
const HASH_START: u64 = 0xcbf2_9ce4_8422_2325;
const HASH_PRIME: u64 = 0x0100_0000_01b3;

const SHORTEST_TYPE_NAME: u64 = 3;
/// Binary type tags are below this. Only names as short can be a tag mistaken for a length.
const BINARY_TAG_END: u64 = 0x80;

#[derive(Clone, Copy, Debug)]
pub(super) enum BlockTask {
    /// Of a table or a column.
    NameLength,
    Name {
        missing: u64,
    },
    InfoField,
    ColumnCount,
    RowCount {
        columns: u64,
    },
    Columns(u64),
    TypeLength,
    TypeName {
        missing: u64,
    },
    CustomFlag {
        root: u32,
    },
    /// The kinds of the nodes `next..end`.
    Kinds {
        next: u32,
        end: u32,
    },
    StackLength {
        node: u32,
    },
    StackedKinds {
        node: u32,
        missing: u64,
        layers: Layers,
    },
}

impl Machine {
    pub(super) fn step_block(&mut self, task: &mut BlockTask, cursor: &mut Cursor<'_>) -> Result<(), Stop> {
        use BlockTask::*;
        match task {
            NameLength => {
                let missing = limits::NAME_BYTES.check(cursor.varint()?)?;
                self.hash(&missing.to_le_bytes()[..4]);
                self.then([Task::Block(Name { missing })]);
            }
            Name { missing } => {
                self.hash(cursor.take(missing));
                arrived(*missing)?;
            }
            InfoField => match cursor.varint()? {
                0 => self.then([Task::Block(ColumnCount)]),
                1 => self.then([Task::Skip(1), Task::Block(InfoField)]),
                2 => self.then([Task::Skip(4), Task::Block(InfoField)]),
                3 => self.then([Task::Counted { width: 4 }, Task::Block(InfoField)]),
                _ => return Err(WalkError::Corrupt("a block's header has an unknown field").into()),
            },
            ColumnCount => {
                let columns = limits::COLUMNS.check(cursor.varint()?)?;
                self.then([Task::Block(RowCount { columns })]);
            }
            RowCount { columns } => {
                let rows = cursor.varint()?;
                let schema = if rows == 0 { HASH_START } else { 0 };
                self.block = Some(BlockSummary { columns: *columns, rows, schema });
                self.then([Task::Block(Columns(*columns))]);
            }
            Columns(0) => {}
            Columns(count) => self.then([NameLength, TypeLength, Columns(*count - 1)].map(Task::Block)),
            TypeLength => {
                let missing = type_name_length(cursor)?;
                self.hash(&missing.to_le_bytes()[..4]);
                self.text.clear();
                self.then([Task::Block(TypeName { missing })]);
            }
            TypeName { missing } => self.read_type(missing, cursor)?,
            CustomFlag { root } => {
                let custom = cursor.byte()? != 0;
                self.schedule_data(*root);
                if custom {
                    self.then([Task::Block(Kinds { next: *root, end: *root + 1 })]);
                }
            }
            Kinds { next, end } if next == end => {}
            Kinds { next, end } => {
                let kind = cursor.byte()?;
                self.then([Task::Block(Kinds { next: *next + 1, end: *end })]);
                self.read_kind(*next, kind)?;
            }
            StackLength { node } => {
                let missing = limits::STACKED_KINDS.check(cursor.varint()?)?;
                self.then([Task::Block(StackedKinds { node: *node, missing, layers: Layers::default() })]);
            }
            StackedKinds { node, missing, layers } => {
                while *missing > 0 {
                    *layers = add_layer(*layers, cursor.byte()?)?;
                    *missing -= 1;
                }
                self.set_layers(*node, *layers)?;
            }
        }
        Ok(())
    }

    fn hash(&mut self, bytes: &[u8]) {
        if let Some(BlockSummary { rows: 0, schema, .. }) = &mut self.block {
            *schema =
                bytes.iter().fold(*schema, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(HASH_PRIME));
        }
    }

    fn read_type(&mut self, missing: &mut u64, cursor: &mut Cursor<'_>) -> Result<(), Stop> {
        let mut name = cursor.take(missing);
        self.hash(name);
        if *missing > 0 || !self.text.is_empty() {
            self.text.extend_from_slice(name);
            name = &self.text;
        }
        expect_text(name, *missing)?;
        arrived(*missing)?;
        self.column.clear();
        let root = self.column.add_type(name)?;
        if self.revision >= Revision::CUSTOM_SERIALIZATION {
            self.then([Task::Block(BlockTask::CustomFlag { root })]);
        } else {
            self.schedule_data(root);
        }
        Ok(())
    }

    fn schedule_data(&mut self, node: u32) {
        if let Some(BlockSummary { rows: rows @ 1.., .. }) = self.block {
            self.then([Task::Prefix(PrefixTask::Start { node }), Task::Body(BodyTask::Start { node, rows })]);
        }
    }

    fn read_kind(&mut self, node: u32, kind: u8) -> Result<(), Stop> {
        let plain = Layers::default();
        let layers = match kind {
            0 => plain,
            1 => Layers { sparse: true, ..plain },
            2 => Layers { detached: true, ..plain },
            3 => Layers { sparse: true, detached: true, ..plain },
            4 => Layers { replicated: true, ..plain },
            5 => {
                self.then([Task::Block(BlockTask::StackLength { node })]);
                return Ok(());
            }
            _ => return Err(unknown_kind(kind).into()),
        };
        self.set_layers(node, layers)
    }

    fn set_layers(&mut self, index: u32, layers: Layers) -> Result<(), Stop> {
        let node = &mut self.column.nodes[index as usize];
        node.layers = layers;
        let (shape, elements) = (node.shape, node.children());
        match shape {
            Shape::Tuple => {
                self.then([Task::Block(BlockTask::Kinds { next: elements.start, end: elements.end })])
            }
            // The server may know it as a Tuple, and then expects more kinds.
            Shape::Unknown if self.distrustful => return Err(self.unknown_type()),
            _ => {}
        }
        Ok(())
    }
}

/// In a stack the kinds have other numbers, and go from the innermost layer outwards.
fn add_layer(layers: Layers, kind: u8) -> Result<Layers, WalkError> {
    let plain = layers == Layers::default();
    match kind {
        0 if plain => Ok(layers),
        1 if plain => Ok(Layers { sparse: true, ..layers }),
        2 if !layers.detached => Ok(Layers { detached: true, ..layers }),
        3 if !layers.detached && !layers.replicated => Ok(Layers { replicated: true, ..layers }),
        _ => Err(unknown_kind(kind)),
    }
}

fn unknown_kind(kind: u8) -> WalkError {
    WalkError::UnknownSerialization { what: "serialization kind", value: kind.into() }
}

pub(super) fn type_name_length(cursor: &mut Cursor<'_>) -> Result<u64, Stop> {
    match limits::TYPE_NAME_BYTES.check(cursor.varint()?)? {
        ..SHORTEST_TYPE_NAME => Err(WalkError::BinaryTypeNames.into()),
        length => Ok(length),
    }
}

/// Nothing marks a binary type, and its tag reads as the length of a name that may never arrive.
/// So the start of a name is checked as it comes, with `missing` bytes still to follow.
pub(super) fn expect_text(start: &[u8], missing: u64) -> Result<(), WalkError> {
    if start.len() as u64 + missing >= BINARY_TAG_END {
        return Ok(());
    }
    let mut family = start.iter().take_while(|&&byte| byte != b'(');
    let is_text = start.first().is_none_or(u8::is_ascii_alphabetic)
        && family.all(|&byte| byte.is_ascii_graphic() || byte == b' ');
    if is_text { Ok(()) } else { Err(WalkError::BinaryTypeNames) }
}
