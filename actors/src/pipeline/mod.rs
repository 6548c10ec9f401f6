//! The stages that every request passes, whichever front door it came by:
//!
//! `authenticate → classify → place → route → admit → rewrite → commit gate → dispatch → account`
//!
//! [`decide`] runs all up to dispatch, which belongs to the front door since that knows its protocol. It
//! reaches the last stage through [`Decision`]. A stage that is not configured costs one branch.

mod account;
mod admit;
mod backstage;
mod caller;
mod classify;
mod commands;
mod legs;
mod place;
mod reach;
mod rewritten;
mod route;
mod shared_login;
mod sign_in;
mod tenancy;

use std::sync::Arc;

use bytes::Bytes;
use housegate_membership::Peer;
use housegate_policy::{Identity, Permit, QueryClaims};
use housegate_proto::Setting;
use housegate_sql::Statement;

pub(crate) use account::{Bill, Ending, account};
pub(crate) use caller::Caller;
pub use caller::SessionKind;
use caller::Stage;
use classify::classify;
pub(crate) use legs::{Leg, Legs};
pub(crate) use place::{Destination, place};
pub(crate) use rewritten::{Censor, Rewritten};
pub(crate) use route::route;
pub use sign_in::LoginRules;
pub(crate) use sign_in::sign_in;
pub use tenancy::Tenancy;

use crate::error::GateError;
use crate::groups::Group;
use crate::rules::Rules;
use crate::shared::Shared;

/// One statement, in terms of no protocol.
pub(crate) struct Request<'a> {
    pub caller: &'a Caller,
    pub id: &'a Bytes,
    pub sql: &'a Bytes,
    pub settings: &'a [Setting],
    /// The names and values of an HTTP request's headers, less those that hold a login. Names are in lower case.
    pub headers: &'a [(Bytes, Bytes)],
    /// It says that it is part of another query, and whose that is.
    pub claims_other_user: bool,
    pub database: &'a str,
    /// The session's temporary tables, and the external tables that came with the statement.
    pub temporary_tables: &'a [String],
    /// The peer that the session is at, if it is not here.
    pub last_peer: Option<&'a Arc<Peer>>,
    /// State on a connection that the session holds, so that it can run nowhere else.
    pub pinned_by: Option<&'static str>,
    /// A SET that the origin of a forwarded session admitted earlier, and repeats after a move.
    pub is_replay: bool,
}

/// What the stages made of a request.
pub(crate) struct Decision {
    pub identity: Identity,
    pub statement: Statement,
    pub destination: Destination,
    /// The group that runs it, if it stays on this node.
    pub group: Option<Arc<Group>>,
    /// The database to connect to, when the statement runs away from the session's own.
    pub anchor: Option<String>,
    /// Present if the statement goes to ClickHouse changed, or not at all.
    pub rewritten: Option<Box<Rewritten>>,
    permit: Option<Permit>,
    pub bill: Bill,
}

/// Decides whether a request runs, where, and in which words.
pub(crate) async fn decide(
    shared: &Shared,
    rules: &Rules,
    request: &Request<'_>,
) -> Result<Decision, GateError> {
    let caller = request.caller;
    let mut identity = match &rules.authenticator {
        Some(authenticator) if caller.runs(Stage::Authenticate) && !request.is_replayed_set() => {
            let settings = request.settings.iter().map(|setting| (&setting.name[..], &setting.value[..]));
            Box::pin(authenticator.authenticate(&QueryClaims::from_settings(settings), request.sql)).await?
        }
        _ => Identity::default(),
    };
    identity.principal.clone_from(&caller.principal);
    if (rules.logins.is_some() || caller.principal.is_some())
        && caller.runs(Stage::Authenticate)
        && !request.is_replayed_set()
    {
        sign_in::check_standing(rules, caller, &identity)?;
    }
    let statement = classify(rules, request)?;
    let placed = place::place_statement(shared, rules, request, &statement)?;
    let (destination, anchor) = (placed.destination, placed.anchor);
    let mut decision = Decision {
        identity,
        statement,
        group: route(shared, caller, &destination)?,
        destination,
        anchor,
        rewritten: None,
        permit: None,
        bill: Bill::default(),
    };
    if decision.identity.signer.is_some() || caller.is_verified() && shared.limiter.is_some() {
        Box::pin(admit::admit(shared, caller, &mut decision)).await?;
    }
    if caller.runs(Stage::Rewrite) {
        if let Some(tenancy) = &rules.tenancy {
            Box::pin(tenancy.apply(shared, rules, request, &mut decision)).await?;
        }
        if placed.spans_nodes && caller.tenancy(rules).is_none_or(Tenancy::keeps_names) {
            reach::reach(shared, rules, request, &mut decision)?;
        }
        let shares_login = rules.has_tenants()
            || decision.group.as_ref().is_some_and(|group| group.shares_login(rules, caller));
        if shares_login && matches!(decision.destination, Destination::Local) {
            shared_login::keep_apart(rules, request, &mut decision)?;
        }
    }
    Ok(decision)
}

impl Request<'_> {
    fn is_replayed_set(&self) -> bool {
        self.is_replay && matches!(housegate_sql::classify(self.sql), Statement::Set { .. })
    }
}
