//! Resolving names and connecting to them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};

use super::{Socket, Stream, TlsConnector};
use crate::settings::HostPort;

/// Bounds `work` by `limit`, and names the config `key` when the time runs out.
pub(crate) async fn within<T, E: From<io::Error>>(
    limit: Duration,
    key: &str,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {limit:?} ({key})")).into())
    })
}

/// A host and port, and what the name last resolved to.
pub(crate) struct Endpoint {
    pub address: HostPort,
    resolved: Mutex<Arc<[SocketAddr]>>,
    /// The last dial failed, so the next begins with a look-up.
    is_in_doubt: AtomicBool,
}

impl Endpoint {
    pub fn new(address: HostPort) -> Self {
        Self { address, resolved: Mutex::default(), is_in_doubt: AtomicBool::new(false) }
    }

    /// Asks the resolver again. After a failure the former answer stays.
    pub async fn resolve(&self) -> io::Result<Arc<[SocketAddr]>> {
        let found: Arc<[_]> = lookup_host((self.address.host.as_str(), self.address.port)).await?.collect();
        *self.resolved.lock() = Arc::clone(&found);
        Ok(found)
    }

    /// Connects to the first address that answers. `budget` is shared out among the addresses, so that
    /// a silent one leaves time for the rest; the caller bounds the whole.
    pub async fn connect(
        &self,
        tls: Option<&TlsConnector>,
        budget: Duration,
    ) -> io::Result<(Stream, SocketAddr)> {
        // A guard, so that a dial which its caller gave up on also leads to a new look-up.
        let mut doubt = Doubt(Some(self));
        let has_looked_up = self.is_in_doubt.swap(false, Relaxed);
        if has_looked_up {
            // A resolver that is down must leave time for the addresses that are known.
            let _ = tokio::time::timeout(budget / 2, self.resolve()).await;
        }
        let known = Arc::clone(&self.resolved.lock());
        let (tcp, address) = match connect_any(&known, budget).await {
            Ok(connected) => connected,
            Err(error) if has_looked_up && !known.is_empty() => return Err(error),
            Err(error) => match self.resolve().await? {
                fresh if fresh == known => return Err(error),
                fresh => connect_any(&fresh, budget).await?,
            },
        };
        doubt.0 = None;
        let socket = Socket::new(tcp)?;
        let stream = match tls {
            Some(tls) => tls.connect(&self.address.host, socket).await?,
            None => Stream::Plain(socket),
        };
        Ok((stream, address))
    }
}

/// Puts an endpoint's addresses in doubt when dropped.
struct Doubt<'a>(Option<&'a Endpoint>);

impl Drop for Doubt<'_> {
    fn drop(&mut self) {
        if let Some(endpoint) = self.0 {
            endpoint.is_in_doubt.store(true, Relaxed);
        }
    }
}

async fn connect_any(addresses: &[SocketAddr], budget: Duration) -> io::Result<(TcpStream, SocketAddr)> {
    let share = budget / u32::try_from(addresses.len()).unwrap_or(u32::MAX).max(1);
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    for &address in addresses {
        match within(share, "dial_timeout", TcpStream::connect(address)).await {
            Ok(tcp) => return Ok((tcp, address)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
