//! The stages that every request passes, whichever front door it came by:
//!
//! `authenticate → classify → place → route → authorize → admit → rewrite → commit gate → dispatch → account`
//!
//! [`decide`] runs all up to dispatch, which belongs to the front door since that knows its protocol. It
//! reaches the last stage through [`Decision`]. A stage that is not configured costs one branch.

mod account;
mod admit;
mod audit;
mod backstage;
mod caller;
mod classify;
mod commands;
mod deadline;
mod explain;
mod legs;
mod limits;
mod memory;
mod place;
mod reach;
mod rewritten;
mod route;
mod shared_login;
mod sign_in;
mod tags;
mod tenancy;

use std::sync::Arc;

use bytes::Bytes;
use housegate_membership::Peer;
use housegate_policy::{Identity, Permit, QueryClaims, Seats};
use housegate_proto::Setting;
use housegate_sql::Statement;

pub(crate) use account::{Bill, Ending};
pub(crate) use audit::{Audit, Trail};
pub(crate) use caller::Caller;
pub use caller::SessionKind;
use caller::Stage;
use classify::classify;
pub(crate) use deadline::Deadline;
pub(crate) use explain::explain;
pub use explain::{Candidate, Explanation, Supposition};
pub(crate) use legs::{Leg, Legs};
pub(crate) use memory::Memory;
pub(crate) use place::{Destination, place};
pub(crate) use rewritten::{Censor, Rewritten};
pub use route::Workload;
pub(crate) use route::{groups_for, route_login};
pub use sign_in::LoginRules;
pub(crate) use sign_in::sign_in;
pub(crate) use tags::is_tag_setting;
pub use tenancy::Tenancy;

use crate::error::GateError;
use crate::groups::Group;
use crate::rules::Rules;
use crate::shared::Shared;

/// One statement, in terms of no protocol.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub caller: &'a Caller,
    pub id: &'a Bytes,
    pub sql: &'a Bytes,
    pub settings: &'a [Setting],
    /// The names and values of an HTTP request's headers, less those that hold a login. Names are in lower case.
    pub headers: &'a [(Bytes, Bytes)],
    pub database: &'a str,
    /// The session's temporary tables, and the external tables that came with the statement.
    pub temporary_tables: &'a [String],
    /// The peer that the session is at, if it is not here.
    pub last_peer: Option<&'a Arc<Peer>>,
    /// State on a connection that the session holds, so that it can run nowhere else.
    pub pinned_by: Option<&'static str>,
    /// A SET that the origin of a forwarded session admitted earlier, and repeats after a move.
    pub is_replay: bool,
    /// Where the stages note what the audit record needs. Start each request with a new one.
    pub trail: &'a Trail,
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
    /// It frees capacity, so it waits for none.
    pub is_urgent: bool,
    /// Run each attempt through [`Deadline::enforce`].
    pub deadline: Deadline,
    permit: Option<Permit>,
    seats: Seats,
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
    let tagged = tags::read(shared, request)?;
    let request = &tagged.stripped(request);
    let (mut decision, spans_nodes) = Decision::placed(shared, rules, request, identity)?;
    request.trail.note_sender(&decision.identity, &tagged.tags);
    if tagged.is_carried_out {
        decision.rewritten.get_or_insert_default().is_carried_out = true;
        return Ok(decision);
    }
    decision.group = route::route(shared, rules, request, &tagged.tags, &decision).await?;
    let imposed = limits::apply(shared, rules, request, &mut decision).await?;
    if decision.identity.signer.is_some() || caller.is_verified() && shared.limiter.is_some() {
        Box::pin(admit::admit(shared, caller, &mut decision)).await?;
    }
    if caller.runs(Stage::Rewrite) {
        if let Some(tenancy) = &rules.tenancy {
            Box::pin(tenancy.apply(shared, rules, request, &mut decision)).await?;
        }
        if spans_nodes && caller.tenancy(rules).is_none_or(Tenancy::keeps_names) {
            reach::reach(shared, rules, request, &mut decision)?;
        }
        let shares_login = rules.has_tenants()
            || decision.group.as_ref().is_some_and(|group| group.shares_login(rules, caller));
        if shares_login && matches!(decision.destination, Destination::Local) {
            shared_login::keep_apart(rules, request, &mut decision)?;
        }
    }
    tagged.edit(request, &mut decision);
    limits::impose(imposed, request, &mut decision)?;
    Ok(decision)
}

impl Decision {
    /// Classifies and places a request, and says whether it needs tables or names from other nodes.
    fn placed(
        shared: &Shared,
        rules: &Rules,
        request: &Request<'_>,
        identity: Identity,
    ) -> Result<(Self, bool), GateError> {
        let statement = classify(rules, request)?;
        let placed = place::place_statement(shared, rules, request, &statement)?;
        let decision = Self {
            identity,
            is_urgent: statement == Statement::Write && housegate_sql::is_kill_query(request.sql),
            statement,
            group: None,
            destination: placed.destination,
            anchor: placed.anchor,
            rewritten: None,
            deadline: Deadline::default(),
            permit: None,
            seats: Seats::default(),
            bill: Bill::default(),
        };
        Ok((decision, placed.spans_nodes))
    }
}

impl Request<'_> {
    fn is_replayed_set(&self) -> bool {
        self.is_replay && matches!(housegate_sql::classify(self.sql), Statement::Set { .. })
    }
}
