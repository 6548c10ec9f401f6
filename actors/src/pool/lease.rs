//! Leasing a connection to a replica: reuse one that fits, or open and prepare a new one.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use housegate_proto::Query;
use housegate_sql::{quote_identifier, quote_string};
use tokio::time::{Instant, timeout};

use super::Replica;
use super::ledger::{Checkout, Entry, Grant, Key, Owner, Place, Seat};
use crate::error::{GateError, code};
use crate::net::within;
use crate::rules::Rules;
use crate::settings::GroupSettings;
use crate::shared::Shared;
use crate::upstream::{Connection, ConnectionError, Login, UpstreamHandle};

/// The connection that a session needs.
pub(crate) struct Wanted<'a> {
    pub login: &'a Login,
    pub owner: Option<Owner>,
    /// Only a connection younger than this will do. At login, that is what proves a password.
    pub max_age: Duration,
    /// It may have one of the few connections past `max_open`.
    pub is_urgent: bool,
}

/// A pool's connection while a session has it. Dropping this closes the connection and frees its seat.
pub(crate) struct Pooled {
    pub replica: Arc<Replica>,
    pub(super) entry: Entry,
    pub(super) seat: Seat,
}

impl Pooled {
    pub fn upstream(&mut self) -> &mut UpstreamHandle {
        &mut self.entry.upstream
    }

    /// Takes the connection out of the shared pool for good.
    pub fn pin(&mut self) -> Result<(), GateError> {
        self.seat.pin()
    }

    /// Returns the connection, which from now on carries the settings of `owner`.
    pub fn release(mut self, connection: Box<Connection>, owner: Option<Owner>) {
        if let Key::Native { owner: former, .. } = &mut self.entry.key {
            *former = owner;
        }
        self.entry.last_used = connection.last_heard;
        self.entry.upstream.give_back(connection);
        self.seat.check_in(self.entry);
    }
}

impl Replica {
    /// Leases a connection, and says whether it has been used before. A new one has the group's default
    /// settings, but none of its owner's.
    pub async fn lease(
        self: &Arc<Self>,
        shared: &Shared,
        rules: &Rules,
        group: &GroupSettings,
        wanted: &Wanted<'_>,
    ) -> Result<(Pooled, Box<Connection>, bool), GateError> {
        let key = Key::Native {
            login: wanted.login.fingerprint,
            revision: wanted.login.hello.revision,
            owner: wanted.owner,
        };
        let key = (!wanted.max_age.is_zero()).then_some(key);
        let Grant { seat, entry } = self.take_seat(shared, group, key, wanted.is_urgent).await?;
        match entry {
            Some(mut entry)
                if Some(entry.key) == key
                    && (wanted.max_age == Duration::MAX || entry.opened.elapsed() < wanted.max_age) =>
            {
                if let Some(connection) = entry.upstream.borrow(&shared.supervisor) {
                    return Ok((Pooled { replica: Arc::clone(self), entry, seat }, connection, true));
                }
            }
            Some(other) => drop(other),
            None => {}
        }
        let (entry, connection) = Box::pin(self.open(shared, rules, group, wanted)).await?;
        Ok((Pooled { replica: Arc::clone(self), entry, seat }, connection, false))
    }

    pub(super) async fn take_seat(
        &self,
        shared: &Shared,
        group: &GroupSettings,
        key: Option<Key>,
        is_urgent: bool,
    ) -> Result<Grant, GateError> {
        let grant = match self.ledger.checkout(key, is_urgent)? {
            Checkout::Granted(grant) => grant,
            Checkout::Queued(place) => Box::pin(self.wait(shared, group, place)).await?,
        };
        self.leases.inc();
        Ok(grant)
    }

    pub(super) fn note_failed_dial(
        &self,
        shared: &Shared,
        group: &GroupSettings,
        error: io::Error,
    ) -> GateError {
        shared.metrics.count_dial_error(&error);
        self.record_failure(&group.health_check, &error);
        GateError::unreachable(&self.name, error)
    }

    async fn wait(
        &self,
        shared: &Shared,
        group: &GroupSettings,
        mut place: Place,
    ) -> Result<Grant, GateError> {
        let _timer = shared.metrics.pool.wait_seconds.start_timer();
        let waited = group.pool.wait_timeout;
        match timeout(waited, &mut place.grant).await {
            Ok(Ok(grant)) => Ok(grant),
            Ok(Err(_)) => Err(GateError::unreachable(&self.name, "it went out of service during the wait")),
            Err(_) => Err(GateError::PoolFull {
                target: Arc::clone(&self.name),
                max_open: group.pool.max_open,
                waited,
            }),
        }
    }

    async fn open(
        &self,
        shared: &Shared,
        rules: &Rules,
        group: &GroupSettings,
        wanted: &Wanted<'_>,
    ) -> Result<(Entry, Box<Connection>), GateError> {
        self.dials.inc();
        let limit = group.pool.dial_timeout.unwrap_or(rules.session.dial_timeout);
        let opening =
            Connection::open(&self.endpoint, rules.tls.upstream.as_ref(), limit, &wanted.login.hello);
        let mut connection = match within(limit, "dial_timeout", opening).await {
            Ok(connection) => connection,
            Err(ConnectionError::Exception(exception)) => return Err(GateError::Server(exception)),
            Err(ConnectionError::Io(error)) => return Err(self.note_failed_dial(shared, group, error)),
        };
        self.set_revision(connection.server.revision);
        let defaults = self.ledger.defaults();
        if let Some(role) = &wanted.login.role {
            let statement = Query::new(format!("SET ROLE {}", quote_identifier(role)));
            let taking = within(limit, "dial_timeout", connection.query(statement));
            taking
                .await
                .map_err(|error| error.while_preparing("taking the member's connection.role", &self.name))?;
        }
        self.apply_defaults(&mut connection, &defaults, limit).await?;
        let now = Instant::now();
        let entry = Entry {
            key: Key::Native {
                login: wanted.login.fingerprint,
                revision: connection.revision,
                owner: wanted.owner,
            },
            upstream: UpstreamHandle::start(&shared.supervisor),
            address: connection.address,
            opened: now,
            last_used: now,
            expires: None,
            defaults,
        };
        Ok((entry, connection))
    }

    /// Sets `shard.settings` once a connection. Added to each query instead, they would beat a client's SET.
    async fn apply_defaults(
        &self,
        connection: &mut Connection,
        defaults: &BTreeMap<String, String>,
        limit: Duration,
    ) -> Result<(), GateError> {
        if defaults.is_empty() {
            return Ok(());
        }
        let assignments: Vec<_> = defaults
            .iter()
            .map(|(name, value)| format!("{} = {}", quote_identifier(name), quote_string(value)))
            .collect();
        let statement = Query::new(format!("SET {}", assignments.join(", ")));
        match within(limit, "dial_timeout", connection.query(statement)).await {
            Ok(_) => Ok(()),
            Err(error) if error.code() == Some(code::READONLY) => {
                tracing::warn!(
                    replica = &*self.name,
                    "shard.settings do not apply to a login with readonly = 1"
                );
                Ok(())
            }
            Err(error) => Err(error.while_preparing("applying shard.settings", &self.name)),
        }
    }
}
