//! TLS on each leg, and the PROXY protocol. Certificate and key files are PEM.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Network;

/// The `tls` section: the client port speaks TLS only.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerTlsSettings {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    /// When set, clients must show a certificate from this authority.
    #[serde(default)]
    pub client_ca_file: Option<PathBuf>,
    /// Admits clients that show no certificate; one that is shown is still checked.
    #[serde(default)]
    pub client_cert_optional: bool,
}

/// The `upstream_tls` section: TLS to ClickHouse, or from a sidecar to its gateway. It is always verified.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamTlsSettings {
    /// Defaults to the system's authorities.
    pub ca_file: Option<PathBuf>,
    /// The name that the certificate must bear. Defaults to the host that is dialled.
    pub server_name: Option<String>,
    /// Our client certificate, with `key_file`.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

/// The `peer_tls` section: mutual TLS on the internal port.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PeerTlsSettings {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub ca_file: PathBuf,
    /// The name that peers' certificates must bear. Defaults to the host that each advertises.
    #[serde(default)]
    pub server_name: Option<String>,
}

/// The `proxy_protocol` section, for the client port.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProxyProtocolSettings {
    /// Load balancers whose PROXY header is believed. One from anywhere else is refused.
    pub trusted_networks: Vec<Network>,
}
