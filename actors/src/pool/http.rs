//! Leasing a connection to a replica's HTTP interface. Each request brings its own login, so any will do.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::ledger::{Entry, Grant, Key};
use super::{Pooled, Replica};
use crate::error::GateError;
use crate::net::{Endpoint, within};
use crate::rules::Rules;
use crate::settings::{GroupSettings, HttpUrl, ReplicaSettings};
use crate::shared::Shared;
use crate::upstream::{HttpConnection, UpstreamHandle};

/// Where a replica speaks HTTP.
pub(crate) struct HttpInterface {
    pub endpoint: Endpoint,
    /// Without a URL to say, it has TLS if the native port has.
    is_secure: Option<bool>,
}

impl HttpInterface {
    pub(super) fn of(listed: &ReplicaSettings) -> Option<Self> {
        let is_secure = listed.http_url.as_ref().map(|url: &HttpUrl| url.is_secure);
        Some(Self { endpoint: Endpoint::new(listed.http_address()?), is_secure })
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.endpoint.address == other.endpoint.address && self.is_secure == other.is_secure
    }
}

impl Pooled {
    pub fn release_http(mut self, connection: Box<HttpConnection>) {
        (self.entry.last_used, self.entry.expires) = (connection.last_heard, Some(connection.expires));
        self.entry.upstream.give_back(connection);
        self.seat.check_in(self.entry);
    }
}

impl Replica {
    /// Opens a connection outside the pool. The caller bounds the time.
    pub async fn connect_http(&self, rules: &Rules, budget: Duration) -> io::Result<Box<HttpConnection>> {
        let http = self.http.as_ref().ok_or_else(|| io::Error::other("it has no HTTP interface"))?;
        let tls = rules.tls.for_http(http.is_secure.unwrap_or(rules.tls.upstream.is_some()))?;
        HttpConnection::open(&http.endpoint, tls, budget).await
    }

    /// Leases a connection, and says whether it has been used before.
    pub async fn lease_http(
        self: &Arc<Self>,
        shared: &Shared,
        rules: &Rules,
        group: &GroupSettings,
        is_urgent: bool,
        fresh: bool,
    ) -> Result<(Pooled, Box<HttpConnection>, bool), GateError> {
        let key = (!fresh).then_some(Key::Http);
        let Grant { seat, entry } = self.take_seat(shared, group, key, is_urgent).await?;
        match entry {
            Some(mut entry) if Some(entry.key) == key && entry.expires > Some(Instant::now()) => {
                if let Some(connection) = entry.upstream.borrow(&shared.supervisor) {
                    return Ok((Pooled { replica: Arc::clone(self), entry, seat }, connection, true));
                }
            }
            Some(other) => drop(other),
            None => {}
        }
        self.dials.inc();
        let limit = group.pool.dial_timeout.unwrap_or(rules.session.dial_timeout);
        let opening = Box::pin(within(limit, "dial_timeout", self.connect_http(rules, limit)));
        let connection = opening.await.map_err(|error| self.note_failed_dial(shared, group, error))?;
        let entry = Entry {
            key: Key::Http,
            upstream: UpstreamHandle::start(&shared.supervisor),
            address: connection.address,
            opened: connection.last_heard,
            last_used: connection.last_heard,
            expires: None,
            defaults: self.ledger.defaults(),
        };
        Ok((Pooled { replica: Arc::clone(self), entry, seat }, connection, false))
    }
}
