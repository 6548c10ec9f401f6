//! What a caller's credentials come to, on either transport.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use housegate_actors::{Node, ToolCaller};
use housegate_policy::{Provider, SignInError};
use housegate_proto::Secret;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::settings::{BearerMode, ClickHouseSettings, McpSettings};
use crate::Config;

/// How long after its own `exp` a token is still passed on.
const CLOCK_SKEW: Duration = Duration::from_secs(60);

impl Config {
    /// Whether `auth.oidc` verifies tokens.
    pub(crate) fn has_oidc(&self) -> bool {
        self.auth.provider == Some(Provider::Oidc)
    }

    pub(crate) fn oidc_issuer(&self) -> Option<&str> {
        self.auth.oidc.as_ref().filter(|_| self.has_oidc()).map(|oidc| oidc.issuer.as_str())
    }

    /// Whether MCP callers log in with a token, rather than with a password.
    pub(crate) fn mcp_needs_bearer(&self) -> bool {
        self.has_oidc() || self.mcp.bearer == BearerMode::Passthrough
    }
}

/// What a caller has shown.
#[derive(Default)]
pub(super) struct Login {
    pub caller: ToolCaller,
    /// The SHA-256 of its credentials, which only their holder can produce. Zeros if it has shown none.
    pub digest: [u8; 32],
    /// When its token runs out, be that verified or only claimed.
    pub expires: Option<SystemTime>,
}

impl Login {
    pub fn is_verified(&self) -> bool {
        self.caller.principal.is_some()
    }

    /// With the ClickHouse login of the config, which may be none.
    pub fn with_login_of(mut self, settings: &McpSettings) -> Self {
        let ClickHouseSettings { username, password, .. } = &settings.clickhouse;
        (self.caller.user, self.caller.password) = (username.clone(), password.expose().into());
        self
    }

    /// The password is checked here if there is a provider, and otherwise by ClickHouse.
    pub async fn with_password(
        mut self,
        node: &Node,
        user: &str,
        password: &str,
    ) -> Result<Self, SignInError> {
        // No token has a space, so no token has this digest.
        self.digest = Sha256::digest(format!("Basic {user}:{password}")).into();
        (self.caller.user, self.caller.password) = (user.to_owned(), password.into());
        node.verify_password(&mut self.caller).await?;
        Ok(self)
    }

    pub async fn with_token(
        mut self,
        node: &Node,
        config: &Config,
        token: &str,
    ) -> Result<Self, SignInError> {
        if !config.mcp_needs_bearer() {
            return Err(denied("this gateway has no auth.oidc to verify a token"));
        }
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(denied("expected a bearer token"));
        }
        self.digest = Sha256::digest(token).into();
        if config.has_oidc() {
            let principal = node.verify_bearer(token, &self.caller).await?;
            (self.expires, self.caller.principal) = (principal.expires, Some(principal));
        }
        match config.mcp.bearer {
            BearerMode::Verify => Ok(self.with_login_of(&config.mcp)),
            BearerMode::Passthrough => self.passing_on(&config.mcp, token),
        }
    }

    /// The claims are not verified. They only shorten a catalog's life, and name the user whose password is tried.
    fn passing_on(mut self, settings: &McpSettings, token: &str) -> Result<Self, SignInError> {
        let payload = token.split('.').nth(1).and_then(|payload| URL_SAFE_NO_PAD.decode(payload).ok());
        let claims: Value = payload.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        let since_epoch =
            claims["exp"].as_f64().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        self.expires = since_epoch.and_then(|since| SystemTime::UNIX_EPOCH.checked_add(since));
        if self.expires.is_some_and(|end| end.elapsed().is_ok_and(|ago| ago > CLOCK_SKEW)) {
            return Err(denied("the token has expired"));
        }
        match &settings.username_claim {
            None => self.caller.bearer = Some(Secret::new(token)),
            Some(claim) => {
                let user = claims[claim].as_str().filter(|user| !user.is_empty());
                let user = user.ok_or_else(|| denied(&format!("the token has no claim {claim}")))?;
                (self.caller.user, self.caller.password) = (user.to_owned(), token.into());
            }
        }
        Ok(self)
    }
}

pub(super) fn denied(problem: &str) -> SignInError {
    SignInError::Denied(problem.to_owned())
}
