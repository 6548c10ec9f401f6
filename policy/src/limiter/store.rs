//! Permits in Redis, in the layout that the Go House Gate uses, so that both kinds of node share counts.

use std::time::{SystemTime, UNIX_EPOCH};

use redis::{FromRedisValue, Pipeline, Script};

use super::Rules;
use super::ledger::Entry;
use crate::redis_link::{LinkError, RedisLink};

pub(super) enum Admission {
    Granted,
    Full { running: u32 },
}

pub(super) struct Store {
    link: RedisLink,
    prefix: &'static str,
    admit: Script,
}

impl Store {
    pub(super) fn new(link: RedisLink, prefix: &'static str) -> Self {
        Self { link, prefix, admit: Script::new(include_str!("admit.lua")) }
    }

    pub(super) fn link(&self) -> &RedisLink {
        &self.link
    }

    /// Adds `entry` if its account is under the quota, not counting `released`, which are removed.
    pub(super) async fn admit(
        &self,
        entry: &Entry,
        released: &[Entry],
        rules: Rules,
    ) -> Result<Admission, LinkError> {
        let now = score();
        let mut call = self.admit.key(self.key(entry));
        call.arg(&entry.member).arg(now).arg(now.saturating_sub(rules.timeout.as_secs())).arg(rules.per_user);
        for released in released {
            call.arg(&released.member);
        }
        let call = &call;
        Ok(match self.link.call(|mut redis| async move { call.invoke_async(&mut redis).await }).await? {
            0 => Admission::Granted,
            running => Admission::Full { running },
        })
    }

    /// Brings the scores of `entries` up to date, and returns those that Redis does not have.
    pub(super) async fn renew(&self, entries: &[Entry]) -> Result<Vec<Entry>, LinkError> {
        let mut pipeline = Pipeline::new();
        for entry in entries {
            pipeline.cmd("ZADD").arg(self.key(entry)).arg("XX").arg(score()).arg(&entry.member).ignore();
            pipeline.cmd("ZSCORE").arg(self.key(entry)).arg(&entry.member);
        }
        let scores: Vec<Option<f64>> = self.send(&pipeline).await?;
        Ok(entries
            .iter()
            .zip(scores)
            .filter(|(_, score)| score.is_none())
            .map(|(entry, _)| entry.clone())
            .collect())
    }

    /// Adds `entries` whatever the quota: their queries are running already.
    pub(super) async fn restore(&self, entries: &[Entry]) -> Result<(), LinkError> {
        let mut pipeline = Pipeline::new();
        for entry in entries {
            pipeline.cmd("ZADD").arg(self.key(entry)).arg(score()).arg(&entry.member).ignore();
        }
        self.send(&pipeline).await
    }

    pub(super) async fn remove(&self, entries: &[Entry]) -> Result<(), LinkError> {
        let mut pipeline = Pipeline::new();
        for entry in entries {
            pipeline.cmd("ZREM").arg(self.key(entry)).arg(&entry.member).ignore();
        }
        self.send(&pipeline).await
    }

    async fn send<T: FromRedisValue>(&self, pipeline: &Pipeline) -> Result<T, LinkError> {
        self.link.call(|mut redis| async move { pipeline.query_async(&mut redis).await }).await
    }

    fn key(&self, entry: &Entry) -> String {
        format!("{}{}", self.prefix, entry.account)
    }
}

fn score() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
