//! The part of the admit stage that the `limits` section asks for.
//!
//! The node that runs a query counts it and adds settings to it. A node that passes it on applies the rest.

use housegate_policy::{Allowance, Breach, overlay_settings};
use housegate_proto::Setting;

use super::{Deadline, Decision, Request, Stage, Workload, proven};
use crate::error::GateError;
use crate::rules::Rules;
use crate::shared::Shared;

/// Refuses a request that is against a limit, and else returns the settings for [`impose`].
pub(super) async fn apply(
    shared: &Shared,
    rules: &Rules,
    request: &Request<'_>,
    decision: &mut Decision,
) -> Result<Vec<Setting>, GateError> {
    // A replayed SET names no signer. The queries after it answer for what it has set.
    let Some(allowance) = allowance(rules, request, decision).filter(|_| !request.is_replayed_set()) else {
        return Ok(Vec::new());
    };
    let count = |breach: &Breach| shared.metrics.routing.breaches(breach.kind).inc();
    let imposed = check(&allowance, request, decision).inspect_err(count)?;
    if let Some(group) = decision.group.as_ref().filter(|_| allowance.is_counted() && !decision.is_urgent) {
        Box::pin(proven::prove(rules, group, request.caller)).await?;
        decision.seats = Box::pin(shared.quotas.admit(&allowance)).await.inspect_err(count)?;
    }
    decision.deadline = Deadline::new(allowance.time_limit(), &shared.metrics);
    Ok(imposed)
}

/// The limits that a request is under, once it is routed.
pub(super) fn allowance<'a>(
    rules: &'a Rules,
    request: &Request<'_>,
    decision: &Decision,
) -> Option<Allowance<'a>> {
    let caller = request.caller;
    let limits = rules.workload.limits.as_ref().filter(|_| caller.runs(Stage::Authenticate))?;
    let group = decision.group.as_deref();
    let passes_login = group
        .map_or(!rules.replace_logins, |group| Workload::passes_login(&group.settings, rules.replace_logins));
    let subject = rules.workload.subject(caller, decision.identity.signer);
    Some(limits.on(&subject, caller.address.ip(), group.map(|group| group.name()), passes_login))
}

/// All that needs no counting. It returns the settings to add.
pub(super) fn check(
    allowance: &Allowance<'_>,
    request: &Request<'_>,
    decision: &Decision,
) -> Result<Vec<Setting>, Breach> {
    allowance.check_network()?;
    let assigned = request.caller.memory.as_ref().map(|memory| memory.assigned());
    let mut imposed =
        allowance.settings(request.settings, request.sql, assigned.as_ref().map_or(&[], |names| names))?;
    if request.more_data_follows {
        overlay_settings(&mut imposed, allowance.for_unread_rows(request.sql)?);
    }
    Ok(if decision.group.is_some() { imposed } else { Vec::new() })
}

/// The last step of a request that will run. Tenants' rules have judged its own settings, and not ours.
pub(super) fn impose(
    imposed: Vec<Setting>,
    request: &Request<'_>,
    decision: &mut Decision,
) -> Result<(), GateError> {
    if !imposed.is_empty() {
        let settings = &mut decision.rewritten.get_or_insert_default().settings;
        overlay_settings(settings.get_or_insert_with(|| request.settings.to_vec()), imposed);
    }
    // Even without limits, since a reload may bring some.
    request.caller.memory.as_ref().map_or(Ok(()), |memory| memory.note(&decision.statement, request.sql))
}
