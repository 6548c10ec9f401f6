//! Chooses the address at which the other nodes reach this one.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::GossipError;
use crate::MembershipSettings;

/// A seed that takes longer to resolve does not hold up the start.
const SEED_LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// The host (without brackets) and gossip address to advertise for a socket bound to `bound`.
///
/// That is `advertise_host`, else the listen host if it is specific, else the local address facing the
/// seeds, else that of the first network interface, else loopback.
pub async fn advertised_address(
    settings: &MembershipSettings,
    bound: SocketAddr,
) -> Result<(String, SocketAddr), GossipError> {
    if let Some(host) = settings.advertise_host.as_deref().filter(|host| !host.is_empty()) {
        let host = without_brackets(host);
        return Ok((host.to_owned(), resolve_own_host(host, bound).await?));
    }
    if !bound.ip().is_unspecified() {
        let host = split_host_port(&settings.listen).map(|(host, _)| host.to_owned());
        return Ok((host.unwrap_or_else(|| bound.ip().to_string()), bound));
    }
    let ip = address_facing(&settings.seeds, bound).await.unwrap_or_else(|| first_interface(bound));
    Ok((ip.to_string(), SocketAddr::new(ip, bound.port())))
}

/// Splits `host:port` or `[host]:port`.
pub(super) fn split_host_port(address: &str) -> Option<(&str, u16)> {
    let (written_host, port) = address.rsplit_once(':')?;
    let host = without_brackets(written_host);
    let is_bare_ipv6 = host == written_host && host.contains(':');
    (!host.is_empty() && !is_bare_ipv6).then_some((host, port.parse().ok()?))
}

/// Whether a socket bound to `bound` can exchange datagrams with `ip`.
pub(super) fn is_reachable(bound: SocketAddr, ip: IpAddr) -> bool {
    bound.is_ipv4() == ip.is_ipv4() || bound.ip() == Ipv6Addr::UNSPECIFIED
}

fn without_brackets(host: &str) -> &str {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}

async fn resolve_own_host(host: &str, bound: SocketAddr) -> Result<SocketAddr, GossipError> {
    let refuse = |reason: String| GossipError::BadAdvertiseHost { host: host.to_owned(), reason };
    if split_host_port(host).is_some() {
        return Err(refuse("give the host alone; the port is that of membership.listen".to_owned()));
    }
    lookup_host((host, bound.port()))
        .await
        .map_err(|error| refuse(error.to_string()))?
        .filter(|address| is_reachable(bound, address.ip()) && !address.ip().is_unspecified())
        .min_by_key(|address| address.ip() != bound.ip())
        .ok_or_else(|| refuse(format!("it has no address at which a socket on {bound} can be reached")))
}

async fn address_facing(seeds: &[String], bound: SocketAddr) -> Option<IpAddr> {
    let lookups: JoinSet<_> =
        seeds.iter().map(|seed| timeout(SEED_LOOKUP_TIMEOUT, lookup_host(seed.clone()))).collect();
    let resolved = lookups.join_all().await.into_iter().filter_map(|lookup| lookup.ok()?.ok()).flatten();
    // A seed list shared by all nodes names this one too, and that name may resolve to loopback.
    resolved
        .filter(|seed| is_reachable(bound, seed.ip()))
        .filter_map(source_address_for)
        .min_by_key(|ip| (ip.is_loopback(), *ip))
}

/// Asks the routing table; connecting a UDP socket sends nothing.
fn source_address_for(target: SocketAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect(target).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

fn first_interface(bound: SocketAddr) -> IpAddr {
    let loopback = if bound.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() };
    if_addrs::get_if_addrs()
        .unwrap_or_default()
        .iter()
        .filter(|interface| interface.is_oper_up() && !interface.is_loopback() && !interface.is_link_local())
        .map(if_addrs::Interface::ip)
        .find(|ip| is_reachable(bound, *ip))
        .unwrap_or(loopback)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn advertised(listen: &str, host: Option<&str>, seeds: &[&str]) -> Result<String, GossipError> {
        let settings = MembershipSettings {
            listen: listen.to_owned(),
            advertise_host: host.map(str::to_owned),
            seeds: seeds.iter().map(|seed| (*seed).to_owned()).collect(),
            ..MembershipSettings::default()
        };
        let (host, address) = advertised_address(&settings, listen.parse().unwrap()).await?;
        Ok(format!("{host} {address}"))
    }

    #[tokio::test]
    async fn the_setting_wins_then_the_listen_host_then_the_route_to_the_seeds() {
        assert_eq!(advertised("0.0.0.0:7", Some("localhost"), &[]).await.unwrap(), "localhost 127.0.0.1:7");
        assert_eq!(advertised("[::]:7", Some("[::1]"), &[]).await.unwrap(), "::1 [::1]:7");
        assert_eq!(advertised("[::1]:7", None, &[]).await.unwrap(), "::1 [::1]:7");
        assert_eq!(advertised("0.0.0.0:7", None, &["localhost:8"]).await.unwrap(), "127.0.0.1 127.0.0.1:7");
        assert!(!advertised("0.0.0.0:7", None, &[]).await.unwrap().starts_with("0.0.0.0"));
    }

    #[tokio::test]
    async fn a_useless_host_is_refused() {
        for (host, reason) in [("gw-a:7280", "host alone"), ("0.0.0.0", "no address"), ("::1", "no address")]
        {
            let error = advertised("0.0.0.0:7", Some(host), &[]).await.unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }
}
