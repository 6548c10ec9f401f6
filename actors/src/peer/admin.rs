//! Admin requests between nodes: one node passes a request of the admin API on, and the other answers it.
//!
//! The links know nothing of the routes. A request that changes something is good for one process, one
//! minute and one use, so that overhearing it gives no way to repeat it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Handler, Message};
use housegate_membership::{NodeState, Peer};
use housegate_proto::Secret;
use housegate_proto::rpc::peer::peer_client::PeerClient;
use housegate_proto::rpc::peer::{AdminReply, AdminRequest, Sealed};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::ClusterTrust;
use super::link::{PeerLink, describe};
use crate::history::since_1970;
use crate::shared::Shared;

/// The largest answer that one node takes from another.
pub const MAX_ADMIN_REPLY_BYTES: usize = 64 << 20;
const MAX_QUEUED_CALLS: usize = 64;
const CHANGE_LIFETIME: Duration = Duration::from_secs(60);
const MAX_REMEMBERED_CHANGES: usize = 100_000;

/// A request of the admin API, as nodes pass it on.
#[derive(Clone, Debug)]
pub struct AdminCall {
    /// A POST, rather than a GET.
    pub is_change: bool,
    /// The path below `/admin`, and the query string.
    pub uri: String,
    /// Who asked, for the log.
    pub by: String,
    pub body: Vec<u8>,
}

/// The status and the body of the answer.
pub struct AdminAnswer {
    pub status: u16,
    pub body: Vec<u8>,
}

/// A peer's request, and where its answer goes.
pub type IncomingCall = (AdminCall, oneshot::Sender<AdminAnswer>);

/// Where peers' requests wait for the node's host.
#[derive(Default)]
pub(crate) struct AdminDesk {
    host: Mutex<Option<mpsc::Sender<IncomingCall>>>,
    /// The nonces of recent changes.
    seen: Mutex<HashMap<Vec<u8>, Instant>>,
}

impl AdminDesk {
    pub fn open(&self) -> mpsc::Receiver<IncomingCall> {
        let (sender, calls) = mpsc::channel(MAX_QUEUED_CALLS);
        *self.host.lock() = Some(sender);
        calls
    }

    /// Answers the request of a peer, whose seal has been checked.
    pub(super) async fn answer(&self, shared: &Shared, request: AdminRequest) -> Result<AdminReply, Status> {
        if request.node != shared.node_id {
            return Err(Status::failed_precondition(format!("node {} has its address now", shared.node_id)));
        }
        if request.is_change {
            let members = shared.cluster.view().members().cloned().unwrap_or_default();
            let own = members.nodes.iter().find(|member| member.is_self);
            self.admit_change(&request, own.map(|member| member.generation))?;
        }
        let AdminRequest { nonce, is_change, uri, by, body, .. } = request;
        let (reply, answer) = oneshot::channel();
        let host = self.host.lock().clone();
        host.and_then(|host| host.try_send((AdminCall { is_change, uri, by, body }, reply)).ok())
            .ok_or_else(|| {
                Status::resource_exhausted("it is starting, stopping or busy with other admin calls")
            })?;
        let AdminAnswer { status, body } = answer.await.map_err(|_| Status::aborted("it is stopping"))?;
        Ok(AdminReply { nonce, status: status.into(), body })
    }

    fn admit_change(&self, request: &AdminRequest, generation: Option<u64>) -> Result<(), Status> {
        if Some(request.generation) != generation {
            return Err(Status::failed_precondition("it has just restarted; ask again"));
        }
        if since_1970().as_secs().abs_diff(request.sent_at) > CHANGE_LIFETIME.as_secs() {
            let problem = format!("its clock is more than {CHANGE_LIFETIME:?} from the asking node's");
            return Err(Status::failed_precondition(problem));
        }
        let mut seen = self.seen.lock();
        // A request from a clock that is ahead is good for up to twice its lifetime.
        seen.retain(|_, when| when.elapsed() <= 3 * CHANGE_LIFETIME);
        if seen.len() >= MAX_REMEMBERED_CHANGES {
            return Err(Status::resource_exhausted("it has had too many changes in the last minutes"));
        }
        match seen.insert(request.nonce.clone(), Instant::now()) {
            None => Ok(()),
            Some(_) => Err(Status::already_exists("it got the request, but its answer was lost")),
        }
    }
}

/// Asks a link for its channel and its token.
#[derive(Message)]
#[rtype(result = "Result<(PeerClient<Channel>, Secret), String>")]
pub(super) struct LendChannel(pub Arc<dyn housegate_policy::Signer>);

impl Handler<LendChannel> for PeerLink {
    type Result = Result<(PeerClient<Channel>, Secret), String>;

    fn handle(&mut self, LendChannel(signer): LendChannel, _: &mut Self::Context) -> Self::Result {
        Ok((self.client().max_decoding_message_size(MAX_ADMIN_REPLY_BYTES), self.token(&*signer)?))
    }
}

/// Passes a request to a peer. An error says why there is no answer.
pub(crate) async fn ask_peer(
    shared: &Arc<Shared>,
    peer: &Arc<Peer>,
    call: AdminCall,
    patience: Duration,
) -> Result<AdminAnswer, String> {
    const DEAD: &str = "gossip finds it dead";
    let trust = shared.trust.as_ref().filter(|_| peer.gossips);
    let trust = trust.ok_or("it is known only from network state, and takes no admin calls")?;
    if peer.state == NodeState::Dead {
        return Err(DEAD.to_owned());
    }
    let request = AdminRequest {
        nonce: rand::random::<[u8; 16]>().into(),
        node: peer.id.clone(),
        generation: peer.generation,
        sent_at: since_1970().as_secs(),
        is_change: call.is_change,
        uri: call.uri,
        by: call.by,
        body: call.body,
    };
    let asking = async {
        let lent = shared.links.to(shared, peer).actor.send(LendChannel(Arc::clone(&trust.signer))).await;
        let (client, token) = lent.map_err(|_| "the link to it restarted")??;
        send(client, trust, &token, &request).await.map_err(explain)
    };
    tokio::select! {
        answer = timeout(patience, asking) => answer.map_err(|_| format!("no answer within {patience:?}"))?,
        () = shared.cluster.until_dead(&peer.id) => Err(DEAD.to_owned()),
    }
}

async fn send(
    mut client: PeerClient<Channel>,
    trust: &ClusterTrust,
    token: &Secret,
    request: &AdminRequest,
) -> Result<AdminAnswer, Status> {
    let attempt = || with_token(trust.admin_requests.seal(request), token);
    let reply = match client.administer(attempt()?).await {
        // The connection may have died since the last call. The nonce keeps a change from being made twice.
        Err(status) if is_transport_error(&status) => client.administer(attempt()?).await,
        reply => reply,
    };
    let reply: AdminReply = trust.admin_replies.open(reply?.get_ref())?;
    match u16::try_from(reply.status) {
        Ok(status) if reply.nonce == request.nonce => Ok(AdminAnswer { status, body: reply.body }),
        _ => Err(Status::data_loss("its reply is not to this request")),
    }
}

pub(super) fn with_token(sealed: Sealed, token: &Secret) -> Result<tonic::Request<Sealed>, Status> {
    let bearer =
        format!("Bearer {}", token.expose()).parse().map_err(|_| Status::internal("malformed token"))?;
    let mut call = tonic::Request::new(sealed);
    call.metadata_mut().insert("authorization", bearer);
    Ok(call)
}

pub(super) fn is_transport_error(status: &Status) -> bool {
    matches!(status.code(), Code::Unavailable | Code::Unknown | Code::Cancelled | Code::Internal)
}

fn explain(status: Status) -> String {
    // This is how a gRPC server answers a call that it does not know.
    if status.code() == Code::Unimplemented && status.message().is_empty() {
        return "it runs an older version, which takes no admin calls".to_owned();
    }
    describe(status)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_good_for_one_process_one_minute_and_one_use() {
        let (desk, now) = (AdminDesk::default(), since_1970().as_secs());
        let admit = |nonce: u8, generation, sent_at| {
            let request = AdminRequest { nonce: vec![nonce], generation, sent_at, ..AdminRequest::default() };
            desk.admit_change(&request, Some(7)).map_err(|status| status.code())
        };
        assert_eq!(admit(1, 7, now), Ok(()));
        assert_eq!(admit(1, 7, now), Err(Code::AlreadyExists));
        assert_eq!(admit(2, 6, now), Err(Code::FailedPrecondition));
        assert_eq!(admit(3, 7, now - 600), Err(Code::FailedPrecondition));
    }

    #[test]
    fn a_node_without_the_call_is_named_as_older() {
        assert!(explain(Status::unimplemented("")).contains("older version"));
        assert_eq!(explain(Status::unimplemented("version 9 is not known")), "version 9 is not known");
    }
}
