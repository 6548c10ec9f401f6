//! Turns a config, and the parts that were supplied, into what the actors take.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use housegate_actors::settings::{GroupSettings, HostPort, QueryAuth, ShardSettings};
use housegate_actors::{
    GossipParts, NetworkRules, NodeParts, Rules, Sidecar, TlsAcceptor, TlsConnector, TlsLegs,
};
use housegate_membership::{
    ClusterKey, GossipMetrics, MembershipSettings, NetworkStateMetrics, advertised_address, redis_client,
};
use housegate_policy::{
    Authenticator, CredentialProvider, GroupStore, GrpcUsageClient, JwsValidator, KeySigner, Limiter,
    LimiterMetrics, PeerVerifier, Quotas, Signer, Usage, UsageMetrics,
};
use housegate_proto::Secret;
use prometheus::Registry;

use super::builder::Parts;
use super::ports::Ports;
use super::{Error, logins, tenants};
use crate::Config;

/// The part of a node that a reload replaces.
pub(super) fn rules(config: &Config, parts: &Parts) -> Result<Rules, Error> {
    let mut auth = config.auth.clone();
    auth.enabled = (auth.enabled || parts.validator.is_some()) && !config.sidecar.mode;
    let own_address = signer(config, parts)?.map(|signer| signer.address());
    let peers: Vec<_> = auth.peer_addresses.iter().copied().chain(own_address).collect();
    let authenticator = auth.enabled.then(|| {
        // Peers sign the queries of a route, and the SET statements that they repeat.
        let built_in = || peers.iter().copied().fold(JwsValidator::new(&auth), JwsValidator::also_allowing);
        let validator = parts.validator.clone().unwrap_or_else(|| Arc::new(built_in()));
        Authenticator::new(&auth, validator, parts.signer.as_ref().map(|signer| signer.address()))
    });

    let shared = |login| Arc::new(login) as Arc<dyn CredentialProvider>;
    let managed = match &parts.credentials {
        Some(provider) => Some(Arc::clone(provider)),
        None => config.ckh_manager_credentials()?.map(shared),
    };
    let logins = logins::rules(config)?;
    let clients_are_authenticated =
        auth.enabled && !auth.allow_no_auth || auth.verifies_logins() && auth.is_required();
    // Beside a provider, a ckh-manager file is no reason to give strangers the service login.
    let is_managed = managed.is_some() && logins.is_none();
    let replace_logins = config.credential_replace_enabled.unwrap_or(is_managed || clients_are_authenticated);
    let service_login = managed.or_else(|| config.upstream_auth.as_ref().map(|auth| shared(auth.login())));
    let groups = groups(config, parts);
    let mut replicas = groups.iter().flat_map(|group| &group.shard.replicas);
    let has_login = service_login.is_some() || replicas.any(|replica| replica.member.query_login.is_some());

    let replace_logins = replace_logins && has_login && !config.sidecar.mode;

    Ok(Rules {
        workload: config.workload(&groups, replace_logins)?,
        session: config.session_settings(),
        http: config.http.clone(),
        gateway_url: config.upstream_http.clone().filter(|_| config.sidecar.mode),
        log: config.query_log_settings(),
        groups,
        tls: tls(config)?,
        networks: NetworkRules {
            client_port: config.allowed_networks.clone(),
            internal_port: config.internal_allowed_networks.clone(),
            proxies: config.proxy_protocol.trusted_networks.clone(),
        },
        authenticator,
        logins,
        replace_logins,
        service_login,
        relay_verifier: PeerVerifier::new(peers),
        tenancy: tenants::tenancy(config, parts)?,
        peer_token_ttl: config.peer_token_ttl,
        concurrency: config.concurrency_limit.clone(),
    })
}

/// Says so, loudly, if these rules give the service login to whoever connects.
pub(super) fn warn_if_open(config: &Config, parts: &Parts, rules: &Rules) {
    let takes_signatures = rules.authenticator.is_some();
    let reason = if !rules.authenticates_clients() {
        "auth.enabled is not true, and no auth.provider checks logins"
    } else if !rules.requires_identity() && !takes_signatures {
        "auth.required is false"
    } else if !rules.requires_identity() && config.auth.allow_no_auth {
        "auth.allow_no_auth is true"
    } else if takes_signatures && config.auth.allowed_addresses.is_empty() && parts.validator.is_none() {
        "auth.allowed_addresses is empty, so any key will do"
    } else {
        return;
    };
    if rules.replace_logins {
        tracing::warn!(
            reason,
            "SECURITY: anyone who can reach this gateway gets the service login to ClickHouse"
        );
    }
}

fn groups(config: &Config, parts: &Parts) -> Vec<Arc<GroupSettings>> {
    let mut groups: Vec<_> = short_group(config, parts).into_iter().chain(config.cluster_groups()).collect();
    if config.credential_replace_enabled == Some(false) {
        for replica in groups.iter_mut().flat_map(|group| &mut group.shard.replicas) {
            replica.member.query_auth = QueryAuth::Passthrough;
        }
    }
    groups.into_iter().map(Arc::new).collect()
}

fn short_group(config: &Config, parts: &Parts) -> Option<GroupSettings> {
    let Some(list) = parts.replicas.as_ref().filter(|_| !config.sidecar.mode) else {
        return config.short_group();
    };
    let replicas: Vec<_> = list.replicas().into_iter().map(|replica| replica.0).collect();
    let shard = ShardSettings { replicas, ..config.shard.clone().unwrap_or_default() };
    (!shard.replicas.is_empty()).then(|| config.group_of(shard))
}

fn tls(config: &Config) -> Result<TlsLegs, Error> {
    let peers = config.peer_tls.as_ref();
    Ok(TlsLegs {
        client_port: config
            .tls
            .as_ref()
            .map(TlsAcceptor::for_clients)
            .transpose()
            .map_err(Error::about("tls"))?,
        internal_port: peers.map(TlsAcceptor::for_peers).transpose().map_err(Error::about("peer_tls"))?,
        peers: peers.map(TlsConnector::for_peers).transpose().map_err(Error::about("peer_tls"))?,
        upstream: (config.upstream_tls.as_ref().map(TlsConnector::for_upstream).transpose())
            .map_err(Error::about("upstream_tls"))?,
    })
}

fn signer(config: &Config, parts: &Parts) -> Result<Option<Arc<dyn Signer>>, Error> {
    let (key, hex) = if config.sidecar.mode {
        ("sidecar.private_key_hex", &config.sidecar.private_key_hex)
    } else {
        ("relay_private_key_hex", &config.relay_private_key_hex)
    };
    if parts.signer.is_some() || hex.is_empty() {
        return Ok(parts.signer.clone());
    }
    Ok(Some(Arc::new(KeySigner::from_hex(hex.expose()).map_err(Error::about(key))?)))
}

/// The part of a node that is fixed at its start.
pub(super) async fn node_parts(
    config: &Config,
    parts: &Parts,
    ports: &Ports,
    registry: &Registry,
) -> Result<NodeParts, Error> {
    let services = Services { config, parts, registry };
    let listen = ports.client_address;
    let gossip = match (&config.membership, &ports.gossip, ports.internal_address) {
        (Some(settings), Some(socket), Some(internal)) => {
            Some(services.gossip(settings, socket, internal).await?)
        }
        _ => None,
    };
    let callback = callback_address(config, listen);
    let named = config.membership.as_ref().and_then(|membership| membership.node_id.clone());
    let id = named
        .or(gossip.as_ref().map(|gossip| gossip.advertise.to_string()))
        .unwrap_or_else(|| listen.to_string());

    let mut hosts = vec![callback.host.clone(), listen.ip().to_string()];
    hosts.extend(gossip.as_ref().map(|gossip| gossip.internal.host.clone()));
    if listen.ip().is_unspecified() || listen.ip().is_loopback() {
        hosts.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
    }
    let own_ports =
        [Some(listen), ports.internal_address].into_iter().flatten().map(|address| address.port());
    let own_addresses =
        own_ports.flat_map(|port| hosts.iter().map(move |host| (host.clone(), port))).collect();

    let state = tenants::state(config, parts, || services.metrics(NetworkStateMetrics::new))?;
    let configured_id = config.indexer_id;
    let is_server = !config.sidecar.mode;
    Ok(NodeParts {
        id,
        indexer_id: parts.indexer_id.clone().unwrap_or_else(|| Arc::new(move || configured_id)),
        own_addresses,
        gossip,
        network_state: state.source,
        store: state.store,
        callback,
        signer: signer(config, parts)?,
        sidecar: config.sidecar.mode.then(|| sidecar(config)).transpose()?,
        limiter: (is_server && config.concurrency_limit.enabled).then(|| services.limiter()).transpose()?,
        quotas: Quotas::new(services.redis("limits.redis_addr", &config.limits.redis_addr)?, registry),
        group_store: if is_server { services.group_store()? } else { None },
        usage: (is_server && (config.usage.enabled || parts.usage_client.is_some()))
            .then(|| services.usage())
            .transpose()?,
    })
}

/// Where our own ClickHouse reaches this gateway: the host of `callback_url`, else a specific listen host,
/// else our address that faces the first replica. The port is always the client port's.
pub(super) fn callback_address(config: &Config, listen: SocketAddr) -> HostPort {
    let url = config.callback_url.trim();
    let authority = url.split_once("://").map_or(url, |(_, rest)| rest).split('/').next().unwrap_or_default();
    let named = authority.parse::<HostPort>().map_or_else(|_| authority.to_owned(), |address| address.host);
    let facing_replica = || {
        let group = config.groups().into_iter().next()?;
        let replica = group.shard.replicas.first()?.address();
        // Connecting a UDP socket sends nothing, and only picks the route.
        let route = |any: &str| {
            let socket = UdpSocket::bind((any, 0)).ok()?;
            socket.connect((replica.host.as_str(), replica.port)).ok()?;
            socket.local_addr().ok()
        };
        route("0.0.0.0").or_else(|| route("::"))
    };
    let host = Some(named).filter(|host| !host.is_empty()).or_else(|| {
        Some(listen)
            .filter(|listen| !listen.ip().is_unspecified())
            .or_else(facing_replica)
            .map(|at| at.ip().to_string())
    });
    HostPort::new(host.as_deref().unwrap_or("localhost"), listen.port())
}

fn sidecar(config: &Config) -> Result<Sidecar, Error> {
    let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    let upstream = given(&config.sidecar.upstream).map(|address| address.parse::<HostPort>());
    let mut upstream = upstream.transpose().map_err(Error::about("sidecar.upstream"))?;
    if let Some(address) = upstream.as_mut().filter(|address| address.host.is_empty()) {
        "localhost".clone_into(&mut address.host);
    }
    Ok(Sidecar { upstream, payer: given(&config.sidecar.owner) })
}

/// Builds the parts that talk to other services and have metrics of their own.
struct Services<'a> {
    config: &'a Config,
    parts: &'a Parts,
    registry: &'a Registry,
}

impl Services<'_> {
    fn metrics<M>(&self, register: impl FnOnce(&Registry) -> prometheus::Result<M>) -> Result<M, Error> {
        register(self.registry).map_err(Error::about("metrics_listen"))
    }

    /// The Redis of a section, which falls back to `redis_default_addr`.
    fn redis(&self, key: &'static str, address: &Secret) -> Result<Option<redis::Client>, Error> {
        let address =
            if address.is_empty() { self.config.redis_default_addr.expose() } else { address.expose() };
        match self.parts.redis_clients.get(address) {
            Some(client) => Ok(Some(client.clone())),
            None if address.is_empty() => Ok(None),
            None => redis_client(address).map(Some).map_err(Error::about(key)),
        }
    }

    fn limiter(&self) -> Result<Limiter, Error> {
        let settings = &self.config.concurrency_limit;
        let redis = self.redis("concurrency_limit.redis_addr", &settings.redis_addr)?;
        Ok(Limiter::new(settings, redis, LimiterMetrics::new(self.registry)))
    }

    fn group_store(&self) -> Result<Option<GroupStore>, Error> {
        let settings = &self.config.group_state;
        let redis = self.redis("group_state.redis_addr", &settings.redis_addr)?;
        Ok(redis.map(|redis| GroupStore::new(settings, redis, self.registry)))
    }

    fn usage(&self) -> Result<Usage, Error> {
        let settings = &self.config.usage;
        let client = match &self.parts.usage_client {
            Some(client) => Arc::clone(client),
            None => Arc::new(
                GrpcUsageClient::new(&settings.sentio_node_addr)
                    .map_err(Error::about("usage.sentio_node_addr"))?,
            ),
        };
        Ok(Usage::new(
            client,
            self.redis("usage.redis_addr", &settings.redis_addr)?,
            UsageMetrics::new(self.registry),
        ))
    }

    async fn gossip(
        &self,
        settings: &MembershipSettings,
        socket: &UdpSocket,
        internal: SocketAddr,
    ) -> Result<GossipParts, Error> {
        let socket = socket.try_clone().map_err(Error::doing("use the gossip socket"))?;
        let bound = socket.local_addr().map_err(Error::doing("use the gossip socket"))?;
        let (host, advertise) =
            advertised_address(settings, bound).await.map_err(Error::about("membership.advertise_host"))?;
        let is_internal_specific = !internal.ip().is_unspecified() && settings.advertise_host.is_none();
        let secret = if settings.secret.is_empty() {
            // The same key however it is spelled.
            let hex = self.config.relay_private_key_hex.expose().trim().to_ascii_lowercase();
            hex.trim_start_matches("0x").to_owned()
        } else {
            settings.secret.expose().to_owned()
        };
        Ok(GossipParts {
            socket,
            advertise,
            internal: if is_internal_specific {
                internal.into()
            } else {
                HostPort::new(&host, internal.port())
            },
            seeds: settings.seeds.clone(),
            key: ClusterKey::from_secret(secret.as_bytes()),
            databases: settings.databases.clone(),
            metrics: self.metrics(GossipMetrics::new)?,
        })
    }
}
