//! Requests for a database on another node.

use housegate_tests::unique_name;

use super::*;
use crate::support::WHERE;

#[test]
fn any_gateway_reaches_any_database_and_both_list_the_request() {
    let cluster = Cluster::shared();
    let [on_a, on_b] =
        [&cluster.clickhouse_a, &cluster.clickhouse_b].map(|server| cluster.create_database(server, "far"));
    cluster.clickhouse_b.sql(&format!("CREATE TABLE {on_b}.t ENGINE = Memory AS SELECT 7 AS n"));
    for gateway in cluster.gateways() {
        let mut client = HttpClient::connect(gateway.http_address()).unwrap();
        let mut ask = |call: Call| client.ask(&call).unwrap().ok();
        for (server, database) in [("b", &on_b), ("a", &on_a), ("b", &on_b)] {
            assert_eq!(ask(Call::get(WHERE).param("database", database)), format!("{server} {database}"));
        }
        assert_eq!(ask(Call::get(&format!("SELECT n FROM {on_b}.t")).param("database", &on_a)), "7");
        assert_eq!(ask(Call::to("GET", "/ping")), "Ok.");
        let as_svc = Call::get("SELECT currentUser()").param("database", &on_b).login("svc", "s3cret");
        assert_eq!(ask(as_svc), "svc");
    }

    let id = unique_name("listed");
    let _client = begin(
        cluster.a.http_address(),
        Call::post(ENDLESS).param("database", &on_b),
        &id,
        &[&cluster.clickhouse_b],
    );
    let listed = |gateway: &Gateway| {
        let session = gateway.sessions().into_iter().find(|session| session["query_id"] == id).unwrap();
        json!([session["protocol"], session["kind"], session["database"], session["upstream"]])
    };
    assert_eq!(listed(&cluster.a), json!(["http", "client", on_b, "node b"]));
    assert_eq!(listed(&cluster.b), json!(["http", "forwarded", on_b, cluster.clickhouse_b.address()]));
}

#[test]
fn a_session_keeps_its_state_on_a_peer_until_that_is_lost() {
    let cluster = Cluster::start();
    let on_b = cluster.create_database(&cluster.clickhouse_b, "far");
    let ask = |sql: &str| Call::post(sql).param("session_id", "s").at(cluster.a.http_address());
    ask(&format!("USE {on_b}")).ok();
    assert_eq!(ask(WHERE).ok(), format!("b {on_b}"));
    ask("CREATE TEMPORARY TABLE kept AS SELECT 7 AS n").ok();
    assert_eq!(ask("SELECT n FROM kept").ok(), "7");

    cluster.b.restart();
    eventually("the peer is back", || ask("SELECT n FROM kept").text() == "7");
    cluster.clickhouse_b.restart();
    ask("SELECT n FROM kept").assert_error(372, "");
    assert_eq!(ask(SERVER).ok(), "a");
}

#[test]
fn a_peer_checks_the_client_and_admits_nobody_without_a_ticket() {
    let internal = free_address();
    let cluster =
        Cluster::start_with(
            |name| if name == "b" { json!({ "internal_listen": internal }) } else { json!({}) },
        );
    let on_b = cluster.create_database(&cluster.clickhouse_b, "far");
    let mut client = HttpClient::connect(cluster.a.http_address()).unwrap();
    let who = Call::get("SELECT currentUser()").param("database", &on_b);
    assert_eq!(client.ask(&who.clone().login("svc", "s3cret")).unwrap().ok(), "svc");
    client.ask(&who.clone().login("svc", "wrong")).unwrap().assert_error(516, "");
    Call::to("PEER", "/").login("__peer__", "token~ticket").at(internal).assert_error(516, "");
    assert_eq!(who.at(internal).status, 400);
}

#[test]
fn tags_are_kept_only_for_a_login_that_the_peers_server_accepts() {
    let cluster = Cluster::shared();
    let on_b = cluster.create_database(&cluster.clickhouse_b, "far");
    let ask = |sql: &str, password| {
        let call = Call::post(sql).param("session_id", &on_b).param("database", &on_b);
        call.login("svc", password).at(cluster.a.http_address())
    };
    ask("SET query_tags = 'team:etl'", "wrong").assert_error(516, "");
    assert_eq!(ask("SET query_tags = 'team:etl'", "s3cret").ok(), "");
    assert_eq!(ask(WHERE, "s3cret").ok(), format!("b {on_b}"));
}
