//! Turns a query's claims into an identity. Nothing carries over from one query to the next.

use std::sync::Arc;

use super::claims::{MAINTENANCE_SETTING, PAYER_SETTING, PLATFORM_OPERATOR_SETTING, QueryClaims};
use super::query_token::Validator;
use crate::{Address, AuthSettings, Principal, Refusal};

/// A payer is normally an address, of 42 bytes. It becomes part of cache keys and messages.
const MAX_PAYER_BYTES: usize = 256;

/// Who sent one query. The default is nobody in particular.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// Who signed it.
    pub signer: Option<Address>,
    /// The account that the signer asks to bill instead of its own, as it was written.
    pub payer: Option<String>,
    /// Whether it is verified maintenance or a platform operator's, and so is not billed.
    pub bypass: bool,
    /// Who logged in.
    pub principal: Option<Arc<Principal>>,
}

impl Identity {
    /// The verified name under which it owns things: its signer's address, else `provider:user`.
    pub fn account(&self) -> Option<String> {
        let principal = || self.principal.as_ref().filter(|principal| principal.is_verified());
        self.signer.map(|signer| signer.to_string()).or_else(|| principal().map(ToString::to_string))
    }
}

/// Applies the `auth` section to queries.
#[derive(Clone)]
pub struct Authenticator {
    enabled: bool,
    allow_no_auth: bool,
    validator: Arc<dyn Validator>,
    maintenance_signer: Option<Address>,
    platform_operators: Vec<Address>,
}

impl Authenticator {
    /// An authenticator that has `validator` check tokens. Only `maintenance_signer` may claim maintenance.
    pub fn new(
        settings: &AuthSettings,
        validator: Arc<dyn Validator>,
        maintenance_signer: Option<Address>,
    ) -> Self {
        Self {
            enabled: settings.enabled,
            allow_no_auth: settings.allow_no_auth,
            validator,
            maintenance_signer,
            platform_operators: settings.platform_operator_addresses.clone(),
        }
    }

    /// Whether a query without a token is refused.
    pub fn needs_signature(&self) -> bool {
        self.enabled && !self.allow_no_auth
    }

    /// The identity of the query `sql`. Without `auth.enabled` every query is anonymous.
    pub async fn authenticate(&self, claims: &QueryClaims<'_>, sql: &[u8]) -> Result<Identity, Refusal> {
        if !self.enabled || (self.allow_no_auth && claims.token.is_none()) {
            return Ok(Identity::default());
        }
        self.identify(claims, sql).await.map_err(|reason| Refusal::new(format!("jws validation: {reason}")))
    }

    async fn identify(&self, claims: &QueryClaims<'_>, sql: &[u8]) -> Result<Identity, Refusal> {
        let token = claims.token.ok_or_else(|| Refusal::new("missing authentication token"))?;
        let token = str::from_utf8(token).map_err(|_| Refusal::new("invalid JWS token: it is not UTF-8"))?;
        let signer = self.validator.validate(token, sql).await?;
        if claims.maintenance && self.maintenance_signer != Some(signer) {
            return Err(reserved(MAINTENANCE_SETTING, "the host's own signer", signer));
        }
        if claims.platform_operator && !self.platform_operators.contains(&signer) {
            return Err(reserved(PLATFORM_OPERATOR_SETTING, "auth.platform_operator_addresses", signer));
        }
        Ok(Identity {
            signer: Some(signer),
            payer: claims.payer.map(payer).transpose()?,
            bypass: claims.maintenance || claims.platform_operator,
            principal: None,
        })
    }
}

fn reserved(setting: &str, owner: &str, signer: Address) -> Refusal {
    Refusal::new(format!("{setting} is reserved for {owner}; signer {signer} is not authorized"))
}

fn payer(value: &[u8]) -> Result<String, Refusal> {
    match str::from_utf8(value) {
        Ok(text) if text.len() <= MAX_PAYER_BYTES && !text.contains(char::is_control) => Ok(text.to_owned()),
        _ => Err(Refusal::new(format!(
            "{PAYER_SETTING} must be printable text of at most {MAX_PAYER_BYTES} bytes"
        ))),
    }
}
