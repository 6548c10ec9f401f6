//! The first pass over a column. Prefixes hold versions, and say what is in a Dynamic or JSON.

use super::block::{expect_text, type_name_length};
use super::cursor::{Cursor, Stop, arrived};
use super::machine::{Machine, Task};
use super::plan::{Node, Shape};
use super::{WalkError, limits, member_order};

/// The member that holds the values of all types beyond a Dynamic's limit.
const SHARED_VARIANT: &[u8] = b"SharedVariant";

#[derive(Clone, Copy, Debug)]
pub(super) enum PrefixTask {
    Start {
        node: u32,
    },
    /// The prefixes of the nodes `next..end`.
    Siblings {
        next: u32,
        end: u32,
    },
    MemberCount {
        node: u32,
        flat: bool,
    },
    MemberNames {
        node: u32,
        flat: bool,
        missing: u64,
    },
    MemberName {
        missing: u64,
    },
    PathCount {
        node: u32,
        flat: bool,
    },
    /// Comes after the names of the paths, so that only paths which arrived take memory.
    Paths {
        node: u32,
        flat: bool,
        count: u64,
    },
}

impl Machine {
    pub(super) fn step_prefix(&mut self, task: &mut PrefixTask, cursor: &mut Cursor<'_>) -> Result<(), Stop> {
        use PrefixTask::*;
        match *task {
            Start { node } => self.start_prefix(node, cursor)?,
            Siblings { next, end } if next == end => {}
            Siblings { next, end } => {
                self.then([Start { node: next }, Siblings { next: next + 1, end }].map(Task::Prefix))
            }
            MemberCount { node, flat } => {
                let limit = if flat { limits::FLAT_MEMBERS } else { limits::VARIANT_MEMBERS };
                let missing = cursor.varint()?;
                limit.check(missing.saturating_add((!flat).into()))?;
                self.text.clear();
                self.members.clear();
                self.then([Task::Prefix(MemberNames { node, flat, missing })]);
            }
            MemberNames { node, flat, missing: 0 } => self.resolve_dynamic(node, flat)?,
            MemberNames { node, flat, missing } => {
                let length = type_name_length(cursor)?;
                let end = limits::TYPE_NAME_BYTES.check(self.text.len() as u64 + length)?;
                self.members.push(self.text.len()..end as usize);
                let others = MemberNames { node, flat, missing: missing - 1 };
                self.then([MemberName { missing: length }, others].map(Task::Prefix));
            }
            MemberName { ref mut missing } => {
                self.text.extend_from_slice(cursor.take(missing));
                let start = self.members.last().map_or(0, |name| name.start);
                expect_text(&self.text[start..], *missing)?;
                arrived(*missing)?;
            }
            PathCount { node, flat } => {
                let count = limits::TYPE_NODES.check(cursor.varint()?)?;
                self.then([Task::strings(count), Task::Prefix(Paths { node, flat, count })]);
            }
            Paths { node, flat, count } => self.resolve_json(node, flat, count)?,
        }
        Ok(())
    }

    fn start_prefix(&mut self, index: u32, cursor: &mut Cursor<'_>) -> Result<(), Stop> {
        use PrefixTask::{MemberCount, PathCount};
        let node = self.column.node(index);
        if node.layers.detached {
            return Ok(());
        }
        let unknown = |what, value| Err(WalkError::UnknownSerialization { what, value }.into());
        match node.shape {
            Shape::Fixed(_) | Shape::String | Shape::VarintString | Shape::AggregateStates => {}
            Shape::Nullable | Shape::Array | Shape::Tuple | Shape::Sequence | Shape::FlatDynamic => {
                self.prefix_children(node);
            }
            Shape::LowCardinality => match cursor.integer(8)? {
                1 => {}
                other => return unknown("LowCardinality version", other),
            },
            Shape::Variant if self.distrustful && self.column.ambiguous => {
                return Err(WalkError::AmbiguousMembers.into());
            }
            Shape::Variant => match cursor.integer(8)? {
                0 => self.prefix_children(node),
                other => return unknown("Variant discriminator mode", other),
            },
            Shape::Dynamic => match cursor.integer(8)? {
                1 => self.then([Task::Varints(1), Task::Prefix(MemberCount { node: index, flat: false })]),
                version @ (2 | 3) => {
                    self.then([Task::Prefix(MemberCount { node: index, flat: version == 3 })])
                }
                other => return unknown("Dynamic version", other),
            },
            Shape::Json => match cursor.integer(8)? {
                0 => self.then([Task::Varints(1), Task::Prefix(PathCount { node: index, flat: false })]),
                1 => self.column.nodes[index as usize].shape = Shape::VarintString,
                version @ (2 | 3) => self.then([Task::Prefix(PathCount { node: index, flat: version == 3 })]),
                other => return unknown("JSON version", other),
            },
            // It could have a prefix, so even a column without such values cannot be walked.
            Shape::Unknown => return Err(self.unknown_type()),
        }
        Ok(())
    }

    fn prefix_children(&mut self, node: Node) {
        let children = node.children();
        self.then([Task::Prefix(PrefixTask::Siblings { next: children.start, end: children.end })]);
    }

    /// Gives a Dynamic the members that its prefix named.
    fn resolve_dynamic(&mut self, index: u32, flat: bool) -> Result<(), WalkError> {
        if !flat {
            self.members.push(self.text.len()..self.text.len() + SHARED_VARIANT.len());
            self.text.extend_from_slice(SHARED_VARIANT);
            self.members.sort_unstable_by_key(|name| &self.text[name.clone()]);
        }
        let names = self.members.iter().map(|name| &self.text[name.clone()]);
        let first_child = self.column.append(names.len() as u64, Node::leaf(Shape::String))?;
        for (slot, name) in (first_child as usize..).zip(names.clone()) {
            if flat || name != SHARED_VARIANT {
                let root = self.column.add_type(name)?;
                self.column.nodes[slot] = self.column.node(root);
            }
        }
        self.column.ambiguous |= self.distrustful && !flat && !member_order::is_certain(names);
        let shape = if flat { Shape::FlatDynamic } else { Shape::Variant };
        self.reshape(index, shape, first_child, self.members.len() as u32);
        Ok(())
    }

    /// Makes a JSON the sequence of its typed paths, its dynamic paths and its shared data.
    fn resolve_json(&mut self, index: u32, flat: bool, dynamic_paths: u64) -> Result<(), WalkError> {
        let declared = self.column.node(index).children();
        let shared_data = declared.end - 1;
        let count = u64::from(shared_data - declared.start) + dynamic_paths + u64::from(!flat);
        let first_child = self.column.append(count, Node::leaf(Shape::Dynamic))?;
        self.column.nodes.copy_within(declared.start as usize..shared_data as usize, first_child as usize);
        if !flat {
            let last = self.column.nodes.len() - 1;
            self.column.nodes[last] = self.column.node(shared_data);
        }
        self.reshape(index, Shape::Sequence, first_child, count as u32);
        Ok(())
    }

    /// The rest of the node's prefix is that of its new shape.
    fn reshape(&mut self, index: u32, shape: Shape, first_child: u32, child_count: u32) {
        let node = &mut self.column.nodes[index as usize];
        *node = Node { shape, first_child, child_count, ..*node };
        self.then([Task::Prefix(PrefixTask::Start { node: index })]);
    }
}
