//! OpenFGA's recent answers.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::Grant;

/// Up to twice as many are kept.
const MAX_FRESH_ANSWERS: usize = 50_000;

/// The digest of a question, which is small however many groups the user has.
pub(super) type Key = [u8; 32];

pub(super) fn key<'a>(parts: impl Iterator<Item = &'a str>) -> Key {
    let add = |digest: Sha256, part: &str| digest.chain_update(part.len().to_le_bytes()).chain_update(part);
    parts.fold(Sha256::new(), add).finalize().into()
}

/// Answers carry the time of their question, since the store may have changed while they were on their way.
struct Answers {
    fresh: HashMap<Key, (Grant, Instant)>,
    /// What was fresh when that last filled up.
    older: HashMap<Key, (Grant, Instant)>,
    cleared: Instant,
}

pub(super) struct Cache {
    ttl: Duration,
    answers: Mutex<Answers>,
}

impl Cache {
    pub fn new(ttl: Duration) -> Self {
        let answers = Answers { fresh: HashMap::new(), older: HashMap::new(), cleared: Instant::now() };
        Self { ttl, answers: Mutex::new(answers) }
    }

    pub fn get(&self, key: &Key) -> Option<Grant> {
        let answers = self.answers.lock();
        let (grant, asked) = *answers.fresh.get(key).or_else(|| answers.older.get(key))?;
        (asked > answers.cleared && asked.elapsed() < self.ttl).then_some(grant)
    }

    pub fn put(&self, key: Key, grant: Grant, asked: Instant) {
        let mut answers = self.answers.lock();
        if answers.fresh.len() >= MAX_FRESH_ANSWERS {
            answers.older = std::mem::take(&mut answers.fresh);
        }
        answers.fresh.insert(key, (grant, asked));
    }

    pub fn clear(&self) {
        self.answers.lock().cleared = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_bounded_and_forgets_what_was_asked_before_a_change() {
        let cache = Cache::new(Duration::from_secs(3600));
        let numbered = |number: usize| {
            let mut key = Key::default();
            key[..size_of::<usize>()].copy_from_slice(&number.to_le_bytes());
            key
        };
        let asked = Instant::now() + Duration::from_nanos(1);
        (0..=2 * MAX_FRESH_ANSWERS).for_each(|number| cache.put(numbered(number), Grant::Allowed, asked));
        assert_eq!(cache.get(&numbered(0)), None);
        assert_eq!(cache.get(&numbered(MAX_FRESH_ANSWERS)), Some(Grant::Allowed));

        cache.clear();
        cache.put(numbered(0), Grant::Allowed, asked);
        assert_eq!(cache.get(&numbered(0)), None);
    }
}
