//! The part of a node's configuration that a reload replaces. A query keeps the rules that it began with.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use housegate_policy::{Authenticator, ConcurrencySettings, CredentialProvider, PeerVerifier};

use crate::net::{TlsAcceptor, TlsConnector, TlsError};
use crate::pipeline::{LoginRules, Tenancy, Workload};
use crate::settings::{
    GroupSettings, HttpSettings, HttpUrl, Network, QueryLogSettings, SessionSettings, UpstreamTlsSettings,
};

/// Settings, certificates and keys, loaded and ready for use.
pub struct Rules {
    pub session: SessionSettings,
    pub http: HttpSettings,
    /// The HTTP port of a sidecar's gateway.
    pub gateway_url: Option<HttpUrl>,
    pub log: QueryLogSettings,
    /// In the order of the config. A router-only node and a sidecar have none.
    pub groups: Vec<Arc<GroupSettings>>,
    pub workload: Workload,
    pub tls: TlsLegs,
    pub networks: NetworkRules,
    /// Present when queries must be signed.
    pub authenticator: Option<Authenticator>,
    /// Present when there is an identity provider, be it `none`.
    pub logins: Option<LoginRules>,
    /// The login of probes, discovery and trusted peers, on replicas that have none of their own.
    pub service_login: Option<Arc<dyn CredentialProvider>>,
    /// A service login stands in for every client's own, and not only for those that a provider verified.
    pub replace_logins: bool,
    /// Verifies peer tokens signed by the relay key or by one of `auth.peer_addresses`.
    pub relay_verifier: PeerVerifier,
    /// Present when there is a physical database, a rewriter or an observer.
    pub tenancy: Option<Tenancy>,
    pub peer_token_ttl: Duration,
    pub concurrency: ConcurrencySettings,
}

/// TLS on each leg that has it.
#[derive(Clone, Default)]
pub struct TlsLegs {
    pub client_port: Option<TlsAcceptor>,
    pub internal_port: Option<TlsAcceptor>,
    pub upstream: Option<TlsConnector>,
    pub peers: Option<TlsConnector>,
}

impl TlsLegs {
    /// What to dial an HTTP interface with. An `https` URL without `upstream_tls` trusts the system's authorities.
    pub(crate) fn for_http(&self, is_secure: bool) -> io::Result<Option<&TlsConnector>> {
        static USUAL: LazyLock<Result<TlsConnector, TlsError>> =
            LazyLock::new(|| TlsConnector::for_upstream(&UpstreamTlsSettings::default()));
        let usual = || USUAL.as_ref().map_err(|error| io::Error::other(error.to_string()));
        is_secure.then(|| self.upstream.as_ref().map_or_else(usual, Ok)).transpose()
    }
}

/// Who may connect. An empty allow-list admits everyone.
#[derive(Clone, Debug, Default)]
pub struct NetworkRules {
    pub client_port: Vec<Network>,
    pub internal_port: Vec<Network>,
    /// Whose PROXY headers are believed.
    pub proxies: Vec<Network>,
}
