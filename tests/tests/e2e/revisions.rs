//! Which revision a session speaks, and how far old clients get.

use housegate_proto::{Query, Revision, encode_empty_data, put_string};
use housegate_tests::{ClickHouse, Client, Cluster, Column, Gateway, Login};
use serde_json::json;

use crate::support::{WHERE, assert_ours, connect, connect_to, on_each_route, plain_and_compressed};

/// That of Debian's clickhouse-client 18.16.
const OLD: u64 = 54412;

#[test]
fn every_revision_from_54400_on_logs_in_inserts_and_selects() {
    on_each_route(|route| {
        route.server.sql(&format!("CREATE TABLE {}.t (text String) ENGINE = Memory", route.database));
        let latest = route.connect().revision().0;
        for revision in Revision::OLDEST.0..=latest {
            let mut client = route.connect_at(revision);
            assert_eq!(client.revision(), Revision(revision));
            client.ping().unwrap();
            client.insert("INSERT INTO t VALUES", &[Column::string("text", [revision.to_string()])]).unwrap();
            for query in plain_and_compressed("SELECT max(text) FROM t") {
                assert_eq!(client.run(&query).unwrap().value().unwrap(), revision.to_string());
            }
        }
    });
}

#[test]
fn a_client_from_the_future_gets_our_latest_revision() {
    let server_revision = connect(ClickHouse::shared().address()).revision();
    let mut client =
        Client::connect(Gateway::shared().address(), &Login::default().revision(60_000)).unwrap();
    assert_eq!(client.revision(), server_revision);
    assert_eq!(client.value("SELECT 'text'").unwrap(), "text");
}

#[test]
fn binary_settings_of_an_old_client_are_refused_by_name() {
    let mut client = Client::connect(Gateway::shared().address(), &Login::default().revision(OLD)).unwrap();
    let sql = "SELECT 1";
    let mut bytes = Vec::new();
    Query::new(sql).encode(Revision(OLD), &mut bytes);
    // After the settings come their end mark, the stage, the compression flag and the length of the SQL.
    let after_settings = bytes.split_off(bytes.len() - sql.len() - 4);
    put_string("max_threads", &mut bytes);
    bytes.push(3);
    bytes.extend(after_settings);
    encode_empty_data(Revision(OLD), false, &mut bytes);

    client.send_raw(&bytes).unwrap();
    assert_ours(&client.finish().unwrap_err(), 48, "54429");
}

#[test]
fn an_old_client_gets_the_default_settings_too() {
    let server = ClickHouse::shared().address();
    let replicas = [json!({ "host": server.ip(), "port": server.port() })];
    let gateway =
        Gateway::start(json!({ "shard": { "replicas": replicas, "settings": { "max_threads": "7" } } }));
    let max_threads = |revision| {
        Client::connect(gateway.address(), &Login::default().revision(revision))?
            .value("SELECT getSetting('max_threads')")
    };
    assert_eq!(max_threads(54429).unwrap(), "7");
    assert_eq!(max_threads(OLD).unwrap(), "7");
}

#[test]
fn max_revision_lowers_what_clients_are_offered() {
    let server = ClickHouse::shared();
    let gateway = Gateway::start(json!({ "upstream": server.address(), "max_revision": 54460 }));
    let mut client = connect(gateway.address());
    assert_eq!(client.server_hello().revision, Revision(54460));
    assert_eq!(client.rows("SELECT toString(number) FROM numbers(2)").unwrap(), [["0"], ["1"]]);

    let table =
        format!("remote('{}', view(SELECT toString(number) AS s FROM numbers(1000)))", gateway.address());
    assert_eq!(ClickHouse::shared_b().sql(&format!("SELECT max(s) FROM {table}")), "999");
}

#[test]
fn a_session_starts_at_a_revision_that_every_node_can_serve() {
    let cluster =
        Cluster::start_with(|node| if node == "b" { json!({ "max_revision": 54470 }) } else { json!({}) });
    let on_a = cluster.create_database(&cluster.clickhouse_a, "newer");
    let on_b = cluster.create_database(&cluster.clickhouse_b, "older");
    let mut client = connect_to(cluster.a.address(), &on_a);
    assert_eq!(client.revision(), Revision(54470));
    client.execute(&format!("USE {on_b}")).unwrap();
    assert_eq!(client.value(WHERE).unwrap(), format!("b {on_b}"));
}
