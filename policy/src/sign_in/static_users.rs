//! Users that the config lists, each with a password or its Argon2 hash.

use std::collections::HashMap;
use std::sync::Arc;

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Algorithm, Argon2, Params};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::settings::{StaticSettings, StaticUser};
use super::{MAX_NAME_BYTES, ProviderMistake, SignInError, Turns, is_name, tidy};
use crate::{Principal, Provider};

const MAX_HASH_KIB: u32 = 1 << 20;
/// How hashes of other kinds begin. Taken for a password, such a hash would itself let its reader in.
const OTHER_HASHES: [&str; 8] = ["$2a$", "$2b$", "$2y$", "$5$", "$6$", "$y$", "$scrypt$", "$pbkdf2"];

#[derive(Clone)]
enum Password {
    /// As a digest, so that a comparison does not depend on its length.
    Plain([u8; 32]),
    Hashed(Arc<PasswordHash>),
}

pub(super) struct StaticUsers {
    users: HashMap<String, (Password, Arc<Principal>)>,
    /// Checked in place of an unknown user's password, which then takes as long as a known one's.
    decoy: Password,
    turns: Turns,
}

/// The Argon2id hash of `password`, with a new salt, as `auth.static.users` takes it.
pub fn hash_password(password: &[u8]) -> Result<String, String> {
    Argon2::default().hash_password(password).map(|hash| hash.to_string()).map_err(|error| error.to_string())
}

impl StaticUsers {
    pub fn new(settings: &StaticSettings) -> Result<Self, ProviderMistake> {
        let mut users = HashMap::new();
        for (name, user) in &settings.users {
            if !is_name(name) {
                let problem = format!("a user is named by 1 to {MAX_NAME_BYTES} bytes of printable text");
                return Err(ProviderMistake::at("static.users")(problem));
            }
            let password =
                Password::of(user).map_err(ProviderMistake::at(&format!("static.users.{name}.password")))?;
            let (groups, roles) = (user.groups.clone(), user.roles.clone());
            let principal =
                Principal { provider: Provider::Static, user: name.clone(), groups, roles, expires: None };
            let principal = tidy(principal).map_err(ProviderMistake::at(&format!("static.users.{name}")))?;
            users.insert(name.clone(), (password, Arc::new(principal)));
        }
        let hashed = users
            .values()
            .map(|(password, _)| password)
            .find(|password| matches!(password, Password::Hashed(_)));
        let decoy = hashed.cloned().unwrap_or(Password::Plain([0; 32]));
        // The other half of the cores stays with the sessions.
        let at_once = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        Ok(Self { users, decoy, turns: Turns::new(Provider::Static, at_once) })
    }

    /// Whether `principal` is listed, with the same groups and roles.
    pub fn lists(&self, principal: &Arc<Principal>) -> bool {
        self.users.get(&principal.user).is_some_and(|(_, listed)| listed == principal)
    }

    pub async fn check(&self, user: &str, password: &[u8]) -> Result<Arc<Principal>, SignInError> {
        let listed = self.users.get(user);
        let is_right = match listed.map_or(&self.decoy, |(password, _)| password) {
            Password::Plain(digest) => digest.ct_eq(Sha256::digest(password).as_slice()).into(),
            Password::Hashed(hash) => {
                let (turn, hash, password) = (self.turns.take().await?, Arc::clone(hash), password.to_vec());
                let hashing = tokio::task::spawn_blocking(move || {
                    let _turn = turn;
                    Argon2::default().verify_password(&password, &*hash).is_ok()
                });
                let lost = |_| SignInError::Unavailable {
                    provider: Provider::Static,
                    cause: "hashing failed".to_owned(),
                };
                hashing.await.map_err(lost)?
            }
        };
        listed
            .filter(|_| is_right)
            .map(|(_, principal)| Arc::clone(principal))
            .ok_or_else(SignInError::wrong_password)
    }
}

impl Password {
    fn of(user: &StaticUser) -> Result<Self, &'static str> {
        let text = user.password.expose();
        if user.password.is_empty() {
            return Err("every user needs a password");
        }
        if OTHER_HASHES.iter().any(|start| text.starts_with(start)) {
            return Err("this kind of hash is not known; make one with `housegate hash-password`");
        }
        if !text.starts_with("$argon2") {
            return Ok(Self::Plain(Sha256::digest(text).into()));
        }
        let is_usable = |hash: &PasswordHash| {
            hash.salt.is_some()
                && hash.hash.is_some()
                && Algorithm::try_from(hash.algorithm.as_str()).is_ok()
                && Params::try_from(hash).is_ok_and(|params| params.m_cost() <= MAX_HASH_KIB)
        };
        (PasswordHash::new(text).ok().filter(is_usable).map(|hash| Self::Hashed(hash.into()))).ok_or(
            "this Argon2 hash is damaged, or needs more than 1 GiB; make one with `housegate hash-password`",
        )
    }
}
