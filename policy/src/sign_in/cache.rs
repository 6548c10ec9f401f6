//! Logins that were accepted a moment ago, and those that are being checked now.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::SignInError;
use crate::Principal;

const MAX_ENTRIES: usize = 10_000;

type Key = [u8; 32];
type Outcome = Result<Arc<Principal>, SignInError>;
/// Empty while its check runs. If whoever runs that gives up, one who waits for it takes over.
type Entry = OnceCell<(Outcome, Instant)>;

pub(super) struct Cache {
    lifetime: Duration,
    salt: [u8; 16],
    entries: Mutex<HashMap<Key, Arc<Entry>>>,
}

impl Cache {
    pub fn new(lifetime: Duration) -> Self {
        Self { lifetime, salt: rand::random(), entries: Mutex::default() }
    }

    /// Stands for a login, so that no password is kept.
    pub fn key(&self, user: &str, secret: &[u8]) -> Key {
        let named =
            Sha256::new_with_prefix(self.salt).chain_update(user.len().to_le_bytes()).chain_update(user);
        named.chain_update(secret).finalize().into()
    }

    pub fn get(&self, key: &Key) -> Option<Arc<Principal>> {
        self.accepted(self.entries.lock().get(key)?).cloned()
    }

    /// Runs `check`, unless the same login is cached or is being checked already.
    pub async fn get_or_check(&self, key: Key, check: impl Future<Output = Outcome>) -> Outcome {
        let entry = self.entry(key);
        entry.get_or_init(|| async { (check.await, Instant::now()) }).await.0.clone()
    }

    fn entry(&self, key: Key) -> Arc<Entry> {
        let is_useful = |entry: &Arc<Entry>| {
            self.accepted(entry).is_some() || !entry.initialized() && Arc::strong_count(entry) > 1
        };
        let mut entries = self.entries.lock();
        if let Some(entry) = entries.get(&key).filter(|entry| is_useful(entry)) {
            return Arc::clone(entry);
        }
        if entries.len() >= MAX_ENTRIES {
            // Making much room at once keeps sweeps rare.
            let mut room = MAX_ENTRIES * 3 / 4;
            entries.retain(|_, entry| {
                let is_kept = room > 0 && is_useful(entry);
                room -= usize::from(is_kept);
                is_kept
            });
        }
        Arc::clone(entries.entry(key).insert_entry(Arc::default()).get())
    }

    fn accepted<'a>(&self, entry: &'a Entry) -> Option<&'a Arc<Principal>> {
        let (Ok(principal), checked) = entry.get()? else { return None };
        (checked.elapsed() < self.lifetime && !principal.has_expired(SystemTime::now())).then_some(principal)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use tokio::time::{advance, sleep};

    use super::*;

    const LIFETIME: Duration = Duration::from_secs(30);

    async fn slow(calls: &Cell<u32>, outcome: Outcome) -> Outcome {
        calls.set(calls.get() + 1);
        sleep(Duration::from_secs(1)).await;
        outcome
    }

    #[tokio::test(start_paused = true)]
    async fn concurrent_misses_share_one_check_whose_success_lasts_a_while() {
        let (cache, calls) = (Cache::new(LIFETIME), Cell::new(0));
        let key = cache.key("alice", b"pw");
        let all = join_all((0..20).map(|_| cache.get_or_check(key, slow(&calls, Ok(Arc::default()))))).await;
        assert!(all.iter().all(Result::is_ok) && calls.get() == 1);
        assert!(cache.get(&key).is_some() && cache.get(&cache.key("alicep", b"w")).is_none());
        advance(LIFETIME).await;
        assert!(cache.get(&key).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn neither_a_failure_nor_an_abandoned_check_is_remembered() {
        let (cache, calls) = (Cache::new(LIFETIME), Cell::new(0));
        let key = cache.key("alice", b"pw");
        assert!(cache.get_or_check(key, slow(&calls, Err(SignInError::wrong_password()))).await.is_err());
        assert!(cache.get_or_check(key, slow(&calls, Ok(Arc::default()))).now_or_never().is_none());
        assert!(cache.get_or_check(key, slow(&calls, Ok(Arc::default()))).await.is_ok());
        assert_eq!(calls.get(), 3);
    }

    #[tokio::test]
    async fn it_stays_within_its_size() {
        let cache = Cache::new(LIFETIME);
        for number in 0..=MAX_ENTRIES {
            let key = cache.key("", &number.to_le_bytes());
            cache.get_or_check(key, async { Ok(Arc::default()) }).await.unwrap();
        }
        assert!(cache.entries.lock().len() < MAX_ENTRIES);
    }
}
