//! A plaintext gRPC channel to one of the services that the config names.

use std::time::Duration;

use parking_lot::Mutex;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Finds a connection whose other end vanished. HTTP/2 pings would too, but Go servers punish those.
const KEEPALIVE: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(crate) struct LazyChannel {
    endpoint: Endpoint,
    /// Made on first use, because a channel needs a runtime.
    channel: Mutex<Option<Channel>>,
}

impl LazyChannel {
    /// Takes `host:port` or `http://host:port`.
    pub fn new(address: &str) -> Result<Self, &'static str> {
        let address = address.trim();
        let authority = ["http://", "dns:///"].iter().find_map(|scheme| address.strip_prefix(scheme));
        let authority = authority.unwrap_or(address).trim_end_matches('/');
        let default_host = if authority.starts_with(':') { "localhost" } else { "" };
        let endpoint = Endpoint::from_shared(format!("http://{default_host}{authority}"))
            .ok()
            .filter(|endpoint| endpoint.uri().port().is_some() && !authority.contains(['/', '@']))
            .ok_or("the address must be host:port, and the service plaintext gRPC")?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Some(KEEPALIVE));
        Ok(Self { endpoint, channel: Mutex::default() })
    }

    pub fn get(&self) -> Channel {
        self.channel.lock().get_or_insert_with(|| self.endpoint.connect_lazy()).clone()
    }

    /// A channel reconnects by itself, but not once the runtime that it was made on has stopped.
    /// That case has no error of its own, and shows as an unknown status.
    pub fn note_failure(&self, status: &Status) {
        if status.code() == tonic::Code::Unknown {
            *self.channel.lock() = None;
        }
    }
}
