//! Ports that no other test, in this process or another, will be given.
//!
//! A process claims whole blocks below the kernel's ephemeral range and hands each port out once, so a
//! server can be stopped and started again on its port. A claim is an abstract Unix socket, which
//! the kernel releases however the process ends.

use std::collections::HashSet;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr as UnixAddr, UnixDatagram};

use parking_lot::Mutex;

const LOWEST_PORT: u16 = 12_000;
const BLOCK_SIZE: u16 = 50;

struct Claimed {
    claims: Vec<UnixDatagram>,
    free: Vec<u16>,
}

static CLAIMED: Mutex<Claimed> = Mutex::new(Claimed { claims: Vec::new(), free: Vec::new() });

/// A port that is free for TCP and UDP, and stays reserved until this process ends.
pub fn free_port() -> u16 {
    let mut claimed = CLAIMED.lock();
    loop {
        if let Some(port) = claimed.free.pop() {
            return port;
        }
        let (first, claim) = claim_block();
        let busy = busy_ports();
        claimed.claims.push(claim);
        claimed.free.extend((first..first + BLOCK_SIZE).rev().filter(|port| !busy.contains(port)));
    }
}

/// A [`free_port`] on 127.0.0.1.
pub fn free_address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port()).into()
}

fn claim_block() -> (u16, UnixDatagram) {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").expect("the ephemeral range");
    let bounds: Vec<u16> = range.split_whitespace().filter_map(|port| port.parse().ok()).collect();
    (LOWEST_PORT..u16::MAX - BLOCK_SIZE)
        .step_by(BLOCK_SIZE.into())
        .filter(|&first| first + BLOCK_SIZE <= bounds[0] || first > bounds[1])
        .find_map(|first| {
            let name = UnixAddr::from_abstract_name(format!("housegate-test-ports-{first}")).ok()?;
            Some((first, UnixDatagram::bind_addr(&name).ok()?))
        })
        .expect("no ports are left outside net.ipv4.ip_local_port_range")
}

/// Asks the kernel's tables, because a trial bind can linger in a child that another thread is starting.
fn busy_ports() -> HashSet<u16> {
    let tables = ["tcp", "tcp6", "udp", "udp6"]
        .map(|table| fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default());
    let local_port = |line: &str| {
        let (_, port) = line.split_whitespace().nth(1)?.rsplit_once(':')?;
        u16::from_str_radix(port, 16).ok()
    };
    tables.iter().flat_map(|table| table.lines()).filter_map(local_port).collect()
}
