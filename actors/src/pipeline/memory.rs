//! What the pipeline remembers of a session from one query to the next.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use housegate_policy::Tags;
use housegate_sql::{Lexer, Statement, assignments};
use parking_lot::{Mutex, MutexGuard};

use super::Caller;
use crate::error::GateError;

/// More than ClickHouse has settings, and longer than any of their names.
const MAX_ASSIGNED: usize = 4096;
const MAX_NAME_BYTES: usize = 128;

#[derive(Default)]
pub(crate) struct Memory {
    has_tags: AtomicBool,
    tags: Mutex<Tags>,
    /// The settings that it has named in a SET, in sorted order. They follow it to every cluster group.
    assigned: Mutex<Vec<String>>,
}

impl Caller {
    pub fn has_session_tags(&self) -> bool {
        self.memory.as_ref().is_some_and(|memory| memory.has_tags.load(Relaxed))
    }

    pub(super) fn session_tags(&self) -> Tags {
        let memory = self.memory.as_ref().filter(|_| self.has_session_tags());
        memory.map(|memory| memory.tags.lock().clone()).unwrap_or_default()
    }
}

pub(super) fn begins_with_set(sql: &[u8]) -> bool {
    Lexer::new(sql).find(|token| token.is_significant()).is_some_and(|word| word.is("SET"))
}

impl Memory {
    pub(super) fn set_tags(&self, tags: Tags) {
        self.has_tags.store(!tags.is_empty(), Relaxed);
        *self.tags.lock() = tags;
    }

    pub fn assigned(&self) -> MutexGuard<'_, Vec<String>> {
        self.assigned.lock()
    }

    /// Takes up a SET that is about to run.
    pub(super) fn note(&self, statement: &Statement, sql: &[u8]) -> Result<(), GateError> {
        if !matches!(statement, Statement::Set { .. } | Statement::Stateful { .. }) || !begins_with_set(sql) {
            return Ok(());
        }
        let mut assigned = self.assigned.lock();
        for assignment in assignments(sql).unwrap_or_default() {
            let name = String::from_utf8_lossy(&assignment.name).into_owned();
            match assigned.binary_search(&name) {
                Err(_) if name.starts_with("param_") || name.len() > MAX_NAME_BYTES => {}
                Err(_) if assigned.len() == MAX_ASSIGNED => {
                    let (what, key) = ("settings in one session", "open a new connection");
                    return Err(GateError::TooMany { what, key, limit: MAX_ASSIGNED });
                }
                Err(place) => assigned.insert(place, name),
                Ok(_) => {}
            }
        }
        Ok(())
    }
}
