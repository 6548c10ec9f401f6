//! The walker's core: a stack of what is still to be read, fed with uncompressed bytes.
//!
//! A step either finishes, and may then push further tasks, or starves. One that starves has
//! recorded its progress in its own task and pushed nothing, so it can simply run again.

use std::ops::Range;

use super::block::BlockTask;
use super::body::BodyTask;
use super::cursor::{Cursor, PartialInteger, Stop};
use super::plan::Column;
use super::prefix::PrefixTask;
use super::{BlockSummary, WalkError, limits, scan};
use crate::Revision;

#[derive(Clone, Copy, Debug)]
pub(super) enum Task {
    Skip(u64),
    Varints(u64),
    /// Strings with varint lengths, after `skip` more bytes of the current one.
    Strings {
        count: u64,
        skip: u64,
    },
    /// A varint, and that many items of `width` bytes.
    Counted {
        width: u64,
    },
    Exception,
    /// The flag that says whether another exception is chained to this one.
    ExceptionCause,
    TableCount,
    Tables(u64),
    TableReplication,
    Block(BlockTask),
    Prefix(PrefixTask),
    Body(BodyTask),
}

impl Task {
    pub const fn strings(count: u64) -> Self {
        Self::Strings { count, skip: 0 }
    }
}

pub(super) struct Machine {
    pub revision: Revision,
    /// Set for a client, whose bytes must not be read in any way that the server might not share.
    pub distrustful: bool,
    tasks: Vec<Task>,
    partial: PartialInteger,
    pub block: Option<BlockSummary>,
    pub column: Column,
    /// A type name that arrives in pieces, or the names of a Dynamic's members.
    pub text: Vec<u8>,
    /// Where each of those members' names is in `text`.
    pub members: Vec<Range<usize>>,
    /// Rows for each member of the Variants that are being walked, the innermost last.
    pub counts: Vec<u64>,
}

impl Machine {
    pub fn new() -> Self {
        Self {
            revision: Revision::LATEST,
            distrustful: true,
            tasks: Vec::new(),
            partial: PartialInteger::default(),
            block: None,
            column: Column::default(),
            text: Vec::new(),
            members: Vec::new(),
            counts: Vec::new(),
        }
    }

    pub fn reset(&mut self, revision: Revision, distrustful: bool) {
        self.revision = revision;
        self.distrustful = distrustful;
        self.tasks.clear();
        self.partial = PartialInteger::default();
        self.block = None;
        self.counts.clear();
    }

    pub fn heap_bytes(&self) -> usize {
        fn bytes<T>(list: &Vec<T>) -> usize {
            list.capacity() * size_of::<T>()
        }
        bytes(&self.tasks)
            + bytes(&self.column.nodes)
            + bytes(&self.text)
            + bytes(&self.members)
            + bytes(&self.counts)
    }

    /// Schedules `tasks`, in order, ahead of all others.
    #[inline]
    pub fn then<const N: usize>(&mut self, tasks: [Task; N]) {
        self.tasks.extend(tasks.into_iter().rev());
    }

    pub fn is_done(&self) -> bool {
        self.tasks.is_empty()
    }

    /// How many of the next bytes would be passed without a look.
    pub fn blind_bytes(&self) -> u64 {
        match self.tasks.last() {
            Some(Task::Skip(bytes) | Task::Strings { skip: bytes, .. }) => *bytes,
            _ => 0,
        }
    }

    /// Stands in for feeding `count` bytes, which must not be more than [`Self::blind_bytes`].
    pub fn pass_blind(&mut self, count: u64) -> Result<(), WalkError> {
        if let Some(Task::Skip(bytes) | Task::Strings { skip: bytes, .. }) = self.tasks.last_mut() {
            *bytes -= count;
        }
        self.feed(&mut &[][..])
    }

    /// Takes bytes off `input` until it is empty or no task is left.
    pub fn feed(&mut self, input: &mut &[u8]) -> Result<(), WalkError> {
        let mut cursor = Cursor { rest: input, partial: self.partial };
        while let Some(mut task) = self.tasks.pop() {
            match self.step(&mut task, &mut cursor) {
                Ok(()) => {}
                Err(Stop::Starved) => {
                    self.tasks.push(task);
                    break;
                }
                Err(Stop::Failed(error)) => return Err(error),
            }
        }
        self.partial = cursor.partial;
        *input = cursor.rest;
        Ok(())
    }

    #[inline]
    fn step(&mut self, task: &mut Task, cursor: &mut Cursor<'_>) -> Result<(), Stop> {
        match task {
            Task::Skip(missing) => cursor.skip(missing)?,
            Task::Varints(count) => {
                while *count > 0 {
                    cursor.varint()?;
                    *count -= 1;
                }
            }
            Task::Strings { count, skip } => skip_strings(count, skip, cursor)?,
            Task::Counted { width } => self.then([skip_items(cursor.varint()?, *width)?]),
            Task::Exception => self.then([Task::Skip(4), Task::strings(3), Task::ExceptionCause]),
            Task::ExceptionCause => {
                if cursor.byte()? != 0 {
                    self.then([Task::Exception]);
                }
            }
            Task::TableCount => self.then([Task::Tables(cursor.varint()?)]),
            Task::Tables(0) => {}
            Task::Tables(count) => {
                self.then([Task::strings(2), Task::TableReplication, Task::Tables(*count - 1)])
            }
            Task::TableReplication => {
                if cursor.byte()? != 0 {
                    self.then([Task::Varints(1 + u64::from(self.revision >= Revision::TABLE_READ_ONLY))]);
                }
            }
            Task::Block(task) => self.step_block(task, cursor)?,
            Task::Prefix(task) => self.step_prefix(task, cursor)?,
            Task::Body(task) => self.step_body(task, cursor)?,
        }
        Ok(())
    }

    pub fn unknown_type(&self) -> Stop {
        WalkError::UnknownType(self.column.unknown.clone()).into()
    }
}

pub(super) fn skip_items(count: u64, width: u64) -> Result<Task, WalkError> {
    limits::RUN_BYTES.check(count.saturating_mul(width)).map(Task::Skip)
}

fn skip_strings(count: &mut u64, skip: &mut u64, cursor: &mut Cursor<'_>) -> Result<(), Stop> {
    loop {
        cursor.skip(skip)?;
        if !cursor.inside_integer() {
            *skip = scan::skip_short_strings(cursor.rest, count) as u64;
            cursor.skip(skip)?;
        }
        if *count == 0 {
            return Ok(());
        }
        *skip = limits::RUN_BYTES.check(cursor.varint()?)?;
        *count -= 1;
    }
}
