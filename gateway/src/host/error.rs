//! Why a gateway could not be built, start or go on.

use std::fmt::Display;
use std::io;

use crate::ConfigError;

/// Why a gateway could not be built, start or go on. The text never holds a secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The config has mistakes, or lacks a part that was not supplied either.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// Something that the config names cannot be used.
    #[error("{key}: {problem}")]
    #[non_exhaustive]
    Unusable {
        /// The config key.
        key: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// The operating system refused something.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: String,
        /// The refusal.
        cause: io::Error,
    },
    /// `run` was called while the gateway was running.
    #[error("the gateway is already running")]
    AlreadyRunning,
    /// An actor kept failing, so the gateway has stopped.
    #[error("{0}")]
    #[non_exhaustive]
    Failed(String),
}

impl Error {
    pub(super) fn doing(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { action: action.into(), cause }
    }

    pub(super) fn about<E: Display>(key: &'static str) -> impl FnOnce(E) -> Self {
        move |problem| Self::Unusable { key, problem: problem.to_string() }
    }
}
