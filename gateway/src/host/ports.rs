//! The sockets of a gateway: bound here, or inherited from the process that it succeeds.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use housegate_actors::settings::HostPort;
use socket2::{Domain, Socket, Type};

use super::Error;
use crate::Config;

/// The kernel lowers it to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// What a socket is for. The numbers pass between old and new processes, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Client = 1,
    Internal = 2,
    Gossip = 3,
    Metrics = 4,
    Admin = 5,
    Handover = 6,
    Http = 7,
    Mcp = 8,
}

/// Sockets that another process has passed on, by the number of their role.
#[derive(Default)]
pub(super) struct Inheritance(pub Vec<(u8, OwnedFd)>);

impl Inheritance {
    pub fn take(&mut self, role: Role) -> Option<OwnedFd> {
        let index = self.0.iter().position(|(number, _)| *number == role as u8)?;
        Some(self.0.swap_remove(index).1)
    }
}

pub(super) struct Ports {
    /// These four are let go when the node closes its ports.
    pub client: Option<TcpListener>,
    pub http: Option<TcpListener>,
    pub mcp: Option<TcpListener>,
    pub internal: Option<TcpListener>,
    pub gossip: Option<UdpSocket>,
    pub metrics: Option<TcpListener>,
    pub admin: Option<TcpListener>,
    pub client_address: SocketAddr,
    pub internal_address: Option<SocketAddr>,
}

impl Ports {
    pub async fn bind(
        config: &Config,
        given: Option<TcpListener>,
        inheritance: &mut Inheritance,
    ) -> Result<Self, Error> {
        let gossip = config.membership.as_ref().map(|membership| membership.listen.parse::<HostPort>());
        let gossip = gossip.transpose().map_err(Error::about("membership.listen"))?;
        // A cluster needs an internal port, and gossips whichever it gets.
        let internal =
            config.internal_listen.clone().or(gossip.as_ref().map(|gossip| HostPort::new(&gossip.host, 0)));
        let internal = internal.filter(|_| !config.sidecar.mode);

        let client = match given {
            Some(listener) => listener,
            None => bind("listen", Role::Client, &config.listen, inheritance).await?,
        };
        let internal: Option<TcpListener> =
            bind_if_set("internal_listen", Role::Internal, &internal, inheritance).await?;
        let address =
            |listener: &TcpListener| listener.local_addr().map_err(Error::doing("read a listener's address"));
        Ok(Self {
            client_address: address(&client)?,
            internal_address: internal.as_ref().map(address).transpose()?,
            client: Some(client),
            http: bind_if_set("http.listen", Role::Http, &config.http.listen, inheritance).await?,
            mcp: bind_if_set("mcp.listen", Role::Mcp, &config.mcp.listen, inheritance).await?,
            internal,
            gossip: bind_if_set("membership.listen", Role::Gossip, &gossip, inheritance).await?,
            metrics: bind_if_set("metrics_listen", Role::Metrics, &config.metrics_listen, inheritance)
                .await?,
            admin: bind_if_set("admin.listen", Role::Admin, &config.admin.listen, inheritance).await?,
        })
    }

    /// For a node that nothing connects to.
    pub fn none() -> Self {
        Self {
            client: None,
            http: None,
            mcp: None,
            internal: None,
            gossip: None,
            metrics: None,
            admin: None,
            client_address: (Ipv4Addr::LOCALHOST, 0).into(),
            internal_address: None,
        }
    }

    /// The sockets that are still open, for a successor.
    pub fn bequest(&self) -> Vec<(Role, BorrowedFd<'_>)> {
        let listeners = [
            (Role::Client, &self.client),
            (Role::Http, &self.http),
            (Role::Mcp, &self.mcp),
            (Role::Internal, &self.internal),
            (Role::Metrics, &self.metrics),
            (Role::Admin, &self.admin),
        ];
        let listeners =
            listeners.into_iter().filter_map(|(role, listener)| Some((role, listener.as_ref()?.as_fd())));
        listeners.chain(self.gossip.as_ref().map(|socket| (Role::Gossip, socket.as_fd()))).collect()
    }
}

async fn bind_if_set<S: From<Socket>>(
    key: &'static str,
    role: Role,
    address: &Option<HostPort>,
    inheritance: &mut Inheritance,
) -> Result<Option<S>, Error> {
    match address {
        Some(address) => bind(key, role, address, inheritance).await.map(Some),
        None => Ok(None),
    }
}

async fn bind<S: From<Socket>>(
    key: &'static str,
    role: Role,
    address: &HostPort,
    inheritance: &mut Inheritance,
) -> Result<S, Error> {
    let binding = async {
        let candidates = candidates(address).await?;
        let is_wanted = |socket: &Socket| {
            let bound = socket.local_addr().ok().and_then(|bound| bound.as_socket());
            bound.is_some_and(|bound| {
                candidates
                    .iter()
                    .any(|wanted| wanted.ip() == bound.ip() && [0, bound.port()].contains(&wanted.port()))
            })
        };
        if let Some(inherited) = inheritance.take(role).map(Socket::from).filter(is_wanted) {
            return Ok(inherited);
        }
        let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
        for candidate in candidates {
            match open(role, candidate) {
                // Another address would hide that the port is taken.
                Err(error) if error.kind() != io::ErrorKind::AddrInUse => failure = error,
                outcome => return outcome,
            }
        }
        Err(failure)
    };
    binding.await.map(S::from).map_err(Error::doing(format!("listen on {address} ({key})")))
}

/// The addresses to try in turn. No host means both IPv6 and IPv4, or IPv4 alone where there is no IPv6.
async fn candidates(address: &HostPort) -> io::Result<Vec<SocketAddr>> {
    if address.host.is_empty() {
        return Ok(vec![
            (Ipv6Addr::UNSPECIFIED, address.port).into(),
            (Ipv4Addr::UNSPECIFIED, address.port).into(),
        ]);
    }
    let mut found: Vec<_> = tokio::net::lookup_host((address.host.as_str(), address.port)).await?.collect();
    found.sort_by_key(SocketAddr::is_ipv6);
    Ok(found)
}

fn open(role: Role, address: SocketAddr) -> io::Result<Socket> {
    let is_tcp = role != Role::Gossip;
    let socket =
        Socket::new(Domain::for_address(address), if is_tcp { Type::STREAM } else { Type::DGRAM }, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // On UDP this option would let two processes share the port.
    socket.set_reuse_address(is_tcp)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    if is_tcp {
        socket.listen(BACKLOG)?;
    }
    Ok(socket)
}
