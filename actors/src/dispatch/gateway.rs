//! Dispatch to another gateway: a peer, a sidecar's upstream, or the target of a route.
//!
//! Such a connection belongs to one session. The gateway at the other end does the pooling.

use std::collections::VecDeque;
use std::sync::Arc;

use housegate_membership::Peer;
use housegate_proto::ClientHello;
use rand::seq::SliceRandom;

use super::lease::{Holder, Hop, Lease};
use super::rebind::{Dialled, MAX_GATEWAYS_TRIED, peer_name};
use super::{Dispatcher, Errand, Tried};
use crate::error::GateError;
use crate::net::{Endpoint, TlsConnector, within};
use crate::peer::{ROUTER_MARK, UNBILLED_MARK, UNLIMITED_MARK};
use crate::pipeline::Destination;
use crate::rules::Rules;
use crate::settings::{HostPort, PoolSettings};
use crate::upstream::{Connection, ConnectionError, UpstreamHandle};

enum Target {
    Peer(Arc<Peer>),
    Address(HostPort),
}

impl Target {
    fn name(&self) -> Arc<str> {
        match self {
            Self::Peer(peer) => peer_name(peer),
            Self::Address(address) => format!("gateway {address}").into(),
        }
    }
}

impl Dispatcher {
    pub(super) async fn lease_gateway(
        &mut self,
        errand: &Errand<'_>,
        tried: &mut Tried,
    ) -> Result<Lease, GateError> {
        if let Some(held) = self.held.take_if(|held| held.serves(errand.destination))
            && let Ok(lease) = held.resume(errand).await
        {
            return Ok(lease);
        }
        let mut targets = self.targets(errand)?;
        targets.sort_by_key(|target| tried.gateways.contains(&target.name()));
        let mut targets = VecDeque::from(targets);
        let mut failure = GateError::NoNode("network state lists no gateway to connect to".to_owned());
        for _ in 0..MAX_GATEWAYS_TRIED {
            let Some(target) = targets.pop_front() else { break };
            let name = target.name();
            let outcome = match self.dial(errand, &target, &name).await {
                Ok(Dialled::Connected(connection)) => {
                    let peer = if let Target::Peer(peer) = target { Some(peer) } else { None };
                    let hop = Hop { name, peer, upstream: UpstreamHandle::start(&errand.shared.supervisor) };
                    let mut lease = Lease {
                        connection,
                        holder: Holder::Gateway(hop),
                        is_reused: false,
                        is_visit: false,
                        slot: None,
                    };
                    self.prepare(errand, &mut lease).await.map(|()| lease)
                }
                Ok(Dialled::Redirected(node)) => {
                    if let Some(peer) = errand.shared.cluster.view().peer(&node) {
                        targets.push_front(Target::Peer(Arc::clone(peer)));
                    }
                    Err(GateError::Redirected { target: name, node })
                }
                Err(error) => Err(error),
            };
            match outcome {
                Err(error) if error.is_safe_to_retry() => failure = error,
                outcome => return outcome,
            }
        }
        Err(failure)
    }

    /// The gateways that may serve the errand, in the order to try them.
    fn targets(&self, errand: &Errand<'_>) -> Result<Vec<Target>, GateError> {
        let shared = errand.shared;
        match (errand.destination, shared.sidecar.as_ref().and_then(|sidecar| sidecar.upstream.as_ref())) {
            (Destination::Route(address), _) | (_, Some(address)) => {
                Ok(vec![Target::Address(address.clone())])
            }
            (Destination::Peers(peers), _) => {
                Ok(errand.ranked(peers)?.into_iter().map(Target::Peer).collect())
            }
            _ => {
                if let Some(error) = shared
                    .cluster
                    .network_state()
                    .filter(|status| !status.loaded)
                    .and_then(|status| status.error)
                {
                    return Err(GateError::NoNode(format!("network state is unavailable: {error}")));
                }
                let account =
                    shared.signer.as_ref().map(|signer| signer.address().to_string()).unwrap_or_default();
                let (mut choices, is_bootstrap) = shared.cluster.view().sidecar_choices(&account);
                if is_bootstrap && !choices.is_empty() {
                    tracing::warn!(account, "the account has no database yet, so any gateway is chosen");
                    shared.metrics.bootstrap_fallbacks.inc();
                }
                choices.shuffle(&mut rand::rng());
                Ok(choices.iter().map(|peer| Target::Address(HostPort::new(&peer.host, peer.port))).collect())
            }
        }
    }

    async fn dial(
        &self,
        errand: &Errand<'_>,
        target: &Target,
        name: &Arc<str>,
    ) -> Result<Dialled<Connection>, GateError> {
        let hello = ClientHello { database: self.database(errand).to_owned(), ..self.hello.clone() };
        let tls = &errand.rules.tls;
        let tls = if errand.shared.sidecar.is_some() { &tls.upstream } else { &tls.peers };
        let outcome = match target {
            Target::Address(address) => {
                open(errand.rules, &Endpoint::new(address.clone()), tls.as_ref(), &hello, false)
                    .await
                    .map(Dialled::Connected)
            }
            Target::Peer(peer) if !peer.gossips && errand.shared.dials_as_client() => {
                if hello.client_name.contains(ROUTER_MARK) {
                    let problem = "has no ClickHouse, and the session has passed a router-only node already";
                    return Err(GateError::NoNode(format!("node {} {problem}", errand.shared.node_id)));
                }
                let hello = ClientHello { client_name: hello.client_name + ROUTER_MARK, ..hello };
                let endpoint = Endpoint::new(HostPort::new(&peer.host, peer.port));
                open(errand.rules, &endpoint, errand.rules.tls.upstream.as_ref(), &hello, false)
                    .await
                    .map(Dialled::Connected)
            }
            Target::Peer(peer) => self.rebind(errand, peer, hello).await,
        };
        outcome.map_err(|error| errand.failed_dial(name, error))
    }

    async fn rebind(
        &self,
        errand: &Errand<'_>,
        peer: &Arc<Peer>,
        mut hello: ClientHello,
    ) -> Result<Dialled<Connection>, ConnectionError> {
        let request = errand.rebind_request(&hello.database, self.state.replays().len());
        if let Some(anchor) = errand.anchor.filter(|_| !request.leg) {
            anchor.clone_into(&mut hello.database);
        }
        if !peer.gossips {
            hello.client_name.push_str(if request.billed { UNLIMITED_MARK } else { UNBILLED_MARK });
        }
        let log_in = async |endpoint: &Endpoint, user: String, password: &[u8]| {
            let hello = ClientHello { user, password: password.to_vec(), ..hello.clone() };
            open(errand.rules, endpoint, errand.rules.tls.peers.as_ref(), &hello, peer.gossips).await
        };
        errand.rebind(peer, &request, log_in).await
    }
}

/// Connects and logs in within `dial_timeout`. A peer that gossip vouches for gets longer, since it may
/// have to wait for a connection of its own pool, or to try a second replica.
async fn open(
    rules: &Rules,
    endpoint: &Endpoint,
    tls: Option<&TlsConnector>,
    hello: &ClientHello,
    is_watched: bool,
) -> Result<Box<Connection>, ConnectionError> {
    let limit = rules.session.dial_timeout;
    let opening = Connection::open(endpoint, tls, limit, hello);
    if !is_watched {
        return within(limit, "dial_timeout", opening).await;
    }
    let wait =
        rules.groups.first().map_or(PoolSettings::default().wait_timeout, |group| group.pool.wait_timeout);
    within(limit + wait, "dial_timeout plus pool.wait_timeout", opening).await
}
