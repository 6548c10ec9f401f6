//! The InternalPort actor: answers peers' gRPC calls, and holds the tickets that it has handed out.

use std::collections::HashMap;
use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, MessageResult, Supervised};
use housegate_membership::Placement;
use housegate_proto::rpc::peer::peer_server::{Peer, PeerServer};
use housegate_proto::rpc::peer::rebind_reply::Outcome;
use housegate_proto::rpc::peer::{RebindReply, RebindRequest, Refusal, Sealed};
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tonic::{Request, Response, Status};

use super::ClusterTrust;
use crate::net::Stream;
use crate::shared::{Phase, Shared};
use crate::supervision::child;

const TICKET_LIFETIME: Duration = Duration::from_secs(15);
const MAX_TICKETS: usize = 20_000;
const MAX_CALL_BYTES: usize = 256 << 10;
const MAX_CALLERS: usize = 4096;

pub(crate) struct InternalPort {
    shared: Arc<Shared>,
    tickets: HashMap<String, (RebindRequest, Instant)>,
    /// One task a gRPC connection.
    callers: JoinSet<()>,
}

child!(InternalPort, "internal_port");

impl InternalPort {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, tickets: HashMap::new(), callers: JoinSet::new() }
    }
}

impl Actor for InternalPort {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.run_interval(TICKET_LIFETIME / 3, |this, _| {
            this.tickets.retain(|_, (_, issued)| issued.elapsed() < TICKET_LIFETIME);
        });
    }
}

impl Supervised for InternalPort {
    fn restarting(&mut self, _: &mut Context<Self>) {
        *self = Self::new(Arc::clone(&self.shared));
    }
}

/// The forward decision, on the receiving side.
#[derive(Message)]
#[rtype(result = "Outcome")]
struct Rebind(RebindRequest);

impl Handler<Rebind> for InternalPort {
    type Result = MessageResult<Rebind>;

    fn handle(&mut self, Rebind(request): Rebind, _: &mut Context<Self>) -> Self::Result {
        let refuse = |refusal: Refusal| MessageResult(Outcome::Refusal(refusal.into()));
        if self.shared.is_draining() {
            return refuse(Refusal::Draining);
        }
        if self.tickets.len() >= MAX_TICKETS {
            return refuse(Refusal::Busy);
        }
        let view = self.shared.cluster.view();
        match view.place(&request.database) {
            Placement::Local => {}
            // It may have been created a moment ago; ClickHouse will say.
            Placement::Unknown if view.network().is_none() && self.shared.groups.has_replicas() => {}
            Placement::Peers([owner, ..]) => return MessageResult(Outcome::Redirect(owner.id.clone())),
            _ => return refuse(Refusal::NotMine),
        }
        let ticket = hex::encode(rand::random::<[u8; 16]>());
        self.tickets.insert(ticket.clone(), (request, Instant::now()));
        MessageResult(Outcome::Ticket(ticket))
    }
}

/// Trades a ticket, once, for the request that it answered.
#[derive(Message)]
#[rtype(result = "Option<RebindRequest>")]
pub(crate) struct Redeem(pub String);

impl Handler<Redeem> for InternalPort {
    type Result = Option<RebindRequest>;

    fn handle(&mut self, Redeem(ticket): Redeem, _: &mut Context<Self>) -> Self::Result {
        let (request, issued) = self.tickets.remove(&ticket)?;
        (issued.elapsed() < TICKET_LIFETIME).then_some(request)
    }
}

/// A connection that turned out to speak HTTP/2, and the bytes already read from it.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct ServeCalls(pub Stream, pub Vec<u8>);

impl Handler<ServeCalls> for InternalPort {
    type Result = ();

    fn handle(&mut self, ServeCalls(mut stream, preface): ServeCalls, ctx: &mut Context<Self>) {
        while self.callers.try_join_next().is_some() {}
        if self.callers.len() >= MAX_CALLERS
            || self.shared.phase() == Phase::Draining
            || stream.rehome().is_err()
        {
            return;
        }
        let is_peer = Arc::new(AtomicBool::new(false));
        let calls =
            Calls { shared: Arc::clone(&self.shared), port: ctx.address(), is_peer: Arc::clone(&is_peer) };
        let service =
            TowerToHyperService::new(PeerServer::new(calls).max_decoding_message_size(MAX_CALL_BYTES));
        let (reader, writer) = tokio::io::split(stream);
        let io = TokioIo::new(tokio::io::join(Cursor::new(preface).chain(reader), writer));
        let connection =
            http2::Builder::new(TokioExecutor::new()).timer(TokioTimer::new()).serve_connection(io, service);
        let time_to_prove_itself = self.shared.rules().session.handshake_timeout;
        self.callers.spawn(async move {
            let stranger = async {
                sleep(time_to_prove_itself).await;
                if is_peer.load(Relaxed) {
                    std::future::pending().await
                }
            };
            tokio::select! {
                _ = connection => {}
                () = stranger => {}
            }
        });
    }
}

/// Hangs up on all callers, so that they dial again and reach the process that has the port now.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct CloseCalls;

impl Handler<CloseCalls> for InternalPort {
    type Result = ();

    fn handle(&mut self, _: CloseCalls, _: &mut Context<Self>) {
        self.callers.abort_all();
    }
}

/// The gRPC service of one connection. It checks and unseals; the actor decides.
struct Calls {
    shared: Arc<Shared>,
    port: Addr<InternalPort>,
    is_peer: Arc<AtomicBool>,
}

impl Calls {
    /// The keys to open a call with, if its token is a peer's.
    fn admit(&self, call: &Request<Sealed>) -> Result<&ClusterTrust, Status> {
        let trust =
            self.shared.trust.as_ref().ok_or_else(|| Status::unimplemented("this node does not gossip"))?;
        let token = call
            .metadata()
            .get("authorization")
            .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let token = token.ok_or_else(|| Status::unauthenticated("the internal port admits only peers"))?;
        let audience = self.shared.cluster.indexer_id().to_string();
        trust
            .verifier
            .verify(token, &audience, SystemTime::now())
            .map_err(|error| Status::unauthenticated(error.to_string()))?;
        Ok(trust)
    }
}

#[tonic::async_trait]
impl Peer for Calls {
    async fn administer(&self, call: Request<Sealed>) -> Result<Response<Sealed>, Status> {
        let trust = self.admit(&call)?;
        let request = trust.admin_requests.open(call.get_ref())?;
        self.is_peer.store(true, Relaxed);
        let reply = self.shared.admin_desk.answer(&self.shared, request).await?;
        Ok(Response::new(trust.admin_replies.seal(&reply)))
    }

    async fn kill(&self, call: Request<Sealed>) -> Result<Response<Sealed>, Status> {
        let trust = self.admit(&call)?;
        let request = trust.kill_requests.open(call.get_ref())?;
        self.is_peer.store(true, Relaxed);
        Ok(Response::new(trust.kill_replies.seal(&super::kill::answer(&self.shared, request).await)))
    }

    async fn rebind_to_peer(&self, call: Request<Sealed>) -> Result<Response<Sealed>, Status> {
        let trust = self.admit(&call)?;
        let request: RebindRequest = trust.requests.open(call.get_ref())?;
        self.is_peer.store(true, Relaxed);

        // A node that has just started cannot tell yet what is its own.
        self.shared.cluster.until_settled().await;
        let nonce = request.nonce.clone();
        let outcome = self
            .port
            .send(Rebind(request))
            .await
            .map_err(|_| Status::unavailable("its internal port restarted"))?;
        Ok(Response::new(trust.replies.seal(&RebindReply { nonce, outcome: Some(outcome) })))
    }
}
