//! The token with which one gateway logs in to another.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::jws::{self, CLOCK_SKEW, Excerpt, Jws, TokenError};
use super::signer::{SignError, Signer, keccak256};
use crate::{Address, Refusal};

const PURPOSE: &str = "peer-relay";

/// How many verified tokens are remembered. Only trusted signers can add one.
const MAX_REMEMBERED_TOKENS: usize = 1024;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Claims {
    iat: i64,
    exp: i64,
    aud: String,
    purpose: String,
}

/// A token for the peer whose indexer id is `audience`, good from `now` for `ttl`.
pub fn sign_peer_token(
    signer: &dyn Signer,
    audience: &str,
    ttl: Duration,
    now: SystemTime,
) -> Result<String, SignError> {
    let iat = jws::unix_seconds(now);
    let exp = iat.saturating_add_unsigned(ttl.as_secs());
    jws::sign(signer, &Claims { iat, exp, aud: audience.to_owned(), purpose: PURPOSE.to_owned() })
}

/// Checks peer tokens.
pub struct PeerVerifier {
    trusted: Vec<Address>,
    /// Signers by the hash of their token. A peer uses one token for many connections.
    verified: Mutex<HashMap<[u8; 32], Address>>,
}

impl PeerVerifier {
    /// A verifier that admits exactly these signers; with none, nobody.
    pub fn new(trusted: Vec<Address>) -> Self {
        Self { trusted, verified: Mutex::default() }
    }

    /// The peer that signed `token`, if the token is meant for `audience` and is good at the time `now`.
    pub fn verify(&self, token: &str, audience: &str, now: SystemTime) -> Result<Address, Refusal> {
        self.check(token, audience, now).map_err(|error| Refusal::new(format!("peer token: {error}")))
    }

    fn check(&self, token: &str, audience: &str, now: SystemTime) -> Result<Address, TokenError> {
        let jws = Jws::compact(token)?;
        check_claims(jws.claims()?, audience, now)?;
        let fingerprint = keccak256(token.as_bytes());
        if let Some(signer) = self.verified.lock().get(&fingerprint) {
            return Ok(*signer);
        }
        let signer = jws.signer(|signer| {
            if self.trusted.contains(&signer) { Ok(()) } else { Err(TokenError::NotAPeer(signer)) }
        })?;
        let mut verified = self.verified.lock();
        if verified.len() >= MAX_REMEMBERED_TOKENS {
            // Nearly all have expired by now, and the rest cost one recovery each.
            verified.clear();
        }
        verified.insert(fingerprint, signer);
        Ok(signer)
    }
}

impl fmt::Debug for PeerVerifier {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PeerVerifier").field("trusted", &self.trusted).finish_non_exhaustive()
    }
}

fn check_claims(claims: Claims, audience: &str, now: SystemTime) -> Result<(), TokenError> {
    if claims.purpose != PURPOSE || claims.exp == 0 {
        return Err(TokenError::NotForPeers);
    }
    jws::age(claims.iat, now)?;
    let overdue = jws::unix_seconds(now).saturating_sub(claims.exp);
    if overdue > CLOCK_SKEW {
        return Err(TokenError::Expired(overdue));
    }
    if claims.aud != audience {
        return Err(TokenError::OtherAudience { expected: audience.to_owned(), got: Excerpt(claims.aud) });
    }
    Ok(())
}
