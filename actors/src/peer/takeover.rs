//! A client as one node describes it to another, and what the other makes of that.

use std::time::SystemTime;

use bytes::Bytes;
use housegate_policy::{Authenticator, PeerVerifier, Protocol};
use housegate_proto::Secret;
use housegate_proto::rpc::peer::RebindRequest;

use super::Redeem;
use crate::error::GateError;
use crate::pipeline::{Caller, SessionKind};
use crate::rules::Rules;
use crate::settings::Network;
use crate::shared::Shared;

impl Caller {
    /// Who it is, as a peer is told.
    pub fn for_peer(&self, shared: &Shared) -> RebindRequest {
        RebindRequest {
            origin_node: shared.node_id.clone(),
            user: self.user.clone(),
            password: self.password.clone(),
            bearer: self.bearer.as_ref().map(|token| token.expose().to_owned()),
            principal: self.principal_for_peer(),
            client_address: self.address.to_string(),
            client_certified: self.is_certified,
            protocol: self.protocol.name().to_owned(),
            group: self.group.clone(),
            replica_tag: self.replica_tag.as_ref().map(|tag| tag.to_vec()),
            ..RebindRequest::default()
        }
    }

    /// Becomes the client of a peer, with no right that the client would lack here.
    pub fn take_over(
        &mut self,
        shared: &Shared,
        rules: &Rules,
        request: RebindRequest,
    ) -> Result<(), GateError> {
        if request.leg {
            check_leg(rules, &request)?;
            self.leg_signer = request.signer.parse().ok();
        }
        self.kind = if request.leg { SessionKind::PeerTrusted } else { SessionKind::Forwarded };
        self.address = request.client_address.parse().unwrap_or(self.address);
        (self.is_certified, self.is_limited, self.is_billed) =
            (request.client_certified, request.limited, request.billed);
        (self.user, self.password, self.bearer) =
            (request.user, request.password, request.bearer.map(Secret::new));
        let protocols = [Protocol::Native, Protocol::Http, Protocol::Mcp];
        self.protocol =
            protocols.into_iter().find(|known| known.name() == request.protocol).unwrap_or(self.protocol);
        // Nodes name their groups as they please. Without one of that name, the routers choose.
        self.group = request.group.filter(|name| shared.groups.is_configured(name));
        self.replica_tag = request.replica_tag.map(Bytes::from);
        self.adopt_principal(request.principal)?;

        let allowed = &rules.networks.client_port;
        if !allowed.is_empty() && !Network::any_contains(allowed, self.address.ip()) {
            let (address, key) = (self.address.ip(), "allowed_networks of the database's node");
            return Err(GateError::AddressDenied { address, key });
        }
        if !self.is_certified && rules.tls.client_port.as_ref().is_some_and(|tls| tls.requires_certificate())
        {
            return Err(GateError::LoginDenied(
                "the database's node requires a client certificate".to_owned(),
            ));
        }
        tracing::debug!(origin = request.origin_node, client = %self.address, "took over a session");
        Ok(())
    }
}

/// A leg is checked no further here, so its origin must have checked all that we would.
fn check_leg(rules: &Rules, request: &RebindRequest) -> Result<(), GateError> {
    let needs_signature = rules.authenticator.as_ref().is_some_and(Authenticator::needs_signature);
    let problem = if needs_signature && !request.authenticated {
        "requires signed queries, and this one was not verified"
    } else if rules.requires_identity() && !request.authenticated && request.principal.is_none() {
        "requires a verified identity (auth.required), and this query has none"
    } else if rules.has_tenants() && !request.gated {
        "has tenants, and the node that runs this query has none"
    } else {
        return Ok(());
    };
    Err(GateError::LoginDenied(format!("the table's node {problem}")))
}

/// Trades a peer's token and ticket for the request that the ticket answered.
pub(crate) async fn redeem(shared: &Shared, token: &str, ticket: &str) -> Result<RebindRequest, GateError> {
    let (Some(trust), Some(internal_port)) = (&shared.trust, shared.internal_port.get()) else {
        return Err(GateError::LoginDenied(
            "this node does not gossip, so it has issued no ticket".to_owned(),
        ));
    };
    verify_peer_token(&trust.verifier, token, shared.cluster.indexer_id())?;
    let request = internal_port.send(Redeem(ticket.to_owned())).await.ok().flatten();
    request.ok_or_else(|| GateError::NoNode(format!("node {} does not know the ticket", shared.node_id)))
}

pub(crate) fn verify_peer_token(
    verifier: &PeerVerifier,
    token: &str,
    indexer_id: u64,
) -> Result<(), GateError> {
    match verifier.verify(token, &indexer_id.to_string(), SystemTime::now()) {
        Ok(_) => Ok(()),
        Err(refusal) => Err(GateError::LoginDenied(refusal.to_string())),
    }
}
