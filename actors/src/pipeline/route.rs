//! The route and authorize stages: which cluster group runs what stays on this node, and whether it may.

use std::sync::Arc;

use housegate_policy::{
    AccessSettings, Address, Cause, Choice, GroupRules, Limits, NoRoute, Principal, Protocol, Question,
    Refusal, Routing, Subject, Tags, Trace,
};

use super::proven::ProvenLogins;
use super::{Caller, Decision, Destination, Request, Stage};
use crate::error::GateError;
use crate::groups::Group;
use crate::pool::{Interface, Replica};
use crate::rules::Rules;
use crate::settings::{GroupSettings, QueryAuth};
use crate::shared::Shared;

/// Routers, access rules and limits.
#[derive(Default)]
pub struct Workload {
    pub routing: Routing,
    pub limits: Option<Limits>,
    /// `authorization.trust_unverified_names`.
    pub trusts_names: bool,
    pub(super) proven: ProvenLogins,
}

impl Workload {
    pub fn new(routing: Routing, limits: Option<Limits>, trusts_names: bool) -> Self {
        Self { routing, limits, trusts_names, proven: ProvenLogins::default() }
    }

    /// Whether ClickHouse checks the login of each unverified client of `group`, whose name then counts.
    pub fn passes_login(group: &GroupSettings, replace_logins: bool) -> bool {
        let mut members = group.shard.replicas.iter().map(|replica| &replica.member);
        !replace_logins || members.all(|member| member.query_auth == QueryAuth::Passthrough)
    }

    /// Whether some query of `caller` may be refused.
    pub(super) fn restricts(&self, caller: &Caller) -> bool {
        self.routing.is_restrictive()
            || self.limits.as_ref().is_some_and(|limits| limits.may_apply_to(&self.subject(caller, None)))
    }

    pub(super) fn subject<'a>(&self, caller: &'a Caller, signer: Option<Address>) -> Subject<'a> {
        let principal = caller.principal.as_deref();
        Subject::new(signer.or(caller.leg_signer), principal, Some(&caller.user), self.trusts_names)
    }
}

/// The group for a statement. There is none for what leaves the node, or on a node without groups.
pub(super) async fn route(
    shared: &Shared,
    rules: &Rules,
    request: &Request<'_>,
    tags: &Tags,
    decision: &Decision,
) -> Result<Option<Arc<Group>>, GateError> {
    let (caller, destination) = (request.caller, &decision.destination);
    let group = if !rules.workload.routing.has_rules() || caller.needs_service_login {
        usual_group(shared, rules, caller, destination)?
    } else if request.is_replayed_set() {
        Box::pin(route_login(shared, rules, caller, destination)).await?
    } else {
        let mut trace = Trace::default();
        let outcome = Box::pin(ask(shared, rules, request, tags, decision, &mut trace)).await;
        shared.metrics.routing.count(&trace, &outcome);
        let chosen = outcome.as_ref().map_or_else(|no| no.group.as_ref(), |yes| Some(&yes.as_ref()?.group));
        request.trail.note_choice(chosen, outcome.as_ref().ok().and_then(|choice| Some(choice.as_ref()?.by)));
        outcome?.map(|choice| shared.groups.find(&choice.group.name)).transpose()?
    };
    request.trail.note_group(group.as_ref());
    Ok(group)
}

/// What the routers and the access rules say. For what another node will run, only deny rules have a say.
pub(super) async fn ask(
    shared: &Shared,
    rules: &Rules,
    request: &Request<'_>,
    tags: &Tags,
    decision: &Decision,
    trace: &mut Trace,
) -> Result<Option<Choice>, NoRoute> {
    let (caller, routing) = (request.caller, &rules.workload.routing);
    let named = named_group(shared, rules, caller);
    let question = Question {
        subject: rules.workload.subject(caller, decision.identity.signer),
        protocol: caller.protocol,
        // The SQL of a leg is ClickHouse's, and the client's own has passed its origin's rules.
        sql: caller.runs(Stage::Authenticate).then_some(&request.sql[..]),
        database: request.database,
        headers: request.headers,
        tags,
        named: named.as_ref(),
        is_urgent: decision.is_urgent,
        can_serve: &|name| can_serve(shared, caller, name),
    };
    if !stays_here(shared, caller, &decision.destination) {
        return routing.screen(&question, trace).await.map(|()| None);
    }
    match question.sql {
        Some(_) => routing.route(&question, trace).await.map(Some),
        None => routing.route_login(&question, trace).await.map(Some),
    }
}

/// The group for a login, or for another request that holds no statement.
pub(crate) async fn route_login(
    shared: &Shared,
    rules: &Rules,
    caller: &Caller,
    destination: &Destination,
) -> Result<Option<Arc<Group>>, GateError> {
    let routing = &rules.workload.routing;
    if !routing.has_rules() || caller.needs_service_login || !stays_here(shared, caller, destination) {
        return usual_group(shared, rules, caller, destination);
    }
    let (named, mut trace) = (named_group(shared, rules, caller), Trace::default());
    let question = Question {
        subject: rules.workload.subject(caller, None),
        protocol: caller.protocol,
        sql: None,
        database: "",
        headers: &[],
        tags: &caller.session_tags(),
        named: named.as_ref(),
        is_urgent: true,
        can_serve: &|name| can_serve(shared, caller, name) && can_take_login(shared, rules, caller, name),
    };
    let mut outcome = Box::pin(routing.route_login(&question, &mut trace)).await;
    // One that is down then says so, which is more use than a denial.
    if outcome.as_ref().is_err_and(|refusal| refusal.cause == Cause::Unauthorized) {
        let question = Question { can_serve: &|name| can_serve(shared, caller, name), ..question };
        outcome = Box::pin(routing.route_login(&question, &mut trace)).await;
    }
    shared.metrics.routing.count_failures(&trace);
    match outcome {
        Ok(choice) => shared.groups.find(&choice.group.name).map(Some),
        // Its queries may yet be signed by someone who has access.
        Err(_) if rules.authenticator.is_some() => usual_group(shared, rules, caller, destination),
        Err(refusal) => Err(refusal.into()),
    }
}

/// The group for what has no sender to authorize.
fn usual_group(
    shared: &Shared,
    rules: &Rules,
    caller: &Caller,
    destination: &Destination,
) -> Result<Option<Arc<Group>>, GateError> {
    let routing = &rules.workload.routing;
    match (destination, &caller.group) {
        (Destination::Local, Some(name)) => shared.groups.find(name).map(Some),
        (Destination::Local, None) if routing.has_rules() => {
            let usual = routing.usual_group(&|name| can_serve(shared, caller, name));
            Ok(usual.and_then(|group| shared.groups.get(&group.name)))
        }
        (Destination::Local, None) => Ok(shared.groups.first()),
        _ => Ok(None),
    }
}

/// The names of the enabled groups that `principal` may use: those of the config in its order, then added ones.
pub(crate) async fn groups_for(shared: &Shared, rules: &Rules, principal: Option<&Principal>) -> Vec<String> {
    let subject = Subject::new(
        None,
        principal,
        principal.map(|principal| &*principal.user),
        rules.workload.trusts_names,
    );
    let enabled = shared.groups.all().into_iter().filter(|group| !group.settings.is_disabled);
    open_to(shared, rules, &subject, enabled).await.iter().map(|group| group.name().to_owned()).collect()
}

/// The groups where queries of `caller` may be running.
pub(super) async fn groups_of(
    shared: &Shared,
    rules: &Rules,
    caller: &Caller,
    signer: Option<Address>,
) -> Vec<Arc<Group>> {
    let is_outside = shared.groups.is_outside(caller);
    let groups = shared.groups.all().into_iter().filter(|group| {
        if is_outside {
            caller.group.as_deref() == Some(group.name())
        } else {
            shared.groups.is_configured(group.name())
        }
    });
    open_to(shared, rules, &rules.workload.subject(caller, signer), groups).await
}

async fn open_to(
    shared: &Shared,
    rules: &Rules,
    subject: &Subject<'_>,
    groups: impl Iterator<Item = Arc<Group>>,
) -> Vec<Arc<Group>> {
    let checks = groups.map(|group| async move {
        let (access, mut trace) = (access_to(shared, rules, group.name()), Trace::default());
        let is_allowed = rules.workload.routing.allows(subject, &access, &mut trace).await;
        shared.metrics.routing.count_failures(&trace);
        is_allowed.then_some(group)
    });
    futures_util::future::join_all(checks).await.into_iter().flatten().collect()
}

fn stays_here(shared: &Shared, caller: &Caller, destination: &Destination) -> bool {
    matches!(destination, Destination::Local) && (caller.group.is_some() || shared.groups.has_replicas())
}

fn named_group(shared: &Shared, rules: &Rules, caller: &Caller) -> Option<Arc<GroupRules>> {
    caller.group.as_deref().map(|name| access_to(shared, rules, name))
}

/// A group that was added at run time has no lists, so only OpenFGA can keep anyone out of it.
fn access_to(shared: &Shared, rules: &Rules, name: &str) -> Arc<GroupRules> {
    rules.workload.routing.group(name).cloned().unwrap_or_else(|| {
        let added = shared.groups.get(name);
        let passes_login =
            added.is_some_and(|group| Workload::passes_login(&group.settings, rules.replace_logins));
        GroupRules::new(name, passes_login, &AccessSettings::default(), Tags::default())
    })
}

fn can_serve(shared: &Shared, caller: &Caller, name: &str) -> bool {
    let interface = if caller.protocol == Protocol::Native { Interface::Native } else { Interface::Http };
    let group = shared.groups.get(name);
    group.is_some_and(|group| !group.settings.is_disabled && group.pool.unfit_for(interface, &[]).is_some())
}

/// A group that is out must not keep sessions from the others. A login that is passed through still tries an
/// unhealthy member, since on a server that does not know its user the outage would look like a wrong password.
fn can_take_login(shared: &Shared, rules: &Rules, caller: &Caller, name: &str) -> bool {
    let is_worth_trying = |replica: &Replica| {
        replica.is_enabled() && (replica.is_healthy() || !replica.replaces_login(rules, caller))
    };
    let group = shared.groups.get(name);
    group.is_some_and(|group| group.pool.members().iter().any(|member| is_worth_trying(&member.replica)))
}

impl From<NoRoute> for GateError {
    fn from(refusal: NoRoute) -> Self {
        match refusal.cause {
            Cause::Denied | Cause::Unauthorized => Refusal::new(refusal.message).into(),
            Cause::Failed => Self::Undecided(refusal.message),
        }
    }
}
