//! Assembles the rules for logins.

use housegate_actors::LoginRules;
use housegate_policy::LoginVerifier;

use super::Error;
use crate::Config;

pub(super) fn rules(config: &Config) -> Result<Option<LoginRules>, Error> {
    let auth = &config.auth;
    if auth.provider.is_none() && !auth.is_required() {
        return Ok(None);
    }
    Ok(Some(LoginRules {
        verifier: LoginVerifier::new(auth).map_err(Error::about("auth.provider"))?,
        is_required: auth.is_required(),
        passes_through: config.credential_replace_enabled == Some(false)
            || config.clusters.iter().any(|(_, cluster)| cluster.passes_logins_through()),
    }))
}
