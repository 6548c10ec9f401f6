//! The keys of the tests, and queries and logins signed with them.

use std::time::{Duration, SystemTime};

use housegate_policy::{KeySigner, Signer, TOKEN_SETTING, sign_peer_token, sign_query};
use housegate_proto::{Query, Setting};
use housegate_tests::{Client, ClientError, Login};

/// A private key whose 32 bytes are all the same.
#[derive(Clone, Copy)]
pub struct Key(u8);

pub const ALICE: Key = Key(0xa1);
pub const BOB: Key = Key(0xb2);
pub const RELAY: Key = Key(0xc3);
/// No config lists this one.
pub const STRANGER: Key = Key(0xd4);

impl Key {
    pub fn hex(self) -> String {
        format!("{:02x}", self.0).repeat(32)
    }

    pub fn address(self) -> String {
        self.signer().address().to_string()
    }

    pub fn token_at(self, sql: &str, time: SystemTime) -> String {
        sign_query(&self.signer(), sql.as_bytes(), time).unwrap()
    }

    pub fn sign(self, sql: &str) -> Query {
        self.sign_with(sql, &[])
    }

    /// With further custom settings.
    pub fn sign_with(self, sql: &str, settings: &[(&str, &str)]) -> Query {
        let mut query = with_token(sql, &self.token_at(sql, SystemTime::now()));
        query.settings.extend(settings.iter().map(|(name, value)| Setting::custom(name, value)));
        query
    }

    /// The only value of a query signed with this key.
    pub fn value(self, client: &mut Client, sql: &str) -> Result<String, ClientError> {
        client.run(&self.sign(sql))?.value()
    }

    pub fn peer_token_at(self, indexer_id: u64, ttl: Duration, time: SystemTime) -> String {
        sign_peer_token(&self.signer(), &indexer_id.to_string(), ttl, time).unwrap()
    }

    pub fn peer_token(self, indexer_id: u64) -> String {
        self.peer_token_at(indexer_id, Duration::from_secs(600), SystemTime::now())
    }

    /// The login of a Go House Gate at `indexer_id`. `suffix` is empty or `|forwarded`.
    pub fn as_peer(self, indexer_id: u64, suffix: &str) -> Login {
        Login::default()
            .user(format!("__peer__|{}{suffix}", self.address()))
            .password(self.peer_token(indexer_id))
    }

    fn signer(self) -> KeySigner {
        KeySigner::from_hex(&self.hex()).unwrap()
    }
}

pub fn with_token(sql: &str, token: &str) -> Query {
    Query { settings: vec![Setting::custom(TOKEN_SETTING, token)], ..Query::new(sql.to_owned()) }
}

/// Checks for a refusal by policy whose message holds `words`.
#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, ClientError>, words: &str) {
    let error = outcome.expect_err("it was not refused");
    assert!(error.code() == Some(403) && error.to_string().contains(words), "{error:?}");
}
