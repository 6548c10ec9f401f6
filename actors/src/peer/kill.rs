//! KILL QUERY between nodes: the node that runs the statement asks every other to run it on its own servers.
//!
//! The other authenticates the client and narrows the statement by its own rules, as if it had been asked first.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use housegate_membership::Peer;
use housegate_policy::Protocol;
use housegate_proto::Setting;
use housegate_proto::rpc::peer::{self, KillReply, KillRequest};
use tokio::time::timeout;

use super::admin::{LendChannel, is_transport_error, with_token};
use super::link::describe;
use crate::history::since_1970;
use crate::pipeline::{Caller, KILL_PATIENCE, Request, Trail, kill_for_peer, sign_in};
use crate::shared::Shared;

/// How long an overheard request could be repeated for.
const REQUEST_LIFETIME: Duration = Duration::from_secs(60);

/// Passes a KILL QUERY to a peer. An error says why there is no answer.
pub(crate) async fn ask_to_kill(
    shared: &Arc<Shared>,
    peer: &Arc<Peer>,
    request: &Request<'_>,
) -> Result<KillReply, String> {
    let trust = shared.trust.as_ref().ok_or("this node does not gossip")?;
    let pairs = |settings: &[Setting]| {
        settings
            .iter()
            .map(|setting| peer::Setting { name: setting.name.to_vec(), value: setting.value.to_vec() })
            .collect()
    };
    let request = KillRequest {
        nonce: rand::random::<[u8; 16]>().into(),
        sent_at: since_1970().as_secs(),
        client: Some(request.caller.for_peer(shared)),
        sql: request.sql.to_vec(),
        settings: pairs(request.settings),
        parameters: pairs(request.parameters),
    };
    let asking = async {
        let lent = shared.links.to(shared, peer).actor.send(LendChannel(Arc::clone(&trust.signer))).await;
        let (mut client, token) = lent.map_err(|_| "the link to it restarted")??;
        let call = async {
            let sealed = || with_token(trust.kill_requests.seal(&request), &token);
            let reply = match client.kill(sealed()?).await {
                // The connection may have died since the last call, and killing twice does no harm.
                Err(status) if is_transport_error(&status) => client.kill(sealed()?).await,
                reply => reply,
            };
            trust.kill_replies.open::<KillReply>(reply?.get_ref())
        };
        let reply = call.await.map_err(describe)?;
        if reply.nonce == request.nonce {
            Ok(reply)
        } else {
            Err("its reply is not to this request".to_owned())
        }
    };
    let patience = KILL_PATIENCE + shared.rules().session.dial_timeout;
    tokio::select! {
        answer = timeout(patience, asking) => answer.map_err(|_| format!("no answer within {patience:?}"))?,
        () = shared.cluster.until_dead(&peer.id) => Ok(KillReply::default()),
    }
}

/// Answers the request of a peer, whose seal has been checked.
pub(super) async fn answer(shared: &Arc<Shared>, request: KillRequest) -> KillReply {
    let KillRequest { nonce, sent_at, client, sql, settings, parameters } = request;
    if since_1970().as_secs().abs_diff(sent_at) > REQUEST_LIFETIME.as_secs() {
        let failure = format!(
            "the clock of node {} is more than {REQUEST_LIFETIME:?} from the asking node's",
            shared.node_id
        );
        return KillReply { nonce, queries: Vec::new(), failure: Some(failure) };
    }
    let rules = shared.rules();
    let mut caller = Caller::new(Protocol::Native, SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)), false);
    let unpack = |pairs: Vec<peer::Setting>| -> Vec<_> {
        pairs
            .into_iter()
            .map(|pair| Setting { name: pair.name.into(), flags: 0, value: pair.value.into() })
            .collect()
    };
    let (id, sql, settings, parameters) =
        (Bytes::new(), Bytes::from(sql), unpack(settings), unpack(parameters));
    let trail = Trail::default();
    let killing = async {
        caller.take_over(shared, &rules, client.unwrap_or_default())?;
        sign_in(shared, &rules, &mut caller).await?;
        let request = Request {
            settings: &settings,
            parameters: &parameters,
            ..Request::new(&caller, &id, &sql, &trail)
        };
        kill_for_peer(shared, &rules, &request).await
    };
    // A client that this node does not admit has no query here.
    KillReply { nonce, ..killing.await.unwrap_or_default() }
}
