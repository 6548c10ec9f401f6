//! A sidecar signs for a client that knows nothing of tokens.

use housegate_tests::{ClickHouse, Gateway, GatewayBuilder, python};
use serde_json::json;

use crate::keys::{ALICE, BOB, Key, STRANGER, assert_refused};
use crate::site::{Site, Way, patient};
use crate::support::{WHERE, connect, connect_to, locate};
use crate::usage_service::UsageService;

const BOOTSTRAPS: &str = "clickhouse_proxy_sidecar_bootstrap_fallback_total";

pub fn sidecar(key: Key) -> GatewayBuilder {
    patient().config(json!({ "sidecar": { "mode": true, "private_key_hex": format!("0x{}", key.hex()) } }))
}

pub fn pinned(key: Key, gateway: &Gateway) -> GatewayBuilder {
    sidecar(key).config(json!({ "sidecar": { "upstream": gateway.address() } }))
}

#[test]
fn an_unchanged_driver_works_through_a_sidecar_a_gateway_and_its_peer() {
    for way in [Way::Go, Way::Gossip] {
        let site = Site::start(way, |_| json!({}));
        let Site { on_a, on_b, .. } = &site;
        for (server, database) in [(ClickHouse::shared(), on_a), (ClickHouse::shared_b(), on_b)] {
            server.sql(&format!("RENAME TABLE {database}.t TO {database}.visits"));
        }
        let sidecar = pinned(ALICE, &site.a).start();
        let printed = python("tour.py", [&sidecar.address().to_string(), on_b, on_a, on_b]);
        assert_eq!(printed, format!("b {on_b} 1\na {on_a} 1\nb {on_b} 2\n"), "{way:?}");
        assert_eq!(sidecar.metric("clickhouse_proxy_sidecar_tokens_injected_total"), 8.0);
    }
}

#[test]
fn flags_or_variables_are_enough_and_the_owner_pays() {
    let service = UsageService::start();
    let site = Site::start(Way::Go, |_| json!({ "usage": service.section() }));
    let upstream = site.a.address().to_string();

    let by_flags = Gateway::builder();
    let (listen, metrics) = (by_flags.address().to_string(), by_flags.metrics_address().to_string());
    let by_flags = by_flags
        .args(["-sidecar", "-sidecar-upstream", &upstream, "-sidecar-key", &ALICE.hex()])
        .args(["-sidecar-owner", &BOB.address(), "-listen", &listen, "-metrics-listen", &metrics])
        .start();
    // The client's own token gives way to the sidecar's.
    assert_eq!(STRANGER.value(&mut connect(by_flags.address()), "SELECT 1").unwrap(), "1");
    assert_eq!(service.settled_reports(&[&site.a]), [(BOB.address(), ALICE.address())]);

    let by_variables = Gateway::builder();
    let (listen, metrics) = (by_variables.address(), by_variables.metrics_address());
    let by_variables = by_variables
        .env("HOUSEGATE_SIDECAR", true)
        .env("HOUSEGATE_SIDECAR_UPSTREAM", &upstream)
        .env("HOUSEGATE_SIDECAR_KEY", STRANGER.hex())
        .env("HOUSEGATE_LISTEN", listen)
        .env("HOUSEGATE_METRICS_LISTEN", metrics)
        .start();
    let mut client = connect(by_variables.address());
    assert_refused(client.execute("SELECT 1"), &STRANGER.address());
    client.ping().unwrap();
}

#[test]
fn selection_prefers_the_accounts_indexers_and_counts_bootstraps() {
    let site = Site::start(Way::Go, |_| json!({}));
    let state = || json!({ "network_state": { "source": site.state_file } });
    let (alice, bob) = (sidecar(ALICE).config(state()).start(), sidecar(BOB).config(state()).start());

    for _ in 0..10 {
        assert_eq!(locate(alice.address(), "").unwrap(), "b default");
    }
    assert_eq!(connect_to(alice.address(), &site.on_a).value(WHERE).unwrap(), format!("a {}", site.on_a));
    assert_eq!(alice.metric(BOOTSTRAPS), 0.0);

    let first = locate(bob.address(), "").unwrap();
    assert_eq!(bob.metric(BOOTSTRAPS), 1.0);
    assert!((0..40).any(|_| locate(bob.address(), "").unwrap() != first), "it always chose {first}");
    bob.wait_log("the account has no database yet");

    site.b.kill();
    for _ in 0..5 {
        assert_eq!(locate(bob.address(), "").unwrap(), "a default");
    }
}
