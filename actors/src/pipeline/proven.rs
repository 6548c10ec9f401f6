//! Logins that are passed through over HTTP. ClickHouse checks one only when its request arrives, which is
//! too late where the gateway counts the request against that user, or keeps something for them.

use std::collections::HashMap;
use std::time::Duration;

use housegate_policy::Protocol;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::{Caller, backstage};
use crate::error::{GateError, code};
use crate::groups::Group;
use crate::rules::Rules;

/// Each request is still checked by ClickHouse, so a changed password can only be counted for this long.
const LIFETIME: Duration = Duration::from_secs(60);
const MAX_LOGINS: usize = 10_000;

/// Digests of the logins that ClickHouse has accepted lately.
#[derive(Default)]
pub(super) struct ProvenLogins(Mutex<HashMap<[u8; 32], Instant>>);

/// Refuses a login that `group` refuses. Any other failure is left to dispatch, which tries every member.
pub(super) async fn prove(rules: &Rules, group: &Group, caller: &Caller) -> Result<(), GateError> {
    match require(rules, group, caller).await {
        Err(error) if code::LOGIN_REFUSALS.contains(&error.code()) => Err(error),
        _ => Ok(()),
    }
}

/// Refuses a login unless `group` accepts it, for a statement that no dispatch follows.
pub(super) async fn require(rules: &Rules, group: &Group, caller: &Caller) -> Result<(), GateError> {
    if caller.protocol == Protocol::Native || caller.is_verified() || group.shares_login(rules, caller) {
        return Ok(());
    }
    let bearer = caller.bearer.as_ref().map_or("", |token| token.expose());
    let fields = [group.name().as_bytes(), caller.user.as_bytes(), &caller.password, bearer.as_bytes()];
    let add =
        |digest: Sha256, field: &&[u8]| digest.chain_update(field.len().to_le_bytes()).chain_update(field);
    let (key, proven) = (fields.iter().fold(Sha256::new(), add).finalize().into(), &rules.workload.proven.0);
    if proven.lock().get::<[u8; 32]>(&key).is_some_and(|when| when.elapsed() < LIFETIME) {
        return Ok(());
    }
    Box::pin(backstage::prove_login(rules, group, caller)).await?;
    let mut proven = proven.lock();
    if proven.len() >= MAX_LOGINS {
        proven.clear();
    }
    proven.insert(key, Instant::now());
    Ok(())
}
