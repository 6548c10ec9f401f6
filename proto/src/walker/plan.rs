//! A column type reduced to what decides its length, and a per-thread cache of those.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use super::{WalkError, limits, type_name};

/// Bytes of names and nodes that one thread's cache may hold. A full cache starts afresh.
const CACHE_BYTES: usize = 1 << 20;
const CACHE_ENTRY_OVERHEAD: usize = 128;

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Fixed(u32),
    /// Its layout depends on the revision.
    String,
    /// A string with a varint length at every revision.
    VarintString,
    Nullable,
    Array,
    Tuple,
    /// Its children one after another. Unlike a Tuple's, they have no serialization kinds.
    Sequence,
    /// The child is the type of the dictionary.
    LowCardinality,
    Variant,
    /// Becomes a Variant or a FlatDynamic when its prefix is read.
    Dynamic,
    FlatDynamic,
    /// The children are the typed paths and then the shared data. Its prefix gives it another shape.
    Json,
    AggregateStates,
    Unknown,
}

/// How one block wraps a column, or an element of a Tuple. The later fields are the outer layers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Layers {
    pub sparse: bool,
    pub replicated: bool,
    pub detached: bool,
}

/// A type in a flat list, in which the children of one node are adjacent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Node {
    pub shape: Shape,
    pub layers: Layers,
    pub first_child: u32,
    pub child_count: u32,
}

impl Node {
    pub const fn leaf(shape: Shape) -> Self {
        let layers = Layers { sparse: false, replicated: false, detached: false };
        Self { shape, layers, first_child: 0, child_count: 0 }
    }

    pub fn children(self) -> Range<u32> {
        self.first_child..self.first_child + self.child_count
    }
}

pub(super) struct Plan {
    /// The root comes last.
    pub nodes: Vec<Node>,
    /// What to report on reaching an Unknown node.
    pub unknown: Option<String>,
    /// See [`super::member_order`].
    pub ambiguous: bool,
}

#[derive(Default)]
struct Cache {
    plans: HashMap<Box<[u8]>, Plan>,
    bytes: usize,
}

/// The types of the column being walked. Prefixes and kinds change it, so each column gets a copy.
#[derive(Default)]
pub(super) struct Column {
    pub nodes: Vec<Node>,
    pub unknown: String,
    pub ambiguous: bool,
}

impl Column {
    pub fn clear(&mut self) {
        self.nodes.clear();
        self.unknown.clear();
        self.ambiguous = false;
    }

    pub fn node(&self, index: u32) -> Node {
        self.nodes[index as usize]
    }

    /// Makes room for `count` adjacent nodes, and returns the index of the first.
    pub fn append(&mut self, count: u64, node: Node) -> Result<u32, WalkError> {
        let first = self.nodes.len();
        let total = limits::TYPE_NODES.check(count.saturating_add(first as u64))?;
        self.nodes.resize(total as usize, node);
        Ok(first as u32)
    }

    /// Adds the type called `name`, and returns the index of its root.
    pub fn add_type(&mut self, name: &[u8]) -> Result<u32, WalkError> {
        if let Some(shape) = type_name::plain_shape(name) {
            return self.append(1, Node::leaf(shape));
        }
        CACHE.with_borrow_mut(|cache| {
            if let Some(plan) = cache.plans.get(name) {
                return self.add_plan(plan);
            }
            let plan = type_name::parse(name)?;
            let root = self.add_plan(&plan);
            cache.insert(name, plan);
            root
        })
    }

    fn add_plan(&mut self, plan: &Plan) -> Result<u32, WalkError> {
        let base = self.nodes.len() as u32;
        limits::TYPE_NODES.check((self.nodes.len() + plan.nodes.len()) as u64)?;
        self.nodes
            .extend(plan.nodes.iter().map(|&node| Node { first_child: base + node.first_child, ..node }));
        if let Some(unknown) = &plan.unknown {
            self.unknown.clone_from(unknown);
        }
        self.ambiguous |= plan.ambiguous;
        Ok(self.nodes.len() as u32 - 1)
    }
}

impl Cache {
    fn insert(&mut self, name: &[u8], plan: Plan) {
        let bytes = CACHE_ENTRY_OVERHEAD + name.len() + plan.nodes.capacity() * size_of::<Node>();
        if bytes > CACHE_BYTES / 4 {
            return;
        }
        if self.bytes + bytes > CACHE_BYTES {
            self.plans.clear();
            self.bytes = 0;
        }
        self.bytes += bytes;
        self.plans.insert(name.into(), plan);
    }
}
