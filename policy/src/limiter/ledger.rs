//! This node's own record of permits: those it holds, and those it has yet to remove from Redis.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::LimiterMetrics;

/// More releases than this wait only during a long outage, and they expire in Redis anyway.
const MAX_QUEUED_RELEASES: usize = 65_536;

/// One permit.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub(super) account: Arc<str>,
    /// Its name in the account's sorted set.
    pub(super) member: String,
}

impl Entry {
    /// Go ends the name with a counter. A random number also tells apart gateways with one process id,
    /// as in containers.
    pub(super) fn new(account: Arc<str>) -> Self {
        let nanoseconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        Self { account, member: format!("{nanoseconds}:{}:{}", std::process::id(), rand::random::<u32>()) }
    }
}

pub(super) struct Ledger {
    /// For each account's members, whether Redis may have it.
    held: HashMap<Arc<str>, HashMap<String, bool>>,
    /// An entry stays until Redis confirms its removal, so a cancelled sender loses nothing.
    releases: BTreeSet<Entry>,
    metrics: LimiterMetrics,
}

impl Ledger {
    pub(super) fn new(metrics: LimiterMetrics) -> Self {
        Self { held: HashMap::new(), releases: BTreeSet::new(), metrics }
    }

    pub(super) fn hold(&mut self, entry: Entry, may_be_in_redis: bool) {
        self.held.entry(Arc::clone(&entry.account)).or_default().insert(entry.member, may_be_in_redis);
        self.metrics.permits.inc();
    }

    /// Stops holding `entry`, and says whether Redis may have it.
    pub(super) fn let_go(&mut self, entry: &Entry) -> bool {
        let Some(members) = self.held.get_mut(&entry.account) else { return false };
        let Some(may_be_in_redis) = members.remove(&entry.member) else { return false };
        if members.is_empty() {
            self.held.remove(&entry.account);
        }
        self.metrics.permits.dec();
        may_be_in_redis
    }

    /// Notes that `entry` is about to be written to Redis, and says whether it is still held.
    pub(super) fn mark_in_redis(&mut self, entry: &Entry) -> bool {
        let flag = self.held.get_mut(&entry.account).and_then(|members| members.get_mut(&entry.member));
        flag.map(|may_be_in_redis| *may_be_in_redis = true).is_some()
    }

    pub(super) fn holds(&self, entry: &Entry) -> bool {
        self.held.get(&entry.account).is_some_and(|members| members.contains_key(&entry.member))
    }

    pub(super) fn held_by(&self, account: &str) -> u32 {
        self.held.get(account).map_or(0, HashMap::len).try_into().unwrap_or(u32::MAX)
    }

    pub(super) fn held(&self) -> Vec<Entry> {
        let mut entries = Vec::new();
        for (account, members) in &self.held {
            entries.extend(
                members.keys().map(|member| Entry { account: Arc::clone(account), member: member.clone() }),
            );
        }
        entries
    }

    pub(super) fn queue_release(&mut self, entry: Entry) {
        if self.releases.len() < MAX_QUEUED_RELEASES {
            self.releases.insert(entry);
        } else {
            self.metrics.abandoned_releases.inc();
        }
    }

    pub(super) fn releases(&self, at_most: usize) -> Vec<Entry> {
        self.releases.iter().take(at_most).cloned().collect()
    }

    pub(super) fn releases_of(&self, account: &str, at_most: usize) -> Vec<Entry> {
        let from_account = self.releases.range(Entry { account: account.into(), member: String::new() }..);
        from_account.take_while(|entry| &*entry.account == account).take(at_most).cloned().collect()
    }

    pub(super) fn confirm_releases(&mut self, removed: &[Entry]) {
        for entry in removed {
            self.releases.remove(entry);
        }
    }
}
