//! Slows the logins of an address from which many have failed.
//!
//! Passwords from such an address are checked one pause apart, however many connections bring them. A token
//! cannot be guessed, so it is checked at once, and only its refusal waits.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use super::SignInError;
use crate::Principal;
use crate::metrics::SignInMetrics;

const FREE_FAILURES: u32 = 5;
/// The pause doubles with each further failure, up to this many.
const COUNTED_FAILURES: u32 = 10;
const FIRST_PAUSE: Duration = Duration::from_millis(125);
/// One failure is forgotten in this time.
const FORGETTING_TIME: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const MAX_ADDRESSES: usize = 65_536;

struct Record {
    /// When the last of its failures is forgotten.
    clean_at: Instant,
    next_turn: Instant,
    /// A bit for each user name whose last login from here has not succeeded. Names share bits.
    doubted: u64,
}

impl Record {
    fn pause(&self, now: Instant) -> Option<Duration> {
        let failures = (self.clean_at - now).div_duration_f64(FORGETTING_TIME).ceil() as u32;
        failures.checked_sub(FREE_FAILURES + 1).map(|doublings| FIRST_PAUSE * (1 << doublings))
    }
}

/// The failed logins of one node's clients.
pub struct Throttle {
    records: Mutex<HashMap<IpAddr, Record>>,
    hasher: RandomState,
    pub(super) metrics: SignInMetrics,
}

impl Throttle {
    /// Registers its metrics. Call it once for a registry.
    pub fn new(registry: &prometheus::Registry) -> Self {
        Self { records: Mutex::default(), hasher: RandomState::new(), metrics: SignInMetrics::new(registry) }
    }

    /// Whether `from` may be guessing the password of `user`. Others who share the address are left alone.
    pub(super) fn suspects(&self, from: IpAddr, user: &str) -> bool {
        let records = self.records.lock();
        (records.get(&origin(from))).is_some_and(|record| {
            record.doubted & self.bit(user) != 0 && record.pause(Instant::now()).is_some()
        })
    }

    /// Runs `check` in its turn, and notes how it ends. A token comes with no `user`.
    pub(super) async fn pace(
        &self,
        from: IpAddr,
        user: Option<&str>,
        check: impl Future<Output = Result<Arc<Principal>, SignInError>>,
    ) -> Result<Arc<Principal>, SignInError> {
        let (origin, bit) = (origin(from), user.map_or(0, |user| self.bit(user)));
        let outcome = match user.map_or(Ok(None), |_| self.book_turn(origin, bit)) {
            Ok(None) => check.await,
            Ok(Some(turn)) => {
                sleep_until(turn).await;
                check.await
            }
            Err(()) => Err(SignInError::Throttled(from)),
        };
        match &outcome {
            Ok(_) => {
                self.metrics.accepted.inc();
                self.records.lock().entry(origin).and_modify(|record| record.doubted &= !bit);
            }
            Err(SignInError::Denied(reason)) => {
                self.metrics.denied.inc();
                tracing::info!(client = %from, reason, "a login was refused");
                if let Some(pause) = self.note_failure(origin, bit).filter(|_| user.is_none()) {
                    sleep(pause).await;
                }
            }
            Err(error @ SignInError::Unavailable { .. }) => {
                self.metrics.unavailable.inc();
                tracing::warn!(client = %from, %error, "a login could not be checked");
            }
            Err(SignInError::Throttled(_)) => self.metrics.throttled.inc(),
        }
        outcome
    }

    /// When a password from `origin` may be checked, if not at once. An error if that is too far off.
    fn book_turn(&self, origin: IpAddr, bit: u64) -> Result<Option<Instant>, ()> {
        let (mut records, now) = (self.records.lock(), Instant::now());
        let Some(record) = records.get_mut(&origin) else { return Ok(None) };
        record.doubted |= bit;
        let Some(pause) = record.pause(now) else { return Ok(None) };
        let turn = record.next_turn.max(now) + pause;
        if turn - now > LONGEST_WAIT {
            return Err(());
        }
        record.next_turn = turn;
        Ok(Some(turn))
    }

    fn note_failure(&self, origin: IpAddr, bit: u64) -> Option<Duration> {
        let (mut records, now) = (self.records.lock(), Instant::now());
        if records.len() >= MAX_ADDRESSES {
            records.retain(|_, record| record.pause(now).is_some());
            if records.len() > MAX_ADDRESSES / 2 {
                records.clear();
            }
        }
        let record = records.entry(origin).or_insert(Record { clean_at: now, next_turn: now, doubted: 0 });
        record.doubted = bit | if record.clean_at > now { record.doubted } else { 0 };
        record.clean_at =
            (record.clean_at.max(now) + FORGETTING_TIME).min(now + FORGETTING_TIME * COUNTED_FAILURES);
        record.pause(now)
    }

    fn bit(&self, user: &str) -> u64 {
        1 << (self.hasher.hash_one(user) % 64)
    }
}

/// One IPv6 host has a whole /64 to choose from.
fn origin(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    /// The outcome of a login, and the milliseconds that it took.
    async fn attempt(throttle: &Throttle, from: &str, user: Option<&str>, is_right: bool) -> (bool, u128) {
        let started = Instant::now();
        let check = async { is_right.then(Arc::default).ok_or_else(SignInError::wrong_password) };
        let outcome = throttle.pace(from.parse().unwrap(), user, check).await;
        (!matches!(outcome, Err(SignInError::Throttled(_))), started.elapsed().as_millis())
    }

    async fn after_failures(from: &str) -> Throttle {
        let throttle = Throttle::new(&prometheus::Registry::new());
        let mut waits = Vec::new();
        for _ in 0..12 {
            waits.push(attempt(&throttle, from, Some("alice"), false).await.1);
        }
        assert_eq!(waits, [0, 0, 0, 0, 0, 0, 125, 250, 500, 1000, 2000, 2000]);
        throttle
    }

    #[tokio::test(start_paused = true)]
    async fn failures_slow_their_own_network_until_they_are_forgotten() {
        let throttle = after_failures("2001:db8::1").await;
        assert_eq!(attempt(&throttle, "2001:db8:1::1", Some("alice"), true).await, (true, 0));
        assert_eq!(attempt(&throttle, "2001:db8::2", Some("bob"), true).await, (true, 2000));
        sleep(FORGETTING_TIME * FREE_FAILURES).await;
        assert_eq!(attempt(&throttle, "2001:db8::1", Some("alice"), true).await, (true, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn more_connections_bring_no_more_guesses() {
        let throttle = after_failures("192.0.2.1").await;
        let all = join_all((0..4).map(|_| attempt(&throttle, "192.0.2.1", Some("alice"), false))).await;
        assert_eq!(all, [(true, 2000), (true, 4000), (false, 0), (false, 0)]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_user_is_suspected_until_a_login_succeeds() {
        let (throttle, from) = (after_failures("192.0.2.1").await, "192.0.2.1".parse().unwrap());
        assert!(throttle.suspects(from, "alice"));
        assert!((0..100).any(|number| !throttle.suspects(from, &format!("user{number}"))));
        attempt(&throttle, "192.0.2.1", Some("alice"), true).await;
        assert!(!throttle.suspects(from, "alice"));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_bad_token_waits() {
        let throttle = after_failures("192.0.2.1").await;
        assert_eq!(attempt(&throttle, "192.0.2.1", None, true).await, (true, 0));
        assert_eq!(attempt(&throttle, "192.0.2.1", None, false).await, (true, 2000));
    }
}
