//! Keeping the changes that tenants make: databases created and dropped, and permissions.

mod file;
mod redis;

use async_trait::async_trait;

pub use self::file::open_state_file;
pub use self::redis::RedisStore;
use super::{NetworkSnapshot, NetworkStateError, Permission};

/// One change to network state. Accounts are lowercase addresses that start with `0x`, or have a colon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Adds a database. Its owner is absent while authentication is off.
    Create { database: String, indexer_id: u64, owner: Option<String> },
    /// Removes a database, and every permission on it.
    Drop { database: String },
    /// Sets bits.
    Grant { database: String, accounts: Vec<String>, bits: Permission },
    /// Clears bits.
    Revoke { database: String, accounts: Vec<String>, bits: Permission },
}

impl Change {
    pub fn database(&self) -> &str {
        match self {
            Self::Create { database, .. }
            | Self::Drop { database }
            | Self::Grant { database, .. }
            | Self::Revoke { database, .. } => database,
        }
    }

    /// Whether `state` shows this change.
    pub fn shows_in(&self, state: &NetworkSnapshot) -> bool {
        let held = |account: &String, bits: &Permission| {
            state.granted(account, self.database()).bits() & bits.bits()
        };
        match self {
            Self::Create { database, owner, .. } => {
                state.database(database).is_some()
                    && owner.iter().all(|owner| held(owner, &Permission::OWNER) != 0)
            }
            Self::Drop { database } => state.database(database).is_none(),
            Self::Grant { accounts, bits, .. } => {
                accounts.iter().all(|account| held(account, bits) == bits.bits())
            }
            Self::Revoke { accounts, bits, .. } => accounts.iter().all(|account| held(account, bits) == 0),
        }
    }
}

/// Where changes are kept. They come back through the matching `NetworkStateSource`.
#[async_trait]
pub trait NetworkStateStore: Send + Sync {
    /// Makes the change atomically. False if the database to create exists, or the one to change does not.
    async fn apply(&self, change: &Change) -> Result<bool, NetworkStateError>;

    /// Whether other nodes see its changes.
    fn is_shared(&self) -> bool;
}
