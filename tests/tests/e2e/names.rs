//! Replicas by name, and IPv6.

use std::fs;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::Path;

use housegate_tests::{ClickHouse, Gateway, Haproxy, eventually, free_port, workspace};
use serde_json::json;

use crate::shard::{SERVER, pooled};
use crate::support::connect;

const MOUNT_AND_RUN: &str = r#"mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf \
    && exec "$0" -config named.json"#;

/// The name `replica.test`, which only its gateway knows: at first 127.0.0.2, which leads to `a`.
struct Named {
    gateway: Gateway,
    way_to_a: Haproxy,
    _way_to_b: Haproxy,
}

impl Named {
    fn start(resolve_interval: &str) -> Self {
        let port = free_port();
        let way = |last: u8, server: &ClickHouse| {
            Haproxy::start(&Haproxy::section(([127, 0, 0, last], port).into(), "", server.address(), ""))
        };
        let (way_to_a, _way_to_b) = (way(2, ClickHouse::shared()), way(3, ClickHouse::shared_b()));
        let builder = Gateway::builder();
        let config = json!({
            "listen": builder.address(),
            "metrics_listen": builder.metrics_address(),
            "upstream": format!("replica.test:{port}"),
            "health_check": { "interval": "1h" },
            "pool": { "resolve_interval": resolve_interval },
        });
        let gateway = builder
            .file("named.json", config.to_string())
            .file("hosts", "127.0.0.2 replica.test\n")
            .file("nsswitch.conf", "hosts: files\n")
            .binary(Path::new("unshare"))
            .args(["--map-root-user", "--mount", "sh", "-c", MOUNT_AND_RUN])
            .args([workspace::housegate_binary()])
            .start();
        Self { gateway, way_to_a, _way_to_b }
    }

    fn set_hosts(&self, hosts: &str) {
        fs::write(self.gateway.dir().join("hosts"), hosts).unwrap();
    }

    fn stop_a(&self) {
        self.way_to_a.kill();
        eventually("the loss is noticed", || pooled(&self.gateway, "idle") == 0.0);
    }
}

#[test]
fn a_name_is_resolved_again_on_a_timer() {
    let named = Named::start("100ms");
    let mut client = connect(named.gateway.address());
    assert_eq!(client.value(SERVER).unwrap(), "a");
    named.set_hosts("127.0.0.3 replica.test\n");
    eventually("the session follows the name", || client.value(SERVER).unwrap() == "b");
}

#[test]
fn a_name_is_resolved_again_after_a_failed_dial() {
    let named = Named::start("1h");
    let mut client = connect(named.gateway.address());
    named.set_hosts("127.0.0.3 replica.test\n");
    assert_eq!(connect(named.gateway.address()).value(SERVER).unwrap(), "a");
    named.stop_a();
    assert_eq!(client.value(SERVER).unwrap(), "b");
}

#[test]
fn the_last_addresses_serve_while_the_name_does_not_resolve() {
    let named = Named::start("1h");
    let mut client = connect(named.gateway.address());
    named.set_hosts("");
    named.stop_a();
    assert_eq!(client.value(SERVER).unwrap_err().code(), Some(279));

    let upstream = named.gateway.get("/health").json()["replicas"][0]["address"].to_string();
    let address = upstream.trim_matches('"').replace("replica.test", "127.0.0.2").parse().unwrap();
    let _back = Haproxy::start(&Haproxy::section(address, "", ClickHouse::shared().address(), ""));
    assert_eq!(client.value(SERVER).unwrap(), "a");
}

#[test]
fn ipv6_works_on_both_legs() {
    let server = ClickHouse::builder("six").host("::1").start();
    let listen = SocketAddr::from((Ipv6Addr::LOCALHOST, free_port()));
    let shard = json!({ "replicas": [{ "host": "::1", "port": server.address().port() }] });
    for mut config in [json!({ "upstream": server.address() }), json!({ "shard": shard })] {
        config["listen"] = json!(listen);
        let gateway = Gateway::start(config);
        let mut client = connect(listen);
        assert_eq!(client.value(SERVER).unwrap(), "six");
        assert_eq!(gateway.sessions()[0]["client"], client.socket().local_addr().unwrap().to_string());
    }
}
