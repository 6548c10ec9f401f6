//! House Gate's decisions about a request (internal).
//!
//! Nothing here knows an actor, or spawns a task that lasts. [`Limiter`] and [`Usage`] each have a `run` loop that
//! their owner must keep polling.

mod address;
mod ckh_manager;
mod credentials;
mod grpc;
mod identity;
mod limiter;
mod metrics;
mod protocol;
mod redis_link;
mod refusal;
mod secrets;
mod settings;
mod sign_in;
mod tenants;
mod usage;
mod web;

pub use address::{Address, AddressError};
pub use ckh_manager::{CkhManagerError, read_ckh_manager, read_ckh_manager_database};
pub use credentials::{CredentialProvider, Credentials, LoginSettings};
pub use identity::authenticator::{Authenticator, Identity};
pub use identity::claims::{
    MAINTENANCE_SETTING, PAYER_SETTING, PLATFORM_OPERATOR_SETTING, QueryClaims, TOKEN_SETTING,
    is_gateway_setting,
};
pub use identity::peer_token::{PeerVerifier, sign_peer_token};
pub use identity::principal::{Principal, Provider};
pub use identity::query_token::{JwsValidator, Validator, sign_query};
pub use identity::signer::{KeyError, KeySigner, SignError, Signer};
pub use limiter::{Limiter, Permit};
pub use metrics::{LimiterMetrics, UsageMetrics};
pub use protocol::Protocol;
pub use refusal::Refusal;
pub use secrets::source::{SecretRef, SecretSource};
pub use secrets::{AwsSettings, SecretResolver, SecretStoreSettings, VaultSettings};
pub use settings::{AuthSettings, ConcurrencySettings, SidecarSettings, UsageSettings};
pub use sign_in::settings::{LdapSettings, OidcSettings, StaticSettings, StaticUser};
pub use sign_in::static_users::hash_password;
pub use sign_in::throttle::Throttle;
pub use sign_in::{LoginVerifier, Proof, ProviderMistake, SignInError};
pub use tenants::gate;
pub use tenants::observer::{Observer, Ruling, StatementEvent, TableAccess};
pub use tenants::rewriter::{RemoteDatabase, RewriteError, RewriteRequest, Rewriter};
pub use tenants::service::{RewriterService, database_of_processor};
pub use tenants::settings::RewriterSettings;
pub use usage::Usage;
pub use usage::client::{UsageClient, UsageError, Verdict};
pub use usage::grpc::GrpcUsageClient;
pub use web::{describe_web_error, read_web_body, web_client, web_client_trusting};
