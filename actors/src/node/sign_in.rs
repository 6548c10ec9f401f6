//! Checking logins for a front door that lives outside this crate.

use std::net::IpAddr;
use std::sync::Arc;

use housegate_policy::{Principal, Proof, Provider, SignInError};

use super::Node;

impl Node {
    /// Who the bearer of `token` is, according to the provider in force.
    pub async fn verify_bearer(&self, token: &str, from: IpAddr) -> Result<Arc<Principal>, SignInError> {
        self.verify_login(Proof::Bearer(token), from).await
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
}
