//! The login that the gateway presents to ClickHouse in place of the client's.

use housegate_proto::Secret;
use serde::{Deserialize, Serialize};

/// A ClickHouse login. It is also the `upstream_auth` config section.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Credentials {
    /// The user name; `default` if the config gives none.
    pub username: String,
    /// The password.
    pub password: Secret,
}

impl Credentials {
    /// The login `username` with `password`.
    pub fn new(username: impl Into<String>, password: impl Into<String>) -> Self {
        Self { username: username.into(), password: Secret::new(password) }
    }
}

impl Default for Credentials {
    fn default() -> Self {
        Self::new("default", "")
    }
}

/// Supplies the login that stands in for clients' own.
pub trait CredentialProvider: Send + Sync {
    /// The login to use now. It is asked for often and on the gateway's own threads, so it must not block.
    fn credentials(&self) -> Credentials;
}

impl CredentialProvider for Credentials {
    fn credentials(&self) -> Credentials {
        self.clone()
    }
}
