//! The PeerLink actor: this node's gRPC channel to one peer, and its token for that peer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use actix::{Actor, Addr, Context, Handler, Message, ResponseFuture, Supervised};
use housegate_membership::{Peer, PlacementView};
use housegate_policy::{Signer, sign_peer_token};
use housegate_proto::rpc::peer::peer_client::PeerClient;
use housegate_proto::rpc::peer::rebind_reply::Outcome;
use housegate_proto::rpc::peer::{RebindReply, RebindRequest, Refusal};
use housegate_proto::{Envelope, Secret};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Status;
use tonic::transport::Channel;

use super::admin::{is_transport_error, with_token};
use super::reach::Reach;
use super::{ClusterTrust, TICKET_SEPARATOR};
use crate::net::Endpoint;
use crate::settings::HostPort;
use crate::shared::Shared;
use crate::supervision::child;

/// Pings, sent only while a call is out, replace a connection that has gone silent.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);

/// A link, and the address at which sessions dial its peer.
#[derive(Clone)]
pub(crate) struct Link {
    pub actor: Addr<PeerLink>,
    pub endpoint: Arc<Endpoint>,
    pub reach: Arc<Reach>,
}

/// The links to all peers that have been needed so far. A restarted peer gets a new link.
#[derive(Default)]
pub(crate) struct PeerLinks(Mutex<HashMap<String, (Arc<Peer>, Link)>>);

impl PeerLinks {
    pub fn to(&self, shared: &Arc<Shared>, peer: &Arc<Peer>) -> Link {
        let identity = |peer: &Peer| (peer.generation, peer.indexer_id, peer.port);
        let mut links = self.0.lock();
        if let Some((_, link)) = links.get(&peer.id).filter(|(known, _)| identity(known) == identity(peer)) {
            return link.clone();
        }
        let endpoint = Arc::new(Endpoint::new(HostPort::new(&peer.host, peer.port)));
        let (its_peer, its_endpoint) = (Arc::clone(peer), Arc::clone(&endpoint));
        let actor = shared.keep(|shared| PeerLink::new(shared, its_peer, its_endpoint));
        let link = Link { actor, endpoint, reach: Arc::default() };
        links.insert(peer.id.clone(), (Arc::clone(peer), link.clone()));
        link
    }

    /// What is known of the way to a peer that has been dialled.
    pub fn reach(&self, peer: &Peer) -> Option<Arc<Reach>> {
        let links = self.0.lock();
        links.get(&peer.id).map(|(_, link)| Arc::clone(&link.reach))
    }

    /// Ends the links to peers that the view no longer has.
    pub fn prune(&self, view: &PlacementView) {
        self.0.lock().retain(|id, _| view.peer(id).is_some());
    }
}

pub(crate) struct PeerLink {
    shared: Arc<Shared>,
    peer: Arc<Peer>,
    endpoint: Arc<Endpoint>,
    client: Option<PeerClient<Channel>>,
    /// The token, and when to sign the next.
    token: Option<(Secret, Instant)>,
}

child!(PeerLink, "peer_link");

impl PeerLink {
    fn new(shared: Arc<Shared>, peer: Arc<Peer>, endpoint: Arc<Endpoint>) -> Self {
        Self { shared, peer, endpoint, client: None, token: None }
    }

    pub(super) fn token(&mut self, signer: &dyn Signer) -> Result<Secret, String> {
        if let Some((token, _)) = self.token.as_ref().filter(|(_, renewal)| Instant::now() < *renewal) {
            return Ok(token.clone());
        }
        let ttl = self.shared.rules().peer_token_ttl;
        let token = sign_peer_token(signer, &self.peer.indexer_id.to_string(), ttl, SystemTime::now());
        let token = Secret::new(token.map_err(|error| format!("cannot sign a peer token: {error}"))?);
        self.token = Some((token.clone(), Instant::now() + ttl / 2));
        Ok(token)
    }

    /// The channel connects when first used, and again whenever its connection breaks.
    pub(super) fn client(&mut self) -> PeerClient<Channel> {
        let (shared, endpoint) = (Arc::clone(&self.shared), Arc::clone(&self.endpoint));
        let connect = move |_| {
            let (rules, endpoint) = (shared.rules(), Arc::clone(&endpoint));
            async move {
                let limit = rules.session.dial_timeout;
                let connecting = endpoint.connect(rules.tls.peers.as_ref(), limit);
                crate::net::within(limit, "dial_timeout", connecting)
                    .await
                    .map(|(stream, _)| TokioIo::new(stream))
            }
        };
        let channel = || {
            Channel::from_static("http://peer")
                .http2_keep_alive_interval(PING_INTERVAL)
                .keep_alive_timeout(PING_TIMEOUT)
                .connect_with_connector_lazy(tower::service_fn(connect))
        };
        self.client.get_or_insert_with(|| PeerClient::new(channel())).clone()
    }
}

impl Actor for PeerLink {
    type Context = Context<Self>;
}

impl Supervised for PeerLink {
    fn restarting(&mut self, _: &mut Context<Self>) {
        *self = Self::new(Arc::clone(&self.shared), Arc::clone(&self.peer), Arc::clone(&self.endpoint));
    }
}

/// Asks the peer to take a session. An error says why it cannot be asked, or why it refuses.
#[derive(Message)]
#[rtype(result = "Result<Rebound, String>")]
pub(crate) struct RebindToPeer(pub RebindRequest);

pub(crate) enum Rebound {
    /// The user and password of the Hello that the peer expects.
    Confirmed { user: String, password: Secret },
    /// The id of the node to ask instead.
    Redirected(String),
}

impl Handler<RebindToPeer> for PeerLink {
    type Result = ResponseFuture<Result<Rebound, String>>;

    fn handle(&mut self, RebindToPeer(request): RebindToPeer, _: &mut Context<Self>) -> Self::Result {
        let shared = Arc::clone(&self.shared);
        let signer = if self.peer.gossips {
            shared.trust.as_ref().map(|trust| &trust.signer)
        } else {
            shared.signer.as_ref()
        };
        let signed = signer
            .ok_or_else(|| {
                "it is known only from network state, so dialling it needs relay_private_key_hex".to_owned()
            })
            .and_then(|signer| Ok((signer.address().to_string(), self.token(&**signer)?)));
        let client = self.peer.gossips.then(|| self.client());
        Box::pin(async move {
            let (address, token) = signed?;
            let user = Envelope::Peer { address: &address, forwarded: !request.leg }.to_string();
            let (Some(client), Some(trust)) = (client, &shared.trust) else {
                return Ok(Rebound::Confirmed { user, password: token });
            };
            match call(client, trust, &token, request).await.map_err(describe)? {
                Outcome::Ticket(ticket) => {
                    let password = Secret::new(format!("{}{TICKET_SEPARATOR}{ticket}", token.expose()));
                    Ok(Rebound::Confirmed { user, password })
                }
                Outcome::Redirect(node) => Ok(Rebound::Redirected(node)),
                Outcome::Refusal(refusal) => Err(match Refusal::try_from(refusal) {
                    Ok(Refusal::Draining) => "it is draining",
                    Ok(Refusal::NotMine) => "it does not hold the database",
                    Ok(Refusal::Busy) => "it has too many sessions on their way to it",
                    Ok(Refusal::Unspecified) | Err(_) => "it refuses the session",
                }
                .to_owned()),
            }
        })
    }
}

async fn call(
    mut client: PeerClient<Channel>,
    trust: &ClusterTrust,
    token: &Secret,
    mut request: RebindRequest,
) -> Result<Outcome, Status> {
    request.nonce = rand::random::<[u8; 16]>().into();
    let attempt = || with_token(trust.requests.seal(&request), token);
    let reply = match client.rebind_to_peer(attempt()?).await {
        // The connection may have died since the last call. An unused ticket does no harm.
        Err(status) if is_transport_error(&status) => client.rebind_to_peer(attempt()?).await,
        reply => reply,
    };
    let reply: RebindReply = trust.replies.open(reply?.get_ref())?;
    reply
        .outcome
        .filter(|_| reply.nonce == request.nonce)
        .ok_or_else(|| Status::data_loss("its reply is not to this request"))
}

/// The innermost cause, which for a transport error is the telling one.
pub(super) fn describe(status: Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(&status), |error| error.source());
    causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}
