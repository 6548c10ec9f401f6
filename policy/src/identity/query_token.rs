//! The token that binds a signer to the exact text of one query.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use sha3::{Digest, Keccak256};

use super::jws::{self, Excerpt, Jws, TokenError};
use super::signer::{SignError, Signer, keccak256};
use crate::{Address, AuthSettings, Refusal};

/// How much SQL is hashed before other sessions get a turn: about half a millisecond of work.
const HASH_STEP_BYTES: usize = 256 * 1024;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Claims {
    iat: i64,
    qhash: String,
}

/// The token with which `signer` vouches for `sql` at the time `now`.
pub fn sign_query(signer: &dyn Signer, sql: &[u8], now: SystemTime) -> Result<String, SignError> {
    jws::sign(signer, &Claims { iat: jws::unix_seconds(now), qhash: qhash(keccak256(sql)) })
}

/// Decides who signed a query.
#[async_trait]
pub trait Validator: Send + Sync {
    /// The signer of `token`, if the token is good for exactly this `sql` and its signer may send queries.
    /// The token comes without the quotes of its setting. A refusal's message is shown to the client.
    async fn validate(&self, token: &str, sql: &[u8]) -> Result<Address, Refusal>;
}

/// The built-in [`Validator`]: JWS in compact or JSON form, checked for its age, its query and its signers.
#[derive(Clone, Debug)]
pub struct JwsValidator {
    /// Empty admits everyone.
    allowed: HashSet<Address>,
    max_age: Duration,
}

impl JwsValidator {
    /// A validator for `allowed_addresses` and `max_token_age`.
    pub fn new(settings: &AuthSettings) -> Self {
        Self {
            allowed: settings.allowed_addresses.iter().copied().collect(),
            max_age: settings.max_token_age,
        }
    }

    /// Admits `signer` too. An empty allowlist goes on admitting everyone.
    #[must_use]
    pub fn also_allowing(mut self, signer: Address) -> Self {
        if !self.allowed.is_empty() {
            self.allowed.insert(signer);
        }
        self
    }

    /// [`Validator::validate`] as of the time `now`.
    pub async fn validate_at(&self, token: &str, sql: &[u8], now: SystemTime) -> Result<Address, Refusal> {
        self.verify(token, sql, now).await.map_err(|error| Refusal::new(error.to_string()))
    }

    async fn verify(&self, token: &str, sql: &[u8], now: SystemTime) -> Result<Address, TokenError> {
        let jws = Jws::compact_or_json(token)?;
        let claims: Claims = jws.claims()?;
        let (age, max) = (jws::age(claims.iat, now)?, self.max_age.as_secs());
        if age > max {
            return Err(TokenError::TooOld { age, max });
        }
        let expected = qhash(hash_in_steps(sql).await);
        if !claims.qhash.eq_ignore_ascii_case(&expected) {
            return Err(TokenError::OtherQuery { expected, got: Excerpt(claims.qhash) });
        }
        jws.signer(|signer| {
            let is_allowed = self.allowed.is_empty() || self.allowed.contains(&signer);
            if is_allowed { Ok(()) } else { Err(TokenError::NotAllowed(signer)) }
        })
    }
}

#[async_trait]
impl Validator for JwsValidator {
    async fn validate(&self, token: &str, sql: &[u8]) -> Result<Address, Refusal> {
        self.validate_at(token, sql, SystemTime::now()).await
    }
}

fn qhash(digest: [u8; 32]) -> String {
    format!("0x{}", hex::encode(digest))
}

/// Inline rows are part of the signed text, and can be large.
async fn hash_in_steps(sql: &[u8]) -> [u8; 32] {
    let mut hasher = Keccak256::new();
    for (index, step) in sql.chunks(HASH_STEP_BYTES).enumerate() {
        if index > 0 {
            tokio::task::yield_now().await;
        }
        hasher.update(step);
    }
    hasher.finalize().into()
}
