//! The main job: a real driver reaches any database in the cluster through any gateway.

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Cluster, Gateway, eventually, eventually_some, python, unique_name};
use serde_json::Value;

use crate::support::{WHERE, connect, connect_to, locate};

fn database_of_visits(cluster: &Cluster, server: &ClickHouse) -> String {
    let database = cluster.create_database(server, "story");
    server.sql(&format!("CREATE TABLE {database}.visits (n UInt64) ENGINE = MergeTree ORDER BY n"));
    database
}

#[test]
fn a_driver_goes_from_node_to_node_and_back_through_any_gateway() {
    let cluster = Cluster::shared();
    for gateway in cluster.gateways() {
        let on_a = database_of_visits(cluster, &cluster.clickhouse_a);
        let on_b = database_of_visits(cluster, &cluster.clickhouse_b);
        let stops = python("tour.py", [&gateway.address().to_string(), &on_b, &on_a, &on_b, &on_a]);
        assert_eq!(stops, format!("b {on_b} 1\na {on_a} 1\nb {on_b} 2\na {on_a} 2\n"));
        assert_eq!(cluster.clickhouse_a.sql(&format!("SELECT count() FROM {on_a}.visits")), "2");
        assert_eq!(cluster.clickhouse_b.sql(&format!("SELECT count() FROM {on_b}.visits")), "2");
    }
}

#[test]
fn a_session_that_named_no_database_moves_with_use() {
    let cluster = Cluster::shared();
    let on_b = cluster.create_database(&cluster.clickhouse_b, "story");
    // A router-only node sends `default` to the lowest indexer id.
    for (gateway, home) in [(&cluster.a, "a"), (&cluster.b, "b"), (&cluster.c, "a")] {
        let mut client = connect(gateway.address());
        assert_eq!(client.value(WHERE).unwrap(), format!("{home} default"));
        client.execute(&format!("/* over there */ use `{on_b}`;")).unwrap();
        assert_eq!(client.value(WHERE).unwrap(), format!("b {on_b}"));
        client.execute("USE system").unwrap();
        assert_eq!(client.value(WHERE).unwrap(), format!("{home} system"));
    }
}

#[test]
fn a_new_database_becomes_reachable_through_the_other_nodes() {
    let cluster = Cluster::shared();
    let through_gateway = unique_name("story");
    connect(cluster.b.address()).execute(&format!("CREATE DATABASE {through_gateway}")).unwrap();
    let behind_its_back = cluster.clickhouse_b.create_database("story");
    for database in [through_gateway, behind_its_back] {
        for gateway in [&cluster.a, &cluster.c] {
            let place = eventually_some("it is reachable", || locate(gateway.address(), &database).ok());
            assert_eq!(place, format!("b {database}"));
        }
    }
}

#[test]
fn the_admin_api_shows_a_session_while_its_query_runs() {
    let cluster = Cluster::shared();
    let database = cluster.create_database(&cluster.clickhouse_b, "story");
    let session = |gateway: &Gateway| -> Option<Value> {
        gateway.sessions().into_iter().find(|session| session["database"] == database)
    };
    let mut client = connect_to(cluster.c.address(), &database);
    let sql = "SELECT sleepEachRow(0.1) AS watched FROM numbers(3000) SETTINGS max_block_size = 1";
    client.send_query(&Query::new(sql)).unwrap();

    for (gateway, name) in [(&cluster.c, "c"), (&cluster.b, "b")] {
        let running = eventually_some("the session shows as running", || {
            session(gateway).filter(|session| session["state"] == "running")
        });
        assert_eq!(running["node"], name, "{running}");
        assert_eq!(running["protocol"], "native", "{running}");
        assert_eq!(running["user"], "default", "{running}");
        assert!(running["client"].to_string().contains("127.0.0.1:"), "{running}");
        assert!(running["query"].to_string().contains("watched"), "{running}");
        assert!(!running["id"].is_null() && !running["upstream"].is_null(), "{running}");
    }

    client.cancel().unwrap();
    eventually("it shows as idle", || session(&cluster.c).is_some_and(|session| session["state"] == "idle"));
    drop(client);
    eventually("it is gone", || session(&cluster.c).is_none());
}
