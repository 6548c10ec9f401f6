//! `callback_url`, `stats_interval` and `streaming_buf_size`. `peer_token_ttl` is with the envelopes.

use housegate_tests::{ClickHouse, Direction, Ending, FaultRelay, Signal, free_address};
use serde_json::json;

use crate::site::patient;
use crate::support::{connect, locate};

#[test]
fn callback_url_names_the_gateway_with_its_own_port() {
    let (server, listen) = (ClickHouse::shared(), free_address());
    let database = server.create_database("called_back");
    let state = json!({
        "indexer_infos": { "7": { "indexer_url": "127.0.0.2", "clickhouse_proxy_port": listen.port() } },
        "database_infos": { &database: { "indexer_id": 7 } },
    });
    let config = json!({
        "listen": listen, "upstream": server.address(), "indexer_id": 1, "network_state": { "source": "state.yaml" },
    });
    let gateway = patient().config(config).file("state.yaml", state.to_string()).start();
    assert_eq!(locate(listen, &database).unwrap_err().code(), Some(279));

    gateway.rewrite_config(json!({ "callback_url": "tcp://127.0.0.2:1" }));
    gateway.restart();
    gateway.wait_log(&format!("callback=127.0.0.2:{}", listen.port()));
    assert_eq!(locate(listen, &database).unwrap(), format!("a {database}"));
}

#[test]
fn stats_interval_paces_the_statistics() {
    let [often, never] = ["1s", "0s"].map(|interval| {
        let config = json!({ "upstream": ClickHouse::shared().address(), "stats_interval": interval });
        patient().config(config).start()
    });
    for count in 1..=2 {
        for gateway in [&never, &often] {
            connect(gateway.address()).execute("SELECT 1").unwrap();
        }
        often.wait_log(&format!("queries={count}"));
    }
    never.signal(Signal::TERM);
    never.wait_exit();
    let log = never.log();
    assert!(log.contains("final stats") && log.matches("queries=").count() == 1, "{log}");
}

/// A block that fits the buffer is held until it is whole, so a cut inside it can be hidden.
#[test]
fn streaming_buf_size_decides_which_blocks_are_held_whole() {
    for (size, is_hidden) in [(4 << 10, false), (1 << 20, true)] {
        let relay = FaultRelay::start(ClickHouse::shared().address());
        let gateway =
            patient().config(json!({ "upstream": relay.address(), "streaming_buf_size": size })).start();
        let mut client = connect(gateway.address());
        relay.cut_after_bytes(Direction::ToClient, 300_000, Ending::Fin);
        let outcome = client.value("SELECT materialize(repeat('x', 500000))").map(|text| text.len());
        assert_eq!((outcome.ok(), relay.cuts()), (is_hidden.then_some(500_000), 1));
    }
}
