//! Checking logins for a front door that lives outside this crate.

use std::net::IpAddr;
use std::sync::Arc;

use housegate_policy::{Principal, Proof, Provider, SignInError};

use super::{Node, ToolCaller};

impl Node {
    /// Who the bearer of `token` is, according to the provider in force.
    pub async fn verify_bearer(&self, token: &str, tool: &ToolCaller) -> Result<Arc<Principal>, SignInError> {
        self.verify_login(Proof::Bearer(token), tool.origin().ip()).await
    }

    /// Who shows `proof`, according to the provider in force.
    pub async fn verify_login(&self, proof: Proof<'_>, from: IpAddr) -> Result<Arc<Principal>, SignInError> {
        let rules = self.shared.rules();
        let verifier = rules.login_verifier().ok_or_else(|| SignInError::Unavailable {
            provider: Provider::None,
            cause: "tokens are verified only with auth.provider: oidc".to_owned(),
        })?;
        verifier.verify(&self.shared.throttle, proof, from).await
    }

    /// Has the provider check the password of `tool`, if there are both. As at any other login, the password is
    /// then forgotten, unless logins are passed through.
    pub async fn verify_password(&self, tool: &mut ToolCaller) -> Result<(), SignInError> {
        let rules = self.shared.rules();
        let Some(verifier) = rules.login_verifier().filter(|_| !tool.password.is_empty()) else {
            return Ok(());
        };
        let proof = Proof::Password { user: &tool.user, password: &tool.password };
        let principal = verifier.verify(&self.shared.throttle, proof, tool.origin().ip()).await?;
        if rules.logins.as_ref().is_none_or(|logins| !logins.passes_through) {
            (tool.user, tool.password) = (principal.user.clone(), Vec::new());
        }
        tool.principal = Some(principal);
        Ok(())
    }
}
