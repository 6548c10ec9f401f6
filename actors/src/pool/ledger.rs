//! The account of one replica's connections: which are idle, how many are out, and who waits.
//!
//! Idle and leased connections together never exceed `max_open`, but for a small reserve. A [`Seat`] is the right to have one
//! open, and returns itself when dropped. Nothing that locks the ledger is dropped under its lock.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use housegate_proto::Revision;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::error::GateError;
use crate::settings::PoolSettings;
use crate::upstream::UpstreamHandle;

/// Connections past `max_idle` get this long to be used again, or a busy pool would redial all the time.
const SURPLUS_GRACE: Duration = Duration::from_secs(1);
/// A waiter that can use a returned connection as it is may pass one that has waited less than this.
const OVERTAKING_WINDOW: Duration = Duration::from_millis(100);
const OVERTAKING_DEPTH: usize = 64;
/// Seats past `max_open`, for what must not wait for a full pool: KILL QUERY and `/ping`.
const RESERVE: usize = 4;

/// The session whose SET statements a connection has run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub session: u64,
    /// Tells one state of the session's settings from another.
    pub version: u64,
}

/// All that must be equal for a session to use a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Key {
    Native { login: [u8; 32], revision: Revision, owner: Option<Owner> },
    Http,
}

/// A connection as the pool knows it.
pub(super) struct Entry {
    pub key: Key,
    pub upstream: UpstreamHandle,
    pub address: SocketAddr,
    pub opened: Instant,
    pub last_used: Instant,
    /// When the server may close it for being idle, less a margin.
    pub expires: Option<Instant>,
    /// The `shard.settings` that it was opened with.
    pub defaults: Arc<BTreeMap<String, String>>,
}

/// A seat, and the connection that was on it, which may or may not suit the taker.
pub(super) struct Grant {
    pub seat: Seat,
    pub entry: Option<Entry>,
}

pub(super) enum Checkout {
    Granted(Grant),
    Queued(Place),
}

pub(super) struct Counts {
    pub idle: usize,
    pub leased: usize,
    pub pinned: usize,
    pub waiting: usize,
}

struct Waiter {
    ticket: u64,
    key: Option<Key>,
    since: Instant,
    grant: oneshot::Sender<Grant>,
}

#[derive(Default)]
struct Accounts {
    limits: PoolSettings,
    defaults: Arc<BTreeMap<String, String>>,
    /// The replica has left the config, so nothing is kept for it.
    retired: bool,
    /// Longest idle first.
    idle: VecDeque<Entry>,
    leased: usize,
    pinned: usize,
    /// In order of ticket.
    waiters: VecDeque<Waiter>,
    next_ticket: u64,
}

impl Accounts {
    fn is_worth_keeping(&self, entry: &Entry, now: Instant) -> bool {
        let is_over = |limit: Duration, since| !limit.is_zero() && now.duration_since(since) >= limit;
        !self.retired
            && entry.expires.is_none_or(|expires| now < expires)
            && Arc::ptr_eq(&entry.defaults, &self.defaults)
            && !is_over(self.limits.max_lifetime, entry.opened)
            && !is_over(self.limits.max_idle_time, entry.last_used)
    }

    /// The newest idle connection that fits, on this arbiter if there is one.
    fn find(&self, key: &Key) -> Option<usize> {
        let on_this_arbiter = |entry: &Entry| entry.key == *key && entry.upstream.is_on_this_arbiter();
        self.idle
            .iter()
            .rposition(on_this_arbiter)
            .or_else(|| self.idle.iter().rposition(|entry| entry.key == *key))
    }

    fn next_waiter(&mut self, offered: Option<&Entry>) -> Option<Waiter> {
        let may_be_passed = self.waiters.front()?.since.elapsed() < OVERTAKING_WINDOW;
        let fitting = offered.filter(|_| may_be_passed).and_then(|entry| {
            self.waiters.iter().take(OVERTAKING_DEPTH).position(|waiter| waiter.key == Some(entry.key))
        });
        self.waiters.remove(fitting.unwrap_or(0))
    }
}

#[derive(Default)]
pub(super) struct Ledger(Mutex<Accounts>);

impl Ledger {
    pub fn configure(self: &Arc<Self>, limits: &PoolSettings, defaults: &BTreeMap<String, String>) {
        let mut accounts = self.0.lock();
        accounts.limits = limits.clone();
        if *accounts.defaults != *defaults {
            accounts.defaults = Arc::new(defaults.clone());
            accounts.idle.clear();
        }
        self.serve_waiters(accounts, None);
    }

    pub fn retire(&self) {
        let mut accounts = self.0.lock();
        accounts.retired = true;
        accounts.idle.clear();
        accounts.waiters.clear();
    }

    /// Ends every wait without a seat, so that the waiters try another replica.
    pub fn dismiss_waiters(&self) {
        self.0.lock().waiters.clear();
    }

    pub fn defaults(&self) -> Arc<BTreeMap<String, String>> {
        Arc::clone(&self.0.lock().defaults)
    }

    /// Takes a seat, or a place in the queue. Without a `key` the taker wants a new connection.
    pub fn checkout(self: &Arc<Self>, key: Option<Key>, is_urgent: bool) -> Result<Checkout, GateError> {
        let mut accounts = self.0.lock();
        let max_open = accounts.limits.max_open;
        if accounts.leased < max_open.saturating_add(if is_urgent { RESERVE } else { 0 }) {
            let is_full = accounts.leased + accounts.idle.len() >= max_open;
            let index = key.and_then(|key| accounts.find(&key)).or(is_full.then_some(0));
            let entry = index.and_then(|index| accounts.idle.remove(index));
            accounts.leased += 1;
            return Ok(Checkout::Granted(Grant { seat: Seat::new(self), entry }));
        }
        let limit = accounts.limits.max_waiting;
        if accounts.waiters.len() >= limit {
            return Err(GateError::TooMany {
                what: "queries that wait for a connection",
                key: "pool.max_waiting",
                limit,
            });
        }
        let (sender, grant) = oneshot::channel();
        let ticket = accounts.next_ticket;
        accounts.next_ticket += 1;
        accounts.waiters.push_back(Waiter { ticket, key, since: Instant::now(), grant: sender });
        Ok(Checkout::Queued(Place { ledger: Arc::clone(self), ticket, grant }))
    }

    /// Closes the idle connections that `unwanted` picks.
    pub fn close_idle(&self, unwanted: impl Fn(&Entry) -> bool) {
        self.0.lock().idle.retain(|entry| !unwanted(entry));
    }

    /// Closes idle connections that are dead, too old or too many.
    pub fn sweep(&self, now: Instant) {
        let mut accounts = self.0.lock();
        let mut idle = std::mem::take(&mut accounts.idle);
        idle.retain(|entry| entry.upstream.is_alive() && accounts.is_worth_keeping(entry, now));
        while idle.len() > accounts.limits.max_idle
            && idle.front().is_some_and(|entry| now.duration_since(entry.last_used) >= SURPLUS_GRACE)
        {
            idle.pop_front();
        }
        accounts.idle = idle;
    }

    pub fn counts(&self) -> Counts {
        let accounts = self.0.lock();
        let Accounts { idle, leased, pinned, waiters, .. } = &*accounts;
        Counts { idle: idle.len(), leased: *leased, pinned: *pinned, waiting: waiters.len() }
    }

    /// Gives free seats to waiters, the first with the `returned` connection, which otherwise goes idle.
    fn serve_waiters<'a>(
        self: &'a Arc<Self>,
        mut accounts: MutexGuard<'a, Accounts>,
        mut returned: Option<Entry>,
    ) {
        while accounts.leased < accounts.limits.max_open {
            let Some(waiter) = accounts.next_waiter(returned.as_ref()) else {
                let has_room = accounts.leased + accounts.idle.len() < accounts.limits.max_open;
                accounts.idle.extend(returned.filter(|_| has_room));
                return;
            };
            accounts.leased += 1;
            let grant = Grant { seat: Seat::new(self), entry: returned.take() };
            // A waiter that has just left drops its seat, which comes back here.
            MutexGuard::unlocked(&mut accounts, || drop(waiter.grant.send(grant)));
        }
    }
}

/// A place in the queue, given up when dropped.
pub(super) struct Place {
    ledger: Arc<Ledger>,
    ticket: u64,
    pub grant: oneshot::Receiver<Grant>,
}

impl Drop for Place {
    fn drop(&mut self) {
        let waiters = &mut self.ledger.0.lock().waiters;
        if let Ok(index) = waiters.binary_search_by_key(&self.ticket, |waiter| waiter.ticket) {
            waiters.remove(index);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Leased,
    Pinned,
    Returned,
}

/// The right to have one connection open.
pub(super) struct Seat {
    ledger: Arc<Ledger>,
    standing: Standing,
}

impl Seat {
    fn new(ledger: &Arc<Ledger>) -> Self {
        Self { ledger: Arc::clone(ledger), standing: Standing::Leased }
    }

    /// Moves this seat from `max_open` to `max_pinned`.
    pub fn pin(&mut self) -> Result<(), GateError> {
        if self.standing == Standing::Pinned {
            return Ok(());
        }
        let mut accounts = self.ledger.0.lock();
        let limit = accounts.limits.max_pinned;
        if accounts.pinned >= limit {
            return Err(GateError::TooMany {
                what: "sessions that hold a connection",
                key: "pool.max_pinned",
                limit,
            });
        }
        self.standing = Standing::Pinned;
        accounts.pinned += 1;
        accounts.leased -= 1;
        self.ledger.serve_waiters(accounts, None);
        Ok(())
    }

    /// Returns the seat with its connection. One that was pinned is closed.
    pub fn check_in(mut self, entry: Entry) {
        self.give_up(Some(entry));
    }

    fn give_up(&mut self, entry: Option<Entry>) {
        match std::mem::replace(&mut self.standing, Standing::Returned) {
            Standing::Returned => {}
            Standing::Pinned => self.ledger.0.lock().pinned -= 1,
            Standing::Leased => {
                let mut accounts = self.ledger.0.lock();
                accounts.leased -= 1;
                let entry = entry.filter(|entry| accounts.is_worth_keeping(entry, entry.last_used));
                self.ledger.serve_waiters(accounts, entry);
            }
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.give_up(None);
    }
}
