//! What an administrator does to a pool: pause it, or take a replica out of it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::watch;
use tokio::time::timeout;

use super::{Member, Pool};
use crate::error::GateError;
use crate::settings::PoolSettings;

/// Holds back logins and queries while a pool is paused.
#[derive(Default)]
pub(crate) struct Pause {
    is_on: watch::Sender<bool>,
    held: AtomicUsize,
}

/// Counts a request as held until dropped.
struct Held<'a>(&'a AtomicUsize);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Pause {
    pub fn is_on(&self) -> bool {
        *self.is_on.borrow()
    }

    /// How many logins and queries wait for the pause to end.
    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Returns once the pool is not paused.
    pub async fn pass(&self, limits: &PoolSettings) -> Result<(), GateError> {
        if self.is_on() { Box::pin(self.wait(limits)).await } else { Ok(()) }
    }

    async fn wait(&self, limits: &PoolSettings) -> Result<(), GateError> {
        let (ahead, _held) = (self.held.fetch_add(1, Relaxed), Held(&self.held));
        if ahead >= limits.max_waiting {
            let (what, key) = ("queries that wait for a paused pool", "pool.max_waiting");
            return Err(GateError::TooMany { what, key, limit: limits.max_waiting });
        }
        let mut is_on = self.is_on.subscribe();
        let resumed = timeout(limits.wait_timeout, is_on.wait_for(|is_on| !is_on)).await.is_ok();
        if resumed { Ok(()) } else { Err(GateError::Paused { waited: limits.wait_timeout }) }
    }
}

/// Why a pool or a replica was left as it is.
#[derive(Debug, thiserror::Error)]
pub enum PoolRefusal {
    #[error("there is no such pool")]
    NoSuchPool,
    #[error("there is no such replica")]
    NoSuchReplica,
    #[error("it is the pool's last enabled replica; pause the pool instead")]
    LastReplica,
}

impl Pool {
    pub fn set_paused(&self, paused: bool) {
        // What was learned of a server during its restart says nothing about it now.
        if !paused && self.pause.is_on() {
            self.members().iter().for_each(|member| member.replica.start_afresh());
        }
        self.pause.is_on.send_replace(paused);
    }

    pub fn has_enabled_replica_besides(&self, address: &str) -> bool {
        self.members().iter().any(|member| *member.replica.name != *address && member.replica.is_enabled())
    }

    /// A disabled replica finishes its queries and keeps its pinned sessions, and gets nothing new.
    pub fn set_enabled(&self, address: &str, enabled: bool) {
        for Member { replica, .. } in self.members().iter().filter(|member| *member.replica.name == *address)
        {
            replica.enabled.store(enabled, Relaxed);
            if !enabled {
                replica.ledger.close_idle(|_| true);
                replica.ledger.dismiss_waiters();
            }
        }
    }
}
