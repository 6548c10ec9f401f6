//! The settings that the actors act on. Sections that appear in the config file as they are derive serde.

mod address;
mod clusters;
mod forms;
mod group;
mod http;
mod session;
mod transport;

pub use address::{HostPort, HttpUrl};
pub use clusters::{ClusterGroupSettings, ClusterSettings};
pub use forms::Named;
pub use group::{
    GroupSettings, HealthCheckSettings, MemberSettings, PoolSettings, QueryAuth, QueueSettings,
    ReplicaSettings, RoutingSettings, ShardSettings, Strategy,
};
pub use housegate_policy::Network;
pub use http::HttpSettings;
pub use session::{QueryLogSettings, SessionSettings};
pub use transport::{PeerTlsSettings, ProxyProtocolSettings, ServerTlsSettings, UpstreamTlsSettings};
