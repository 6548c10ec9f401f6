//! What the gateway asks of a billing service.

use async_trait::async_trait;

use crate::Address;

/// A billing service. The gateway adds the caching, deadlines and retries.
#[async_trait]
pub trait UsageClient: Send + Sync {
    /// Whether `signer` may run a query at the cost of `payer`. After an error the query is allowed.
    async fn check(&self, payer: &str, signer: Address) -> Result<Verdict, UsageError>;

    /// Bills `payer` for one query of `signer`. After an error or a timeout it is called again.
    async fn report(&self, payer: &str, signer: Address) -> Result<(), UsageError>;
}

/// The answer to a balance check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The query may run.
    Allowed,
    /// The payer cannot pay.
    InsufficientBalance,
    /// The signer may not bill this payer.
    UnauthorizedSigner,
    /// The query is refused for another reason.
    Rejected,
}

/// The billing service gave no answer, or its address is unusable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("usage service: {message}")]
#[non_exhaustive]
pub struct UsageError {
    /// The cause. It is logged.
    pub message: String,
}

impl UsageError {
    /// An error with `message` as its cause.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into() }
    }
}
