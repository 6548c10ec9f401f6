//! The `authorization` section, and a cluster group's own lists.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{SecretSource, UserName};

/// Who may use a cluster group. With neither list, everyone may.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessSettings {
    #[serde(alias = "allowUsers")]
    pub allow_users: Option<Vec<UserName>>,
    #[serde(alias = "allowGroups")]
    pub allow_groups: Option<Vec<String>>,
}

impl AccessSettings {
    pub fn is_open(&self) -> bool {
        self.allow_users.is_none() && self.allow_groups.is_none()
    }
}

/// The `authorization` section.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthorizationSettings {
    pub provider: Authorizer,
    /// A name that nobody has checked matches rules all the same.
    pub trust_unverified_names: bool,
    #[serde(alias = "openFga")]
    pub openfga: Option<OpenFgaSettings>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Authorizer {
    /// Each cluster group's own lists.
    #[default]
    None,
    OpenFga,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OpenFgaSettings {
    pub url: String,
    #[serde(alias = "storeId")]
    pub store_id: String,
    /// Without it, the store's latest model is used.
    #[serde(alias = "authorizationModelId")]
    pub authorization_model_id: Option<String>,
    pub credentials: OpenFgaCredentials,
    pub ca_file: Option<PathBuf>,
    /// For one check, and for each other call.
    pub timeout: Duration,
    /// How long an answer is kept. Zero keeps none.
    pub cache_ttl: Duration,
    /// The tuples that a new store starts with.
    #[serde(alias = "seedFile")]
    pub seed_file: Option<PathBuf>,
    /// How often the groups of `auth.ldap` are copied into the store.
    pub ldap_sync_interval: Option<Duration>,
}

impl Default for OpenFgaSettings {
    fn default() -> Self {
        Self {
            url: String::new(),
            store_id: String::new(),
            authorization_model_id: None,
            credentials: OpenFgaCredentials::default(),
            ca_file: None,
            timeout: Duration::from_secs(3),
            cache_ttl: Duration::from_secs(5),
            seed_file: None,
            ldap_sync_interval: None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OpenFgaCredentials {
    /// It follows from whether there is a key, unless it is written out.
    pub method: Option<CredentialMethod>,
    #[serde(alias = "apiKey")]
    pub api_key: SecretSource,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CredentialMethod {
    None,
    #[serde(alias = "apiKey")]
    ApiKey,
}
