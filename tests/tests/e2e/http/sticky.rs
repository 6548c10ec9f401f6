//! One key means one replica.

use housegate_policy::REPLICA_TAG_SETTING;
use housegate_proto::{Query, Setting};
use housegate_tests::{Authority, Haproxy, Signal, node_config, unique_name};

use super::*;
use crate::support::connect;

const TAG: &str = "X-ClickHouse-Replica-Tag";

fn keys() -> impl Iterator<Item = String> {
    (0..24).map(|number| format!("key-{number}"))
}

/// The server that each key leads to.
fn servers_by(gateway: &Gateway, call: impl Fn(&str) -> Call) -> String {
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    keys().map(|key| client.ask(&call(&key)).unwrap().ok()).collect()
}

fn tagged(tag: &str) -> Call {
    Call::get(SERVER).header(TAG, tag)
}

fn key_for(gateway: &Gateway, server: char) -> String {
    keys().nth(servers_by(gateway, tagged).find(server).unwrap()).unwrap()
}

#[test]
fn a_key_means_one_replica_on_every_gateway_by_every_means() {
    let [a, b] = [ClickHouse::shared(), ClickHouse::shared_b()].map(replica);
    let [one, other] = [json!([a, b]), json!([b, a])].map(|replicas| before_replicas(replicas).start());
    let expected = servers_by(&one, tagged);
    assert!(expected.contains('a') && expected.contains('b'));
    other.restart();
    for gateway in [&one, &other] {
        assert_eq!(servers_by(gateway, tagged), expected);
        assert_eq!(servers_by(gateway, |key| Call::get(SERVER).param("session_id", key)), expected);
        assert_eq!(servers_by(gateway, |key| Call::get(SERVER).param(REPLICA_TAG_SETTING, key)), expected);
        assert_eq!(
            servers_by(gateway, |key| Call::get(SERVER).header("Host", &format!("{key}.sticky.example.com"))),
            expected
        );
        let mut native = connect(gateway.address());
        let by_setting = keys().map(|key| {
            let sql = format!("{SERVER} || getSettingOrDefault('{REPLICA_TAG_SETTING}', '')");
            let query =
                Query { settings: vec![Setting::custom(REPLICA_TAG_SETTING, &key)], ..Query::new(sql) };
            native.run(&query).unwrap().value().unwrap()
        });
        assert_eq!(by_setting.collect::<String>(), expected);
    }
}

#[test]
fn a_tls_name_is_a_tag_on_both_protocols() {
    let replicas = json!([ClickHouse::shared(), ClickHouse::shared_b()].map(replica));
    let plain = before_replicas(replicas.clone()).start();
    let identity = Authority::create("ours");
    let identity = identity.issue("127.0.0.1");
    let gateway = before_replicas(replicas)
        .config(json!({ "tls": { "cert_file": identity, "key_file": identity } }))
        .start();
    for server in ['a', 'b'] {
        // The tests' own clients have no TLS, so HAProxy adds it.
        let options = format!("ssl verify none sni str({}.sticky.example.com)", key_for(&plain, server));
        let [native, http] = [free_address(), free_address()];
        let sections = [(native, gateway.address()), (http, gateway.http_address())]
            .map(|(from, to)| Haproxy::section(from, "", to, &options));
        let _haproxy = Haproxy::start(&sections.concat());
        for _ in 0..3 {
            assert_eq!(
                [connect(native).value(SERVER).unwrap(), Call::get(SERVER).at(http).ok()],
                [server; 2].map(String::from)
            );
        }
    }
}

#[test]
fn a_new_replica_takes_keys_only_for_itself_and_sessions_keep_their_state() {
    let (third, mut replicas) =
        (ClickHouse::start("c"), [ClickHouse::shared(), ClickHouse::shared_b()].map(replica).to_vec());
    let (gateway, name) = (before_replicas(json!(replicas)).start(), unique_name("grown"));
    let in_session = |sql, key: &str| Call::post(sql).param("session_id", format!("{name}{key}"));
    let before = servers_by(&gateway, tagged);
    servers_by(&gateway, |key| in_session("SET max_threads = 1", key));
    let homes = servers_by(&gateway, |key| in_session(SERVER, key));

    replicas.push(replica(&third));
    replicas[2]["weight"] = json!(2);
    gateway.rewrite_config(json!({ "shard": { "replicas": replicas } }));
    gateway.signal(Signal::HUP);
    gateway.wait_log("config reloaded");
    let after = servers_by(&gateway, tagged);
    assert!(
        after.contains('c') && before.chars().zip(after.chars()).all(|(old, new)| old == new || new == 'c')
    );
    assert_eq!(servers_by(&gateway, |key| in_session(SERVER, key)), homes);
}

#[test]
fn a_tag_moves_and_comes_back_and_a_session_hears_what_it_lost() {
    let b = ClickHouse::start("b");
    let gateway = before_replicas(json!([replica(ClickHouse::shared()), replica(&b)])).start();
    let (key, address) = (key_for(&gateway, 'b'), gateway.http_address());
    let in_session = |sql| Call::post(sql).param("session_id", &key).at(address);
    in_session("CREATE TEMPORARY TABLE kept (n UInt8)").ok();
    b.kill();
    assert_eq!(tagged(&key).at(address).ok(), "a");
    in_session("SELECT * FROM kept").assert_error(372, "this session lost a temporary table");

    b.restart();
    eventually("the tag is back", || tagged(&key).at(address).ok() == "b");
    in_session("SET max_threads = 1").ok();
    b.restart();
    in_session("SELECT 1").assert_error(372, "this session lost its settings");
    in_session("SELECT 1").ok();
}

#[test]
fn a_tag_waits_for_its_own_replica_and_locks_nothing() {
    let servers = [ClickHouse::shared(), ClickHouse::shared_b()];
    let gateway = patient()
        .config(json!({
            "http": { "listen": free_address() },
            "clusters": { "a": { "endpoint": servers[0].url() }, "b": { "endpoint": servers[1].url() } },
            "cluster_groups": { "g": { "members": ["a", "b"], "max_running_queries": 2 } },
        }))
        .start();
    let (key, address) = (key_for(&gateway, 'b'), gateway.http_address());
    let running = [(); 2].map(|()| {
        begin(address, Call::post(ENDLESS).header(TAG, &key), &unique_name("tagged"), &servers[1..])
    });
    let mut waiter = HttpClient::connect(address).unwrap();
    waiter.send(&tagged(&key)).unwrap();
    eventually("it waits", || gateway.sessions().iter().any(|session| session["state"] == "waiting"));
    assert_eq!(Call::get(SERVER).at(address).ok(), "a");
    drop(running);
    assert_eq!(waiter.reply().unwrap().ok(), "b");
}

#[test]
fn a_tag_means_the_same_replica_through_a_peer() {
    let (servers, database, seed) =
        ([ClickHouse::shared(), ClickHouse::shared_b()], unique_name("tagged"), free_address());
    for server in servers {
        server.sql(&format!("CREATE DATABASE {database}"));
    }
    let owner = before_replicas(json!(servers.map(replica)))
        .config(node_config("owner", 1, seed, &[]))
        .config(json!({ "membership": { "databases": [database] } }))
        .start();
    let router = Gateway::builder()
        .config(node_config("router", 2, free_address(), &[seed]))
        .config(json!({ "http": { "listen": free_address() } }))
        .start();
    router.wait_database(&database);
    let expected = servers_by(&owner, tagged);
    assert!(expected.contains('a') && expected.contains('b'));
    assert_eq!(servers_by(&router, |key| tagged(key).param("database", &database)), expected);

    let mut native = connect(router.address());
    native.execute(&format!("USE {database}")).unwrap();
    let by_setting = keys().map(|key| {
        let settings = vec![Setting::custom(REPLICA_TAG_SETTING, &key)];
        native.run(&Query { settings, ..Query::new(SERVER) }).unwrap().value().unwrap()
    });
    assert_eq!(by_setting.collect::<String>(), expected);
}
