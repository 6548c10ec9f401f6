//! The answer to a query that policy does not admit.

/// Why one query is refused. The client gets the message in exception 403, and its connection stays open.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Refusal {
    /// The reason, for the client to read.
    pub message: String,
}

impl Refusal {
    /// A refusal that gives `message` as its reason.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into() }
    }
}
