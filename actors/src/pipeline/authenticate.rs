//! The authenticate stage: who sent one statement, by its signature and by the login behind it.

use housegate_policy::{Authenticator, Identity, QueryClaims, Refusal};

use super::{Request, Stage, sign_in};
use crate::error::GateError;
use crate::rules::Rules;

pub(crate) async fn authenticate(rules: &Rules, request: &Request<'_>) -> Result<Identity, GateError> {
    let caller = request.caller;
    let is_due = || caller.runs(Stage::Authenticate) && !request.is_replayed_set();
    let mut identity = match &rules.authenticator {
        Some(authenticator) if is_due() => Box::pin(verify(authenticator, request)).await?,
        _ => Identity::default(),
    };
    identity.principal.clone_from(&caller.principal);
    if (rules.logins.is_some() || caller.principal.is_some()) && is_due() {
        sign_in::check_standing(rules, caller, &identity)?;
    }
    Ok(identity)
}

async fn verify(authenticator: &Authenticator, request: &Request<'_>) -> Result<Identity, Refusal> {
    let claims = QueryClaims::from_settings(
        request.settings.iter().map(|setting| (&setting.name[..], &setting.value[..])),
    );
    for form in request.signed_forms.iter().filter(|form| *form != request.sql) {
        if let Ok(identity) = authenticator.authenticate(&claims, form).await {
            return Ok(identity);
        }
    }
    authenticator.authenticate(&claims, request.sql).await
}
