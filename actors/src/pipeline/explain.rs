//! What the stages up to admission would make of a statement. Nothing is run, counted or remembered.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use housegate_policy::{Address, Identity, Principal, Protocol, RouteStep, Tags, Trace};
use housegate_proto::Setting;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Caller, Decision, Destination, Request, Trail, limits, route, sign_in, tags};
use crate::error::GateError;
use crate::rules::Rules;
use crate::shared::Shared;

/// A statement, and who is supposed to send it.
pub struct Supposition {
    pub protocol: Protocol,
    pub client: SocketAddr,
    /// The user name of its login.
    pub login: String,
    pub principal: Option<Principal>,
    pub signer: Option<Address>,
    /// The cluster group that it names, as an MCP call does.
    pub group: Option<String>,
    pub database: String,
    pub sql: String,
    pub settings: BTreeMap<String, String>,
    pub headers: BTreeMap<String, String>,
}

/// Where a statement would run, and why.
#[derive(Debug, Default, Serialize, ToSchema)]
pub struct Explanation {
    /// `routed`, `forwarded` (another node routes it), `answered` (by the gateway itself) or `refused`.
    pub outcome: &'static str,
    /// The cluster group that it is routed to, whether or not it may run there.
    pub group: Option<String>,
    /// `router`, `named`, `first_allowed` or `fallback`.
    pub routed_by: Option<&'static str>,
    /// The nodes that it may be forwarded to.
    pub nodes: Vec<String>,
    /// What the client would be told.
    pub error: Option<String>,
    /// Each router and access rule that was asked, in order.
    pub steps: Vec<RouteStep>,
    /// With the group's `default_tags`.
    #[schema(value_type = BTreeMap<String, String>)]
    pub tags: Tags,
    /// The keys of the limits that it is under.
    pub limits: Vec<String>,
    /// The default and forced settings that it gets.
    pub settings: BTreeMap<String, String>,
    pub members: Vec<Candidate>,
}

/// A member of the group, and the login that it would see.
#[derive(Debug, Serialize, ToSchema)]
pub struct Candidate {
    pub cluster: String,
    pub profile: Option<String>,
    pub login: String,
}

pub(crate) async fn explain(shared: &Shared, rules: &Rules, supposed: Supposition) -> Explanation {
    let (mut explanation, mut trace) = (Explanation::default(), Trace::recording());
    if let Err(error) = follow(shared, rules, supposed, &mut explanation, &mut trace).await {
        (explanation.outcome, explanation.error) = ("refused", Some(error.to_string()));
    }
    Explanation { steps: trace.into_steps(), ..explanation }
}

async fn follow(
    shared: &Shared,
    rules: &Rules,
    supposed: Supposition,
    found: &mut Explanation,
    trace: &mut Trace,
) -> Result<(), GateError> {
    let mut caller = Caller::new(supposed.protocol, supposed.client, false);
    (caller.user, caller.group) = (supposed.login, supposed.group);
    caller.principal = supposed.principal.map(Arc::new);
    let mut identity = Identity::default();
    (identity.signer, identity.principal) = (supposed.signer, caller.principal.clone());
    if !caller.is_verified() {
        sign_in::check_standing(rules, &caller, &identity)?;
    }

    let settings: Vec<_> = supposed.settings.iter().map(|(name, value)| Setting::new(name, value)).collect();
    let headers = supposed.headers.into_iter();
    let headers: Vec<_> =
        headers.map(|(name, value)| (name.to_ascii_lowercase().into(), value.into())).collect();
    let (id, sql, trail) = (Bytes::new(), supposed.sql.into(), Trail::default());
    let request = Request {
        settings: &settings,
        headers: &headers,
        database: &supposed.database,
        ..Request::new(&caller, &id, &sql, &trail)
    };
    let tagged = tags::read(shared, &request)?;
    found.tags = tagged.tags.clone();
    if tagged.is_carried_out {
        found.outcome = "answered";
        return Ok(());
    }
    let request = &tagged.stripped(&request);
    let (mut decision, _) = Decision::placed(shared, rules, request, identity)?;
    let asking = route::ask(shared, rules, request, &tagged.tags, &decision, trace).await;
    let choice = asking
        .inspect_err(|refusal| found.group = refusal.group.as_ref().map(|group| group.name.to_string()))?;
    found.outcome = if choice.is_some() { "routed" } else { "forwarded" };
    match (&decision.destination, choice) {
        (Destination::Nowhere(error), _) => return Err(error.clone()),
        (Destination::Peers(peers), _) => found.nodes = peers.iter().map(|peer| peer.id.clone()).collect(),
        (_, Some(choice)) => {
            (found.group, found.routed_by) = (Some(choice.group.name.to_string()), Some(choice.by));
            found.tags.fill_from(&choice.group.default_tags);
            decision.group = Some(shared.groups.find(&choice.group.name)?);
        }
        (_, None) => {}
    }
    if let Some(allowance) = limits::allowance(rules, request, &decision) {
        found.limits = allowance.keys();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let imposed = limits::check(&allowance, request, &decision)?;
        found.settings = imposed.iter().map(|setting| (text(&setting.name), text(&setting.value))).collect();
    }
    let Some(group) = &decision.group else { return Ok(()) };
    if group.settings.is_disabled {
        return Err(GateError::NoNode(format!("cluster group {:?} is disabled", group.name())));
    }
    for member in group.pool.members().iter().filter(|member| member.replica.is_enabled()) {
        let access = member.replica.access(rules, &caller);
        found.members.push(Candidate {
            cluster: member.replica.cluster().into_owned(),
            profile: access.stand_in.as_ref().and_then(|_| member.replica.member().profile.clone()),
            login: access.login(&caller).0.to_owned(),
        });
    }
    Ok(())
}
