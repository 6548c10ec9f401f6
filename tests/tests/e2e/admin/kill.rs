//! Cancelling queries and closing sessions.

use std::thread;

use housegate_tests::{ClickHouse, Client, ClientError, Cluster, Gateway, eventually, eventually_some};
use serde_json::Value;

use super::support::{ENDLESS, begin, list, order, post, request, text};
use crate::support::{assert_ours, connect, connect_to};

/// Packets of this are larger than a gateway's buffer, so it is nearly always inside one.
const TORRENT: &str = "SELECT number FROM system.numbers SETTINGS max_block_size = 200000";

#[track_caller]
fn assert_killed(client: &mut Client) {
    assert_ours(&first_error(client), 394, "cancelled by an administrator");
}

/// Reads a result that must not end well, without keeping it.
fn first_error(client: &mut Client) -> ClientError {
    std::iter::repeat_with(|| client.next_data()).find_map(Result::err).unwrap()
}

#[track_caller]
fn wait_stopped(server: &ClickHouse, session: &Value) {
    eventually("ClickHouse has stopped the query", || !server.is_running_query(text(&session["query_id"])));
}

#[test]
fn any_node_cancels_a_query_at_either_end_and_the_session_goes_on() {
    let cluster = Cluster::shared();
    let database = cluster.create_database(&cluster.clickhouse_b, "cancelled");
    let mut client = connect_to(cluster.a.address(), &database);
    client.execute("SET max_threads = 3").unwrap();
    for (end, name) in [(&cluster.a, "a"), (&cluster.b, "b")] {
        let session = begin(end, &mut client, ENDLESS, "running");
        client.next_data().unwrap();
        let answer = eventually_some("the session's node answers", || {
            Some(request(&cluster.c, "POST", &order(&session, "cancel")))
                .filter(|answer| answer.status == 200)
        });
        assert_eq!((text(&answer.json()["outcome"]), text(&answer.json()["node"])), ("cancelled", name));
        assert_killed(&mut client);
        wait_stopped(&cluster.clickhouse_b, &session);
        assert_eq!(client.value("SELECT toString(getSetting('max_threads'))").unwrap(), "3");
        end.wait_log(&order(&session, "cancel"));
    }
}

#[test]
fn a_cancel_waits_for_the_end_of_a_large_packet() {
    let gateway = Gateway::shared();
    let mut client = connect(gateway.address());
    let session = begin(gateway, &mut client, TORRENT, "running");
    (0..3).for_each(|_| drop(client.next_data().unwrap()));
    thread::scope(|scope| {
        scope.spawn(|| post(gateway, &order(&session, "cancel")));
        assert_killed(&mut client);
    });
    assert_eq!(client.value("SELECT 1").unwrap(), "1");
}

#[test]
fn a_client_that_does_not_read_cannot_keep_its_query_alive() {
    let gateway = Gateway::shared();
    let mut client = connect(gateway.address());
    let session = begin(gateway, &mut client, TORRENT, "running");
    client.next_data().unwrap();
    client.next_data().unwrap();
    assert_ne!(post(gateway, &order(&session, "cancel"))["outcome"], "not_running");
    wait_stopped(ClickHouse::shared(), &session);
    // An exception if the cancel fell between two packets, and else a cut connection.
    assert!(client.finish().is_err());
}

#[test]
fn a_cancelled_read_keeps_the_temporary_tables() {
    let gateway = Gateway::shared();
    let mut client = connect(gateway.address());
    client.execute("CREATE TEMPORARY TABLE kept ENGINE = Memory AS SELECT 7 AS x").unwrap();
    let session = begin(gateway, &mut client, ENDLESS, "running");
    client.next_data().unwrap();
    assert_eq!(post(gateway, &order(&session, "cancel"))["outcome"], "cancelled");
    assert_killed(&mut client);
    assert_eq!(client.value("SELECT x FROM kept").unwrap(), "7");
}

#[test]
fn a_cancelled_upload_is_an_error_and_its_rest_is_dropped() {
    let (gateway, server) = (Gateway::shared(), ClickHouse::shared());
    let database = server.create_database("upload");
    server.sql(&format!("CREATE TABLE {database}.t (x UInt64) ENGINE = Memory"));
    let mut client = connect_to(gateway.address(), &database);
    let session = begin(gateway, &mut client, "INSERT INTO t VALUES", "running");
    client.next_data().unwrap();
    assert_eq!(post(gateway, &order(&session, "cancel"))["outcome"], "cancelled");
    client.end_upload().unwrap();
    assert_killed(&mut client);
    assert_eq!(client.value("SELECT count() FROM t").unwrap(), "0");
}

#[test]
fn a_cancel_never_hits_a_later_query() {
    let gateway = Gateway::shared();
    let mut client = connect(gateway.address());
    let first = begin(gateway, &mut client, ENDLESS, "running");
    let of_first = format!("{}?query_started_at={}", order(&first, "cancel"), first["query_started_at"]);
    assert_eq!(post(gateway, &of_first)["outcome"], "cancelled");
    assert_killed(&mut client);
    assert_eq!(post(gateway, &order(&first, "cancel"))["outcome"], "not_running");

    let second = begin(gateway, &mut client, ENDLESS, "running");
    assert_eq!(post(gateway, &of_first)["outcome"], "not_running");
    (0..3).for_each(|_| drop(client.next_data().unwrap()));
    assert!(ClickHouse::shared().is_running_query(text(&second["query_id"])));
}

#[test]
fn any_node_closes_a_session() {
    let cluster = Cluster::shared();
    let mut client = connect(cluster.a.address());
    let session = begin(&cluster.a, &mut client, ENDLESS, "running");
    assert_eq!(post(&cluster.b, &format!("{}?node=a", order(&session, "close")))["outcome"], "closed");
    assert_ours(&first_error(&mut client), 236, "closed by an administrator");
    assert!(client.ping().is_err());
    wait_stopped(&cluster.clickhouse_a, &session);
    assert!(
        list(&cluster.a.admin(&format!("/admin/sessions?id={}", text(&session["id"])))["sessions"])
            .is_empty()
    );
}
