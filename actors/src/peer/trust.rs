//! The keys that members of one gossip cluster derive from its secret.

use std::sync::Arc;

use housegate_membership::{ClusterKey, Sealer};
use housegate_policy::{KeySigner, PeerVerifier, Signer};
use housegate_proto::rpc::peer::{Sealed, VERSION};
use prost::Message;
use tonic::Status;

/// Members sign with a key of their own even where there is a relay key. Their tokens open nothing
/// without a ticket, so one that is overheard is worthless.
pub(crate) struct ClusterTrust {
    pub signer: Arc<dyn Signer>,
    pub verifier: PeerVerifier,
    pub requests: Channel,
    pub replies: Channel,
    pub admin_requests: Channel,
    pub admin_replies: Channel,
    pub kill_requests: Channel,
    pub kill_replies: Channel,
}

impl ClusterTrust {
    pub fn new(key: &ClusterKey) -> Self {
        let signer = KeySigner::from_seed(key.derive("peer token"));
        Self {
            verifier: PeerVerifier::new(vec![signer.address()]),
            signer: Arc::new(signer),
            requests: Channel(key.sealer("peer request")),
            replies: Channel(key.sealer("peer reply")),
            admin_requests: Channel(key.sealer("admin request")),
            admin_replies: Channel(key.sealer("admin reply")),
            kill_requests: Channel(key.sealer("kill request")),
            kill_replies: Channel(key.sealer("kill reply")),
        }
    }
}

/// Seals the messages of one direction.
pub(crate) struct Channel(Sealer);

impl Channel {
    pub fn seal(&self, message: &impl Message) -> Sealed {
        Sealed { version: VERSION, body: self.0.seal(&message.encode_to_vec()) }
    }

    pub fn open<M: Message + Default>(&self, sealed: &Sealed) -> Result<M, Status> {
        if sealed.version != VERSION {
            let problem = format!(
                "peer protocol version {} is not known here; this node has {VERSION}",
                sealed.version
            );
            return Err(Status::unimplemented(problem));
        }
        let body =
            self.0.open(&sealed.body).ok_or_else(|| Status::unauthenticated("sealed with another secret"))?;
        M::decode(body.as_slice()).map_err(|_| Status::invalid_argument("the sealed message is malformed"))
    }
}
