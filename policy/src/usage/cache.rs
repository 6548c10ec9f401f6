//! Remembers verdicts, refusals included: in Redis, where Go nodes read and write them too, or in memory.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntGauge;
use redis::{Cmd, FromRedisValue};
use tokio::time::Instant;

use super::Account;
use super::client::Verdict;
use crate::redis_link::RedisLink;

const TIME_TO_LIVE: Duration = Duration::from_secs(5 * 60);

/// How many verdicts are kept in memory.
const MAX_REMEMBERED: usize = 65_536;

pub(super) enum Cache {
    Redis(Box<RedisLink>),
    /// Verdicts with the time when they expire.
    Memory(Mutex<HashMap<String, (Verdict, Instant)>>),
}

impl Cache {
    pub(super) fn new(redis: Option<redis::Client>, redis_up: IntGauge) -> Self {
        match redis {
            Some(client) => Self::Redis(Box::new(RedisLink::new(client, "usage", redis_up))),
            None => Self::Memory(Mutex::default()),
        }
    }

    /// A Redis that fails is a miss.
    pub(super) async fn get(&self, account: &Account) -> Option<Verdict> {
        match self {
            Self::Redis(link) => {
                let value: Option<Vec<u8>> = send(link, &Cmd::get(key(account))).await?;
                value.as_deref().map(decode)
            }
            Self::Memory(verdicts) => {
                let (verdict, expiry) = *verdicts.lock().get(&key(account))?;
                (Instant::now() < expiry).then_some(verdict)
            }
        }
    }

    pub(super) async fn put(&self, account: &Account, verdict: Verdict) {
        match self {
            Self::Redis(link) => {
                send::<()>(link, &Cmd::set_ex(key(account), encode(verdict), TIME_TO_LIVE.as_secs())).await;
            }
            Self::Memory(verdicts) => {
                let mut verdicts = verdicts.lock();
                if verdicts.len() >= MAX_REMEMBERED {
                    // Most are stale by now, and the rest cost one check each.
                    verdicts.clear();
                }
                verdicts.insert(key(account), (verdict, Instant::now() + TIME_TO_LIVE));
            }
        }
    }

    /// Keeps Redis connected, if there is one.
    pub(super) async fn maintain(&self) {
        if let Self::Redis(link) = self {
            link.maintain(|| ()).await;
        }
    }
}

async fn send<T: FromRedisValue>(link: &RedisLink, command: &Cmd) -> Option<T> {
    let reply = link.call(|mut redis| async move { command.query_async(&mut redis).await }).await;
    reply.inspect_err(|error| tracing::debug!(%error, "the usage cache is skipped")).ok()
}

fn key(account: &Account) -> String {
    format!("query_check:{}:{}", account.payer, account.signer)
}

fn encode(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Allowed => "ok",
        Verdict::Rejected => "0",
        Verdict::InsufficientBalance => "1",
        Verdict::UnauthorizedSigner => "2",
    }
}

fn decode(value: &[u8]) -> Verdict {
    match value {
        b"ok" => Verdict::Allowed,
        b"1" => Verdict::InsufficientBalance,
        b"2" => Verdict::UnauthorizedSigner,
        _ => Verdict::Rejected,
    }
}
