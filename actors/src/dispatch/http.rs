//! Dispatch of one HTTP request: to a replica's HTTP interface, or over a hop to another gateway.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use housegate_membership::Peer;
use housegate_proto::http::Login;
use housegate_proto::rpc::peer::RebindRequest;
use tokio::time::Instant;

use super::lease::{Holder, Hop, TRUSTED_IDLE_TIME};
use super::local::Rounds;
use super::rebind::{Dialled, MAX_GATEWAYS_TRIED, peer_name};
use super::{Errand, Tried};
use crate::error::GateError;
use crate::groups::{Choice, Group, Slot};
use crate::http::PEER_METHOD;
use crate::net::{Endpoint, within};
use crate::pipeline::Destination;
use crate::pool::{Affinity, Interface, Replica};
use crate::shared::Shared;
use crate::upstream::{ConnectionError, HttpConnection, UpstreamHandle};

/// A draining gateway closes a connection only after a longer silence, so a write is safe on one this fresh.
const TRUSTED_HOP_IDLE_TIME: Duration = Duration::from_secs(1);

/// A connection's hop between requests, and the client that the gateway at its other end takes it for.
#[derive(Default)]
pub(crate) struct HeldHop(Option<Box<(Holder, RebindRequest)>>);

/// A connection in use. Dropping it closes the connection.
pub(crate) struct HttpLease {
    pub connection: Box<HttpConnection>,
    holder: Holder,
    /// Who a hop was opened for.
    client: Option<Box<RebindRequest>>,
    _slot: Option<Slot>,
}

impl HttpLease {
    pub fn name(&self) -> &Arc<str> {
        self.holder.name()
    }

    /// Absent if it leads to another gateway.
    pub fn replica(&self) -> Option<&Arc<Replica>> {
        match &self.holder {
            Holder::Replica(pooled) => Some(&pooled.replica),
            Holder::Gateway(_) => None,
        }
    }

    pub fn peer(&self) -> Option<&Arc<Peer>> {
        self.holder.peer()
    }

    pub fn reason_to_give_up(
        &self,
        shared: &Shared,
        can_move: bool,
        silent_since: Instant,
    ) -> Option<&'static str> {
        self.holder.reason_to_give_up(shared, self.connection.address, can_move, silent_since)
    }

    /// Returns a connection that is between requests to its pool, or keeps it in `held`.
    pub fn release(self, held: &mut HeldHop) {
        match self.holder {
            Holder::Replica(pooled) => pooled.release_http(self.connection),
            Holder::Gateway(hop) => {
                hop.upstream.give_back(self.connection);
                held.0 = Some(Box::new((Holder::Gateway(hop), *self.client.unwrap_or_default())));
            }
        }
    }

    /// Closes a connection that failed, and sends the request elsewhere if it can go elsewhere.
    pub fn blame(self, tried: &mut Tried) {
        self.holder.blame(tried);
        tried.losses += 1;
    }
}

/// One HTTP request's way to a connection.
pub(crate) struct HttpErrand<'a> {
    pub errand: Errand<'a>,
    /// The database by which it was placed.
    pub database: &'a str,
    /// The replica that holds its session's state, and that state.
    pub home: Option<(&'a str, &'static str)>,
}

impl HttpErrand<'_> {
    /// With `fresh`, only a new connection will do.
    pub async fn acquire(
        &self,
        held: &mut HeldHop,
        tried: &mut Tried,
        fresh: bool,
    ) -> Result<HttpLease, GateError> {
        match self.errand.destination {
            Destination::Nowhere(error) => Err(error.clone()),
            Destination::Local => self.lease_replica(tried, fresh).await,
            _ => Box::pin(self.lease_gateway(held, tried, fresh)).await,
        }
    }

    async fn lease_replica(&self, tried: &mut Tried, fresh: bool) -> Result<HttpLease, GateError> {
        let errand = &self.errand;
        let group = errand.local_group()?;
        if let Some((name, what)) = self.home {
            return Box::pin(self.lease_home(group, name, what, fresh)).await;
        }
        let (mut affinity, mut rounds) = (Affinity::default(), Rounds::new(tried));
        loop {
            let choice = errand.replica_key.map_or(Choice::Balanced(&mut affinity), Choice::Keyed);
            let Some(slot) = group.take_slot(errand.wish(Interface::Http, choice, &tried.replicas)).await?
            else {
                rounds.begin_next(errand, group, tried)?;
                continue;
            };
            let replica = slot.replica.id;
            match self.lease_on(group, slot, fresh).await {
                Err(error) if error.is_safe_to_retry() => rounds.failure = Some(error),
                outcome => return outcome,
            }
            tried.replicas.push(replica);
        }
    }

    async fn lease_home(
        &self,
        group: &Group,
        name: &str,
        what: &'static str,
        fresh: bool,
    ) -> Result<HttpLease, GateError> {
        let errand = &self.errand;
        let Some(replica) = group.pool.replica_named(name) else {
            let groups = errand.shared.groups.all();
            return Err(match groups.iter().find(|other| other.pool.replica_named(name).is_some()) {
                Some(other) => GateError::PinnedElsewhere {
                    from: other.name().to_owned(),
                    to: group.name().to_owned(),
                    what,
                },
                None => GateError::SessionLost { what, cause: format!("{name} is no longer a replica") },
            });
        };
        let slot = group.take_slot(errand.wish(Interface::Http, Choice::Only(&replica), &[])).await?;
        let slot = slot.ok_or_else(|| group.lacks_members(&errand.shared.node_id))?;
        self.lease_on(group, slot, fresh).await.map_err(|error| match error {
            GateError::Unreachable { .. } => GateError::SessionLost { what, cause: error.to_string() },
            error => error,
        })
    }

    async fn lease_on(&self, group: &Group, slot: Slot, mut fresh: bool) -> Result<HttpLease, GateError> {
        let Errand { shared, rules, is_urgent, .. } = self.errand;
        loop {
            let (pooled, mut connection, is_reused) =
                slot.replica.lease_http(shared, rules, &group.settings, is_urgent, fresh).await?;
            let is_in_doubt = is_reused
                && !self.errand.is_repeatable()
                && connection.last_heard.elapsed() >= TRUSTED_IDLE_TIME;
            if is_in_doubt {
                let pinging = Box::pin(within(rules.session.dial_timeout, "dial_timeout", connection.ping()));
                // That the server closed an idle connection says nothing about its health.
                if pinging.await.is_err() || connection.has_expired() {
                    fresh = true;
                    continue;
                }
            }
            return Ok(HttpLease {
                connection,
                holder: Holder::Replica(pooled),
                client: None,
                _slot: Some(slot),
            });
        }
    }

    async fn lease_gateway(
        &self,
        held: &mut HeldHop,
        tried: &mut Tried,
        fresh: bool,
    ) -> Result<HttpLease, GateError> {
        let errand = &self.errand;
        let request = errand.rebind_request(self.database, 0);
        // Whichever database it was opened for, a hop serves all that its peer holds.
        let client =
            Box::new(RebindRequest { database: String::new(), current_database: None, ..request.clone() });
        let mut peers = match errand.destination {
            Destination::Peers(peers) => errand.ranked(peers),
            _ => Ok(Vec::new()),
        };
        if let Some((Holder::Gateway(mut hop), opened_for)) =
            held.0.take().map(|held| *held).filter(|(holder, _)| {
                let first = peers
                    .as_ref()
                    .ok()
                    .and_then(|peers| peers.first())
                    .filter(|_| errand.replica_key.is_some());
                !fresh
                    && holder.serves(errand.destination)
                    && first.is_none_or(|first| holder.peer().is_some_and(|peer| peer.id == first.id))
            })
            && opened_for == *client
            && let Some(connection) = hop.upstream.borrow::<HttpConnection>(&errand.shared.supervisor)
            && !connection.has_expired()
            && (errand.is_repeatable() || connection.last_heard.elapsed() < TRUSTED_HOP_IDLE_TIME)
        {
            return Ok(HttpLease {
                connection,
                holder: Holder::Gateway(hop),
                client: Some(client),
                _slot: None,
            });
        }
        if let Ok(peers) = &mut peers {
            peers.sort_by_key(|peer| tried.gateways.contains(&peer_name(peer)));
        }
        let (name, peer, connection) = match errand.destination {
            Destination::Peers(_) => self.dial_peers(peers?.into(), &request).await?,
            _ => self.dial_own_gateway().await?,
        };
        let hop = Hop { name, peer, upstream: UpstreamHandle::start(&errand.shared.supervisor) };
        Ok(HttpLease { connection, holder: Holder::Gateway(hop), client: Some(client), _slot: None })
    }

    async fn dial_own_gateway(&self) -> Result<Reached, GateError> {
        let rules = self.errand.rules;
        let url = rules.gateway_url.as_ref();
        let url =
            url.ok_or_else(|| GateError::Unsupported("this sidecar has no upstream_http".to_owned()))?;
        let (name, limit): (Arc<str>, _) =
            (format!("gateway {}", url.address).into(), rules.session.dial_timeout);
        let opening = async {
            HttpConnection::open(
                &Endpoint::new(url.address.clone()),
                rules.tls.for_http(url.is_secure)?,
                limit,
            )
            .await
        };
        match within(limit, "dial_timeout", opening).await {
            Ok(connection) => Ok((name, None, connection)),
            Err(error) => Err(self.errand.failed_dial(&name, error.into())),
        }
    }

    async fn dial_peers(
        &self,
        mut peers: VecDeque<Arc<Peer>>,
        request: &RebindRequest,
    ) -> Result<Reached, GateError> {
        let errand = &self.errand;
        let mut failure = GateError::NoNode("no node is known to hold the database".to_owned());
        for _ in 0..MAX_GATEWAYS_TRIED {
            let Some(peer) = peers.pop_front() else { break };
            let name = peer_name(&peer);
            if !peer.gossips {
                failure = GateError::Unsupported(format!(
                    "{name} does not gossip, so it takes only the native protocol"
                ));
                continue;
            }
            let open = async |endpoint: &Endpoint, user: String, password: &[u8]| {
                let (rules, limit) = (errand.rules, errand.rules.session.dial_timeout);
                let opening = async {
                    let mut connection =
                        HttpConnection::open(endpoint, rules.tls.peers.as_ref(), limit).await?;
                    connection.ask(PEER_METHOD, "/", Vec::new(), &Login::of(&user, password), b"").await?;
                    Ok::<_, ConnectionError>(connection)
                };
                within(limit, "dial_timeout", opening).await
            };
            failure = match errand.rebind(&peer, request, open).await {
                Ok(Dialled::Connected(connection)) => return Ok((name, Some(peer), connection)),
                Ok(Dialled::Redirected(node)) => {
                    errand
                        .shared
                        .cluster
                        .view()
                        .peer(&node)
                        .into_iter()
                        .for_each(|peer| peers.push_front(Arc::clone(peer)));
                    GateError::Redirected { target: name, node }
                }
                Err(error) => errand.failed_dial(&name, error),
            };
            if !failure.is_safe_to_retry() {
                break;
            }
        }
        Err(failure)
    }
}

/// A gateway's name, what gossip knows of it, and a new connection to it.
type Reached = (Arc<str>, Option<Arc<Peer>>, Box<HttpConnection>);
