//! The top-level keys and their defaults. Each section's type lives in the crate that acts on it.

use std::path::PathBuf;
use std::time::Duration;

use housegate_actors::settings::{
    ClusterGroupSettings, ClusterSettings, HealthCheckSettings, HostPort, HttpSettings, HttpUrl, Named,
    Network, PeerTlsSettings, PoolSettings, ProxyProtocolSettings, RoutingSettings, ServerTlsSettings,
    SessionSettings, ShardSettings, UpstreamTlsSettings,
};
use housegate_membership::{MembershipSettings, NetworkStateSettings, SourceAddress};
use housegate_policy::{
    AuthSettings, AuthorizationSettings, ConcurrencySettings, GroupStateSettings, LimitsSettings,
    LoginSettings, RewriterSettings, RouterSettings, SecretStoreSettings, SidecarSettings, UsageSettings,
};
use housegate_proto::Secret;
use serde::{Deserialize, Serialize, Serializer};

use super::LoggingSettings;
use crate::mcp::settings::McpSettings;

/// Everything that a config can say, in the order in which `housegate check` prints it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    pub(crate) listen: HostPort,
    pub(crate) internal_listen: Option<HostPort>,
    #[serde(serialize_with = "empty_when_off")]
    pub(crate) metrics_listen: Option<HostPort>,
    pub(crate) upstream: Option<HostPort>,
    /// The HTTP interface of `upstream`, or of a sidecar's gateway.
    pub(crate) upstream_http: Option<HttpUrl>,
    pub(crate) indexer_id: u64,

    pub(crate) dial_timeout: Duration,
    pub(crate) handshake_timeout: Duration,
    pub(crate) idle_timeout: Duration,
    pub(crate) stalled_client_timeout: Duration,
    pub(crate) max_connection_lifetime: Duration,
    pub(crate) shutdown_timeout: Duration,
    /// How long after SIGTERM the ports still accept while `/readyz` fails.
    pub(crate) drain_delay: Duration,
    /// Zero turns the periodic line of statistics off.
    pub(crate) stats_interval: Duration,
    pub(crate) max_connections: usize,
    pub(crate) max_query_packet_bytes: usize,
    pub(crate) max_revision: u64,
    pub(crate) streaming_buf_size: usize,
    pub(crate) validate_checksum: bool,
    /// Who may connect to `listen`. Empty admits everyone.
    pub(crate) allowed_networks: Vec<Network>,
    /// Who may connect to the internal port. Empty admits everyone.
    pub(crate) internal_allowed_networks: Vec<Network>,

    pub(crate) relay_private_key_hex: Secret,
    /// A note for the operator: the address is derived from the private key.
    pub(crate) relay_public_key_hex: String,
    pub(crate) peer_token_ttl: Duration,
    pub(crate) callback_url: String,
    pub(crate) ckh_manager_config_path: Option<PathBuf>,
    /// `None` when it is not written out, which matters to `upstream_auth`.
    pub(crate) credential_replace_enabled: Option<bool>,
    pub(crate) redis_default_addr: SourceAddress,

    pub(crate) http: HttpSettings,
    pub(crate) mcp: McpSettings,
    pub(crate) upstream_auth: Option<LoginSettings>,
    pub(crate) shard: Option<ShardSettings>,
    pub(crate) clusters: Named<ClusterSettings>,
    #[serde(alias = "clusterGroups")]
    pub(crate) cluster_groups: Named<ClusterGroupSettings>,
    pub(crate) group_state: GroupStateSettings,
    pub(crate) health_check: HealthCheckSettings,
    pub(crate) pool: PoolSettings,
    pub(crate) routing: RoutingSettings,
    pub(crate) membership: Option<MembershipSettings>,
    pub(crate) network_state: NetworkStateSettings,
    pub(crate) tls: Option<ServerTlsSettings>,
    pub(crate) upstream_tls: Option<UpstreamTlsSettings>,
    pub(crate) peer_tls: Option<PeerTlsSettings>,
    pub(crate) proxy_protocol: ProxyProtocolSettings,
    pub(crate) auth: AuthSettings,
    pub(crate) authorization: AuthorizationSettings,
    pub(crate) routers: Vec<RouterSettings>,
    #[serde(alias = "routingFallback")]
    pub(crate) routing_fallback: Option<String>,
    pub(crate) limits: LimitsSettings,
    pub(crate) secret_stores: SecretStoreSettings,
    pub(crate) rewriter: RewriterSettings,
    pub(crate) sidecar: SidecarSettings,
    pub(crate) usage: UsageSettings,
    pub(crate) concurrency_limit: ConcurrencySettings,
    pub(crate) admin: AdminSettings,
    pub(crate) logging: LoggingSettings,
}

impl Keys {
    /// Respells what has several spellings, so that the rest of the gateway meets only one.
    pub(super) fn normalize(&mut self) {
        self.admin.listen.take_if(|listen| listen.port != 0 && self.metrics_listen.as_ref() == Some(listen));
        let Some(membership) = &mut self.membership else { return };
        for text in membership.seeds.iter_mut().chain([&mut membership.listen]) {
            if let Ok(HostPort { host, port }) = text.parse() {
                *text = HostPort::new(if host.is_empty() { "0.0.0.0" } else { &host }, port).to_string();
            }
        }
    }
}

impl Default for Keys {
    fn default() -> Self {
        let session = SessionSettings::default();
        Self {
            listen: HostPort::new("", 9001),
            internal_listen: None,
            metrics_listen: Some(HostPort::new("", 9091)),
            upstream: None,
            upstream_http: None,
            http: HttpSettings::default(),
            mcp: McpSettings::default(),
            indexer_id: 0,
            dial_timeout: session.dial_timeout,
            handshake_timeout: session.handshake_timeout,
            idle_timeout: session.idle_timeout,
            stalled_client_timeout: session.stalled_client_timeout,
            max_connection_lifetime: session.max_connection_lifetime,
            shutdown_timeout: Duration::from_secs(30),
            drain_delay: Duration::ZERO,
            stats_interval: Duration::from_secs(10),
            max_connections: session.max_connections,
            max_query_packet_bytes: session.max_query_packet_bytes,
            max_revision: session.max_revision,
            streaming_buf_size: session.streaming_buf_size,
            validate_checksum: session.validate_checksum,
            allowed_networks: Vec::new(),
            internal_allowed_networks: Vec::new(),
            relay_private_key_hex: Secret::default(),
            relay_public_key_hex: String::new(),
            peer_token_ttl: Duration::from_secs(60),
            callback_url: String::new(),
            ckh_manager_config_path: None,
            credential_replace_enabled: None,
            redis_default_addr: SourceAddress::default(),
            upstream_auth: None,
            shard: None,
            clusters: Named::default(),
            cluster_groups: Named::default(),
            group_state: GroupStateSettings::default(),
            health_check: HealthCheckSettings::default(),
            pool: PoolSettings::default(),
            routing: RoutingSettings::default(),
            membership: None,
            network_state: NetworkStateSettings::default(),
            tls: None,
            upstream_tls: None,
            peer_tls: None,
            proxy_protocol: ProxyProtocolSettings::default(),
            auth: AuthSettings::default(),
            authorization: AuthorizationSettings::default(),
            routers: Vec::new(),
            routing_fallback: None,
            limits: LimitsSettings::default(),
            secret_stores: SecretStoreSettings::default(),
            rewriter: RewriterSettings::default(),
            sidecar: SidecarSettings::default(),
            usage: UsageSettings::default(),
            concurrency_limit: ConcurrencySettings::default(),
            admin: AdminSettings::default(),
            logging: LoggingSettings::default(),
        }
    }
}

/// The `admin` section: who may use the routes under `/admin/`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct AdminSettings {
    /// When empty, a token is made at start.
    pub token: Secret,
    /// Where a token that was made at start is kept.
    pub token_file: Option<PathBuf>,
    /// Defaults to the metrics listener. After loading, it is never the same address as that.
    pub listen: Option<HostPort>,
    /// Empty admits administrators from anywhere.
    pub allowed_networks: Vec<Network>,
    /// Who may log in through `auth.provider`, in place of showing the token. Only these three reload.
    #[serde(alias = "allowUsers")]
    pub allow_users: Vec<String>,
    #[serde(alias = "allowGroups")]
    pub allow_groups: Vec<String>,
    #[serde(alias = "allowRoles")]
    pub allow_roles: Vec<String>,
}

impl AdminSettings {
    pub fn admits_logins(&self) -> bool {
        !(self.allow_users.is_empty() && self.allow_groups.is_empty() && self.allow_roles.is_empty())
    }

    /// The keys that only a start reads.
    pub(super) fn without_logins(&self) -> Self {
        Self { allow_users: Vec::new(), allow_groups: Vec::new(), allow_roles: Vec::new(), ..self.clone() }
    }
}

/// Left out, the key would mean its default.
fn empty_when_off<S: Serializer>(address: &Option<HostPort>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&address.as_ref().map(HostPort::to_string).unwrap_or_default())
}
