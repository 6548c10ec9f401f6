//! What is wrong with the rules of a config.

use std::fmt;

/// A mistake, and the path of the key that has it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{path}: {problem}")]
pub struct Mistake {
    pub path: String,
    pub problem: String,
}

/// Collects them, so that one run finds them all.
#[derive(Default)]
pub(crate) struct Mistakes(Vec<Mistake>);

impl Mistakes {
    pub fn add(&mut self, path: impl fmt::Display, problem: impl fmt::Display) {
        self.0.push(Mistake { path: path.to_string(), problem: problem.to_string() });
    }

    /// The value, or `None` once its problem is noted.
    pub fn unless<T>(&mut self, path: impl fmt::Display, outcome: Result<T, impl fmt::Display>) -> Option<T> {
        outcome.map_err(|problem| self.add(path, problem)).ok()
    }

    pub fn or<T>(self, value: T) -> Result<T, Vec<Mistake>> {
        if self.0.is_empty() { Ok(value) } else { Err(self.0) }
    }
}
