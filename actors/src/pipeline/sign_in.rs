//! Who logged in: asked of the identity provider once a login, and held against the rules at each query.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use housegate_policy::{Identity, LoginVerifier, Principal, Proof, Provider, Refusal, SignInError};
use housegate_proto::rpc::peer;

use super::{Caller, SessionKind};
use crate::error::GateError;
use crate::rules::Rules;
use crate::shared::Shared;

/// `auth.provider` and `auth.required`.
pub struct LoginRules {
    /// Absent for the provider `none`, which takes a client's word.
    pub verifier: Option<LoginVerifier>,
    /// Every query needs a verified login or a signature; or, with no verifier, a user name.
    pub is_required: bool,
    /// The config says outright that some ClickHouse is to get clients' own logins.
    pub passes_through: bool,
}

impl Rules {
    /// Whether clients can prove who they are, by a signature or by a login.
    pub fn authenticates_clients(&self) -> bool {
        self.authenticator.is_some() || self.login_verifier().is_some()
    }

    /// Whether `auth.required` refuses a query that has neither a verified login nor a signature.
    pub fn requires_identity(&self) -> bool {
        self.logins.as_ref().is_some_and(|logins| logins.is_required && logins.verifier.is_some())
    }

    /// The provider, if it is one that checks logins.
    pub fn login_verifier(&self) -> Option<&LoginVerifier> {
        self.logins.as_ref()?.verifier.as_ref()
    }
}

/// Sets `caller.principal`. A password or token that proved it is forgotten, unless logins are passed through.
pub(crate) async fn sign_in(shared: &Shared, rules: &Rules, caller: &mut Caller) -> Result<(), GateError> {
    let Some(logins) = &rules.logins else { return Ok(()) };
    // A leg was checked where its query runs, and a verified caller by whoever made it.
    if caller.is_verified() || !matches!(caller.kind, SessionKind::Client | SessionKind::Forwarded) {
        return Ok(());
    }
    let Some(verifier) = &logins.verifier else { return take_word(logins, caller) };
    // Where queries are signed, each may yet prove who sends it.
    let needs_login = logins.is_required && rules.authenticator.is_none();
    if needs_login && caller.kind == SessionKind::Forwarded {
        return Err(GateError::LoginDenied(format!(
            "node {} requires a verified identity (auth.required), and the session came from a node that gave none",
            shared.node_id
        )));
    }
    let proof = match &caller.bearer {
        Some(token) => Proof::Bearer(token.expose()),
        None if !caller.password.is_empty() => {
            Proof::Password { user: &caller.user, password: &caller.password }
        }
        None if needs_login => {
            let wanted = if verifier.provider() == Provider::Oidc { "a token" } else { "a password" };
            return Err(GateError::LoginDenied(format!(
                "authentication failed: {wanted} is required (auth.required)"
            )));
        }
        None => {
            // It gets no name, or it could pass for one of the provider's users.
            caller.principal = None;
            return Ok(());
        }
    };
    let principal = verifier.verify(&shared.throttle, proof, caller.address.ip()).await?;
    if !logins.passes_through {
        (caller.password, caller.bearer) = (Vec::new(), None);
        caller.user.clone_from(&principal.user);
    }
    caller.principal = Some(principal);
    Ok(())
}

fn take_word(logins: &LoginRules, caller: &mut Caller) -> Result<(), GateError> {
    if caller.user.is_empty() && logins.is_required {
        return Err(GateError::LoginDenied("a user name is required (auth.required)".to_owned()));
    }
    let user = if caller.user.is_empty() { "default".to_owned() } else { caller.user.clone() };
    caller.principal = Some(Arc::new(Principal { user, ..Principal::default() }));
    Ok(())
}

/// Refuses a query whose login has lapsed, or that has no identity where one is required.
pub(super) fn check_standing(rules: &Rules, caller: &Caller, identity: &Identity) -> Result<(), GateError> {
    let Some(principal) = caller.principal.as_ref().filter(|principal| principal.is_verified()) else {
        if rules.requires_identity() && identity.signer.is_none() {
            return Err(Refusal::new(
                "the query has neither a verified login nor a signature (auth.required)",
            )
            .into());
        }
        return Ok(());
    };
    let problem = if principal.has_expired(SystemTime::now()) {
        "the session's token has expired; log in again with a new one"
    } else if caller.kind == SessionKind::Client
        && rules.login_verifier().is_some_and(|verifier| !verifier.upholds(principal))
    {
        "the session's user was changed or removed; log in again"
    } else {
        return Ok(());
    };
    Err(GateError::LoginDenied(problem.to_owned()))
}

impl From<SignInError> for GateError {
    fn from(error: SignInError) -> Self {
        match error {
            SignInError::Denied(reason) => Self::LoginDenied(reason),
            SignInError::Unavailable { .. } => Self::ProviderDown(error.to_string()),
            SignInError::Throttled(_) => Self::LoginThrottled(error.to_string()),
        }
    }
}

impl Caller {
    /// Whether a provider has checked its login.
    pub fn is_verified(&self) -> bool {
        self.principal.as_ref().is_some_and(|principal| principal.is_verified())
    }

    /// The user as its provider names it, else as it names itself.
    pub fn name(&self) -> &str {
        self.principal.as_ref().map_or(&self.user, |principal| &principal.user)
    }

    /// Its principal as a peer gets it. A name that nobody checked is for the peer to judge.
    pub fn principal_for_peer(&self) -> Option<peer::Principal> {
        let principal = self.principal.as_ref().filter(|principal| principal.is_verified())?;
        let seconds =
            |end: SystemTime| end.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        Some(peer::Principal {
            provider: principal.provider.name().to_owned(),
            user: principal.user.clone(),
            groups: principal.groups.clone(),
            roles: principal.roles.clone(),
            expires_at: principal.expires.map(seconds),
        })
    }

    /// Takes on the principal that a peer has verified.
    pub fn adopt_principal(&mut self, sent: Option<peer::Principal>) -> Result<(), GateError> {
        let Some(peer::Principal { provider, user, groups, roles, expires_at }) = sent else { return Ok(()) };
        let unknown =
            || GateError::LoginDenied(format!("the identity provider {provider:?} is not known here"));
        let provider = Provider::verifying(&provider).ok_or_else(unknown)?;
        let expires =
            expires_at.and_then(|seconds| SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        self.principal = Some(Arc::new(Principal { provider, user, groups, roles, expires }));
        Ok(())
    }
}
