//! TLS on the client port, to ClickHouse and between peers.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use housegate_tests::{
    Authority, ClickHouse, Column, Gateway, Haproxy, Login, Signal, free_address, node_config, python,
};
use serde_json::{Value, json};

use crate::shard::SERVER;
use crate::support::{assert_ours, connect, connect_to, locate, login_error};

const HOST: &str = "127.0.0.1";

fn with_tls(identity: &Path, more: Value) -> Gateway {
    let tls = json!({ "cert_file": identity, "key_file": identity });
    Gateway::builder()
        .config(json!({ "upstream": ClickHouse::shared().address(), "tls": tls, "handshake_timeout": "30s" }))
        .config(json!({ "tls": more }))
        .start()
}

/// Whether clickhouse-driver, trusting `authority`, gets in. If it does, its data must come back whole.
fn admits(gateway: &Gateway, authority: &Authority, identity: Option<&Path>) -> bool {
    let arguments = [gateway.address().to_string().into(), authority.certificate()];
    let said = python("secure.py", arguments.into_iter().chain(identity.map(Path::to_owned)));
    said.lines().last() == Some("ok")
}

/// HAProxy before the shared server, with TLS by these options.
fn tls_front(options: &str) -> (Haproxy, SocketAddr) {
    let address = free_address();
    (Haproxy::start(&Haproxy::section(address, options, ClickHouse::shared().address(), "")), address)
}

#[test]
fn the_client_port_speaks_tls_only() {
    let authority = Authority::create("ours");
    let gateway = with_tls(&authority.issue(HOST), json!({}));
    assert!(admits(&gateway, &authority, None));
    assert_ours(&login_error(gateway.address(), &Login::default()), 101, "TLS only");
}

#[test]
fn client_certificates_are_required_or_optional_and_always_checked() {
    let (ours, other) = (Authority::create("ours"), Authority::create("other"));
    let (identity, known, stranger) = (ours.issue(HOST), ours.issue("client"), other.issue("client"));
    for is_optional in [false, true] {
        let more = json!({ "client_ca_file": ours.certificate(), "client_cert_optional": is_optional });
        let gateway = with_tls(&identity, more);
        let admitted = [Some(&*known), Some(&*stranger), None].map(|shown| admits(&gateway, &ours, shown));
        assert_eq!(admitted, [true, false, is_optional]);
    }
}

#[test]
fn sighup_replaces_the_certificate_and_keeps_the_sessions() {
    let (old, new) = (Authority::create("old"), Authority::create("new"));
    let identity = old.issue(HOST);
    let gateway = with_tls(&identity, json!({}));
    // The test's own client has no TLS, so HAProxy adds it.
    let (plain, trust) =
        (free_address(), format!("ssl verify required ca-file {}", old.certificate().display()));
    let _haproxy = Haproxy::start(&Haproxy::section(plain, "", gateway.address(), &trust));
    let mut client = connect(plain);

    fs::write(&identity, "half written").unwrap();
    gateway.signal(Signal::HUP);
    gateway.wait_log("config refused");
    assert_eq!(connect(plain).value(SERVER).unwrap(), "a");

    fs::copy(new.issue(HOST), &identity).unwrap();
    gateway.signal(Signal::HUP);
    gateway.wait_log("config reloaded");
    assert!(admits(&gateway, &new, None) && !admits(&gateway, &old, None));
    assert_eq!(client.value(SERVER).unwrap(), "a");
}

#[test]
fn clickhouse_is_verified_by_authority_and_name() {
    let (ours, other) = (Authority::create("ours"), Authority::create("other"));
    let (_haproxy, upstream) = tls_front(&format!("ssl crt {}", ours.issue("clickhouse.test").display()));
    let start = |authority: &Authority, name: Option<&str>| {
        let tls = json!({ "ca_file": authority.certificate(), "server_name": name });
        Gateway::start(
            json!({ "upstream": upstream, "upstream_tls": tls, "health_check": { "failure_threshold": 1 } }),
        )
    };
    let gateway = start(&ours, Some("clickhouse.test"));
    // Sessions on different threads take turns on the connections, with more data than any buffer holds.
    for mut client in [(); 3].map(|()| connect(gateway.address())) {
        client
            .insert("INSERT INTO FUNCTION null('n UInt64') VALUES", &[Column::uint64("n", 0..1_000_000)])
            .unwrap();
        let result = client.run(&housegate_proto::Query::new("SELECT number FROM numbers(1000000)"));
        assert_eq!(result.unwrap().row_count(), 1_000_000);
    }
    assert_eq!(gateway.metric("housegate_replica_healthy"), 1.0);

    for (gateway, words) in
        [(start(&other, Some("clickhouse.test")), "UnknownIssuer"), (start(&ours, None), "not valid for")]
    {
        assert_ours(&login_error(gateway.address(), &Login::default()), 279, words);
    }
}

#[test]
fn clickhouse_is_shown_our_certificate() {
    let authority = Authority::create("ours");
    let (ca, identity) = (authority.certificate(), authority.issue(HOST));
    let (_haproxy, upstream) =
        tls_front(&format!("ssl crt {} verify required ca-file {}", identity.display(), ca.display()));
    let anonymous = Gateway::start(json!({ "upstream": upstream, "upstream_tls": { "ca_file": ca } }));
    assert_eq!(login_error(anonymous.address(), &Login::default()).code(), Some(279));
    let tls = json!({ "ca_file": ca, "cert_file": identity, "key_file": identity });
    let known = Gateway::start(json!({ "upstream": upstream, "upstream_tls": tls }));
    assert_eq!(connect(known.address()).value(SERVER).unwrap(), "a");
}

#[test]
fn peers_prove_themselves_to_each_other() {
    let (ours, other) = (Authority::create("ours"), Authority::create("other"));
    let (known, stranger) = (ours.issue(HOST), other.issue(HOST));
    let (database, seed) = (ClickHouse::shared().create_database("tls"), free_address());
    let tls = |identity: &Path| json!({ "peer_tls": { "cert_file": identity, "key_file": identity, "ca_file": ours.certificate() } });
    let server =
        json!({ "upstream": ClickHouse::shared().address(), "membership": { "databases": [database] } });
    let _owner = Gateway::builder()
        .config(node_config("owner", 1, seed, &[]))
        .config(server)
        .config(tls(&known))
        .start();
    let router = |name: &str, config: Value| {
        let router =
            Gateway::builder().config(node_config(name, 2, free_address(), &[seed])).config(config).start();
        router.wait_database(&database);
        router
    };

    let member = router("member", tls(&known));
    let result = connect_to(member.address(), &database).rows("SELECT number FROM numbers(200000)");
    assert_eq!(result.unwrap().len(), 200_000);
    for outsider in [router("stranger", tls(&stranger)), router("plain", json!({}))] {
        assert_ours(&locate(outsider.address(), &database).unwrap_err(), 279, "node owner");
    }
}
