//! Dispatch to another gateway: a peer, a sidecar's upstream, or the target of a route.
//!
//! Such a connection belongs to one session. The gateway at the other end does the pooling.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use housegate_membership::{NodeState, Peer};
use housegate_proto::ClientHello;
use housegate_proto::rpc::peer::RebindRequest;
use rand::seq::SliceRandom;

use super::lease::{Holder, Hop, Lease};
use super::{Dispatcher, Errand, Tried};
use crate::error::{GateError, is_unreachable};
use crate::net::{Endpoint, TlsConnector, within};
use crate::peer::{ROUTER_MARK, RebindToPeer, Rebound, UNBILLED_MARK, UNLIMITED_MARK};
use crate::pipeline::Destination;
use crate::rules::Rules;
use crate::settings::{HostPort, PoolSettings};
use crate::upstream::{Connection, ConnectionError, UpstreamHandle};

/// How many gateways one request tries.
const MAX_GATEWAYS_TRIED: usize = 3;
/// Lets a peer's old process finish letting go of the port.
const HANDOVER_PAUSE: Duration = Duration::from_millis(50);

enum Target {
    Peer(Arc<Peer>),
    Address(HostPort),
}

impl Target {
    fn name(&self) -> Arc<str> {
        match self {
            Self::Peer(peer) => format!("node {}", peer.id).into(),
            Self::Address(address) => format!("gateway {address}").into(),
        }
    }
}

/// What came of dialling a target.
enum Dialled {
    Connected(Box<Connection>),
    Redirected(String),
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
                    Err(GateError::unreachable(
                        &name,
                        format_args!("it says that node {node} holds the database"),
                    ))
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
                let mut ready: Vec<_> =
                    peers.iter().filter(|peer| peer.state == NodeState::Ready).cloned().collect();
                if let ([], [peer, ..]) = (ready.as_slice(), peers.as_slice()) {
                    let problem = format!("node {} is draining, and no other holds the database", peer.id);
                    return Err(GateError::NoNode(problem));
                }
                // Sessions spread over the reachable nodes of one indexer; the lowest indexer comes first.
                let has_failed =
                    |peer: &Peer| shared.links.reach(peer).is_some_and(|reach| reach.has_failed_lately());
                ready.shuffle(&mut rand::rng());
                ready.sort_by_cached_key(|peer| (peer.indexer_id, has_failed(peer)));
                Ok(ready.into_iter().map(Target::Peer).collect())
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
    ) -> Result<Dialled, GateError> {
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
            Target::Peer(peer) => {
                let mut outcome = self.rebind(errand, peer, hello.clone()).await;
                if outcome.as_ref().is_err_and(|error| may_be_handover(errand, peer, error)) {
                    tokio::time::sleep(HANDOVER_PAUSE).await;
                    outcome = self.rebind(errand, peer, hello).await;
                }
                let label = match &outcome {
                    Ok(Dialled::Connected(_)) => "confirmed",
                    Ok(Dialled::Redirected(_)) => "redirected",
                    Err(_) => "failed",
                };
                if let Some(reach) = errand.shared.links.reach(peer) {
                    reach.note_dial(!matches!(outcome, Err(ConnectionError::Io(_))));
                }
                errand.shared.metrics.rebinds.with_label_values(&[label]).inc();
                outcome
            }
        };
        outcome.map_err(|error| match error {
            ConnectionError::Exception(exception) => GateError::Server(exception),
            ConnectionError::Io(error) => {
                errand.shared.metrics.count_dial_error(&error);
                GateError::unreachable(name, error)
            }
        })
    }

    async fn rebind(
        &self,
        errand: &Errand<'_>,
        peer: &Arc<Peer>,
        mut hello: ClientHello,
    ) -> Result<Dialled, ConnectionError> {
        let Errand { shared, rules, caller, .. } = errand;
        let link = shared.links.to(shared, peer);
        let billed = shared.usage.is_some() && rules.authenticator.is_some();
        let leg = caller.leg.as_deref();
        let anchor = errand.anchor.map(str::to_owned);
        let request = RebindRequest {
            nonce: Vec::new(),
            origin_node: shared.node_id.clone(),
            current_database: anchor.is_some().then(|| hello.database.clone()),
            database: anchor.clone().unwrap_or_else(|| hello.database.clone()),
            leg: leg.is_some(),
            authenticated: leg.is_some_and(|leg| leg.signer.is_some()),
            signer: leg.and_then(|leg| leg.signer).map(|signer| signer.to_string()).unwrap_or_default(),
            gated: rules.has_tenants(),
            user: caller.user.clone(),
            password: caller.password.clone(),
            principal: caller.principal_for_peer(),
            client_address: caller.address.to_string(),
            replayed_statements: u32::try_from(self.state.replays().len()).unwrap_or(u32::MAX),
            client_certified: caller.is_certified,
            limited: shared.limiter.is_some() && (rules.authenticator.is_some() || caller.is_verified()),
            billed,
        };
        if let Some(anchor) = anchor.filter(|_| leg.is_none()) {
            hello.database = anchor;
        }
        let asking = async {
            let answer = link.actor.send(RebindToPeer(request)).await;
            answer.unwrap_or_else(|_| Err("the link to it restarted".to_owned())).map_err(io::Error::other)
        };
        let connecting = async {
            match within(rules.session.dial_timeout, "dial_timeout", asking).await? {
                Rebound::Redirected(node) => Ok(Dialled::Redirected(node)),
                Rebound::Confirmed { user, password } => {
                    (hello.user, hello.password) = (user, password.expose().into());
                    if !peer.gossips {
                        hello.client_name.push_str(if billed { UNLIMITED_MARK } else { UNBILLED_MARK });
                    }
                    open(rules, &link.endpoint, rules.tls.peers.as_ref(), &hello, peer.gossips)
                        .await
                        .map(Dialled::Connected)
                }
            }
        };
        tokio::select! {
            outcome = connecting => outcome,
            () = shared.cluster.until_dead(&peer.id) => Err(io::Error::other("gossip finds it dead").into()),
        }
    }
}

/// Whether a new process may have taken the peer's place during a rebind. That voids the ticket, or the
/// old process hangs up or says that it drains, while gossip goes on calling the node ready.
fn may_be_handover(errand: &Errand<'_>, peer: &Peer, error: &ConnectionError) -> bool {
    match error {
        ConnectionError::Exception(exception) => is_unreachable(exception),
        ConnectionError::Io(error) => {
            let view = errand.shared.cluster.view();
            let is_ready = view.peer(&peer.id).is_some_and(|peer| peer.state == NodeState::Ready);
            peer.gossips && is_ready && error.kind() != io::ErrorKind::TimedOut
        }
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
