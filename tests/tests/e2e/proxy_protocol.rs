//! The PROXY header gives a client's real address, if it comes from a listed network.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use housegate_tests::{
    Authority, ClickHouse, Client, ClientError, Gateway, Haproxy, Login, free_address, free_port,
};
use serde_json::{Value, json};

use crate::support::{assert_ours, connect, login_error};

/// HAProxy dials from here, so that its address is not its clients'.
const BALANCER: &str = "127.0.0.9";

fn trusting(network: &str, more: Value) -> Gateway {
    let config = json!({
        // On both IPv6 and IPv4, where the latter's clients arrive with mapped addresses.
        "listen": format!(":{}", free_port()),
        "upstream": ClickHouse::shared().address(),
        "proxy_protocol": { "trusted_networks": [network] },
    });
    Gateway::builder().config(config).config(more).start()
}

fn balancer(gateway: &Gateway, options: &str) -> (Haproxy, SocketAddr) {
    let (address, options) = (free_address(), format!("source {BALANCER} {options}"));
    (Haproxy::start(&Haproxy::section(address, "", gateway.address(), &options)), address)
}

fn log_in_after(gateway: &Gateway, header: &str) -> Result<Client, ClientError> {
    let mut socket = TcpStream::connect(gateway.address())?;
    socket.write_all(header.as_bytes())?;
    Client::log_in(socket, &Login::default())
}

#[track_caller]
fn assert_known_by_its_own_address(gateway: &Gateway, mut client: Client) {
    let address = client.socket().local_addr().unwrap().to_string();
    client.execute("SELECT 1").unwrap();
    assert!(gateway.sessions().iter().any(|session| session["client"] == address));
    gateway.wait_log(&format!("client={address}"));
}

#[test]
fn the_real_address_serves_the_log_the_admin_api_and_the_allow_list() {
    let gateway = trusting(BALANCER, json!({ "allowed_networks": ["127.0.0.1"] }));
    for version in ["send-proxy", "send-proxy-v2 proxy-v2-options crc32c"] {
        let (_haproxy, address) = balancer(&gateway, version);
        assert_known_by_its_own_address(&gateway, connect(address));
    }
    let (_haproxy, silent) = balancer(&gateway, "");
    assert_ours(&login_error(silent, &Login::default()), 195, "127.0.0.9 are not allowed (allowed_networks)");
}

#[test]
fn the_header_comes_before_tls() {
    let authority = Authority::create("ours");
    let identity = authority.issue("127.0.0.1");
    let gateway = trusting(BALANCER, json!({ "tls": { "cert_file": identity, "key_file": identity } }));
    let options = format!("send-proxy-v2 ssl verify required ca-file {}", authority.certificate().display());
    let (_haproxy, address) = balancer(&gateway, &options);
    assert_known_by_its_own_address(&gateway, connect(address));
}

#[test]
fn a_header_from_elsewhere_is_not_believed() {
    let gateway = trusting("127.0.0.10", json!({}));
    for version in ["send-proxy", "send-proxy-v2"] {
        let (_haproxy, address) = balancer(&gateway, version);
        assert_ours(&login_error(address, &Login::default()), 101, "proxy_protocol.trusted_networks");
    }
    assert_known_by_its_own_address(&gateway, connect(gateway.address()));
}

#[test]
fn the_allow_list_judges_the_address_in_the_header() {
    let gateway = trusting("127.0.0.0/8", json!({ "allowed_networks": ["192.0.2.0/24", "2001:db8::/32"] }));
    log_in_after(&gateway, "PROXY TCP4 192.0.2.7 192.0.2.1 5000 9001\r\n").unwrap();
    log_in_after(&gateway, "PROXY TCP6 2001:db8::7 2001:db8::1 5000 9001\r\n").unwrap();
    let outsider = log_in_after(&gateway, "PROXY TCP4 198.51.100.7 192.0.2.1 5000 9001\r\n");
    assert_ours(&outsider.unwrap_err(), 195, "198.51.100.7");
    log_in_after(&gateway, "PROXY TCP4 nonsense\r\n").unwrap_err();
    gateway.wait_log("PROXY header is damaged");
}

#[test]
fn the_internal_port_has_an_allow_list_of_its_own() {
    let internal = free_address();
    let gateway = Gateway::builder()
        .config(housegate_tests::node_config("node", 1, free_address(), &[]))
        .config(json!({
            "upstream": ClickHouse::shared().address(),
            "internal_listen": internal,
            "internal_allowed_networks": ["192.0.2.0/24"],
        }))
        .start();
    assert_ours(&login_error(internal, &Login::default()), 195, "internal_allowed_networks");
    connect(gateway.address());
}
