//! The stages that every request passes, whichever front door it came by:
//!
//! `authenticate → classify → place → admit → dispatch → account`
//!
//! [`decide`] runs the first four. Dispatch belongs to the front door, which knows its protocol, and
//! calls the last stage through [`Decision`]. A stage that is not configured costs one branch.

mod account;
mod admit;
mod classify;
mod place;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use housegate_policy::{Identity, Permit, QueryClaims};
use housegate_proto::Setting;
use housegate_sql::Statement;
use serde::Serialize;

pub(crate) use account::{Bill, Ending, account};
use classify::classify;
pub(crate) use place::{Destination, place};

use crate::error::GateError;
use crate::rules::Rules;
use crate::settings::HostPort;
use crate::shared::Shared;

/// How a session came to this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SessionKind {
    /// A client, or a sidecar on its behalf.
    Client,
    /// A client's whole session, passed on by the peer that it connected to.
    Forwarded,
    /// A `remote()` leg from a peer, which has already checked its SQL.
    PeerTrusted,
    /// A `remote()` leg on its way from our own ClickHouse to a peer.
    Routed,
}

#[derive(Clone, Copy)]
enum Stage {
    Authenticate,
    Place,
    Bill,
    Limit,
}

/// Who is asking, as far as the connection tells.
pub(crate) struct Caller {
    pub kind: SessionKind,
    pub address: SocketAddr,
    pub user: String,
    /// It showed a TLS certificate that we, or the origin, trust.
    pub is_certified: bool,
    /// The origin of a forwarded session has done this already; a query counts once.
    pub is_limited: bool,
    pub is_billed: bool,
    /// Where a routed session goes.
    pub route: Option<HostPort>,
}

impl Caller {
    /// Which stage runs for which kind of session.
    fn runs(&self, stage: Stage) -> bool {
        match (self.kind, stage) {
            (SessionKind::Client, _) | (SessionKind::Forwarded, Stage::Authenticate) => true,
            (SessionKind::Forwarded, Stage::Bill) => !self.is_billed,
            (SessionKind::Forwarded, Stage::Limit) => !self.is_limited,
            (SessionKind::Forwarded, Stage::Place) | (SessionKind::PeerTrusted | SessionKind::Routed, _) => {
                false
            }
        }
    }

    /// Whether each of its queries must pass a check, so that no byte of it may go upstream unread.
    pub fn is_under_policy(&self, rules: &Rules) -> bool {
        self.kind == SessionKind::Routed || rules.authenticator.is_some() && self.runs(Stage::Authenticate)
    }
}

/// One statement, in terms of no protocol.
pub(crate) struct Request<'a> {
    pub caller: &'a Caller,
    pub id: &'a Bytes,
    pub sql: &'a Bytes,
    pub settings: &'a [Setting],
    pub database: &'a str,
    /// The peer that served the session last.
    pub last_peer: Option<&'a Arc<housegate_membership::Peer>>,
    /// A SET that the origin of a forwarded session admitted earlier, and repeats after a move.
    pub is_replay: bool,
}

/// What the stages made of a request.
pub(crate) struct Decision {
    pub identity: Identity,
    pub statement: Statement,
    pub destination: Destination,
    permit: Option<Permit>,
    pub bill: Bill,
}

/// Decides whether a request runs, and where.
pub(crate) async fn decide(
    shared: &Shared,
    rules: &Rules,
    request: &Request<'_>,
) -> Result<Decision, GateError> {
    let is_replay =
        request.is_replay && matches!(housegate_sql::classify(request.sql), Statement::Set { .. });
    let identity = match &rules.authenticator {
        Some(authenticator) if request.caller.runs(Stage::Authenticate) && !is_replay => {
            let settings = request.settings.iter().map(|setting| (&setting.name[..], &setting.value[..]));
            Box::pin(authenticator.authenticate(&QueryClaims::from_settings(settings), request.sql)).await?
        }
        _ => Identity::default(),
    };
    let statement = classify(rules, request)?;
    let named = match &statement {
        Statement::Use { database } => Some(database.as_str()),
        _ => None,
    };
    let destination =
        place(shared, request.caller, named.unwrap_or(request.database), named.is_some(), request.last_peer)?;
    let mut decision = Decision { identity, statement, destination, permit: None, bill: Bill::default() };
    if decision.identity.signer.is_some() {
        Box::pin(admit::admit(shared, request.caller, &mut decision)).await?;
    }
    Ok(decision)
}
