//! Databases and grants outlast a restart: in a file on a single node, and in Redis in a cluster.

use std::sync::Barrier;
use std::{fs, thread};

use housegate_tests::{ClickHouse, GatewayBuilder, eventually};
use serde_json::{Value, json};

use super::setup::{Pair, Session, Single, with_tenants};
use crate::keys::{ALICE, BOB};

const STATE_FILE: &str = "housegate-state.json";

/// As the first release wrote it, for Alice and Bob. Every later one must read it.
const VERSION_1: &str = r#"{
  "version": 1,
  "created": { "shop": 0 },
  "dropped": ["gone"],
  "permissions": { "listed": { "@BOB": 0 }, "shop": { "@ALICE": 8, "@BOB": 1 } }
}"#;

#[test]
fn a_single_node_keeps_changes_across_a_kill() {
    let node = Single::furnished(json!({}));
    let mut alice = node.session(ALICE, "");
    alice.ok(&format!("GRANT SELECT ON shop.* TO '{}'", BOB.address()));
    alice.ok("CREATE DATABASE brief");
    alice.ok("DROP DATABASE brief");
    node.gateway.restart();

    assert_eq!(node.session(ALICE, "").ok("SHOW DATABASES"), "shop");
    let mut bob = node.session(BOB, "shop");
    assert_eq!(bob.ok("SELECT id FROM t"), "1");
    bob.fails("TRUNCATE t", 403, "write");
}

fn with_state_file(content: &str) -> GatewayBuilder {
    let server = ClickHouse::shared();
    let listed = json!({
        "database_infos": { "listed": { "indexer_id": 0 }, "gone": { "indexer_id": 0 } },
        "database_permissions": { ALICE.address(): { "listed": 1, "gone": 8 }, BOB.address(): { "listed": 1 } },
    });
    with_tenants(server, &server.create_database("phys"))
        .config(json!({ "network_state": { "source": "state.yaml" } }))
        .file("state.yaml", listed.to_string())
        .file(STATE_FILE, content.replace("@ALICE", &ALICE.address()).replace("@BOB", &BOB.address()))
}

#[test]
fn version_1_of_the_file_lies_over_the_yaml() {
    let gateway = with_state_file(VERSION_1).start();
    let mut alice = Session::of(ALICE, &gateway, "");
    assert_eq!(alice.ok("SHOW DATABASES"), "listed\nshop");
    assert_eq!(Session::of(BOB, &gateway, "").ok("SHOW DATABASES"), "shop");

    alice.ok("DROP DATABASE shop");
    let written: Value = serde_json::from_slice(&fs::read(gateway.dir().join(STATE_FILE)).unwrap()).unwrap();
    let permissions = json!({ "listed": { BOB.address(): 0 } });
    assert_eq!(
        written,
        json!({ "version": 1, "created": {}, "dropped": ["gone"], "permissions": permissions })
    );
}

#[test]
fn a_file_that_is_cut_or_of_a_later_version_stops_the_start() {
    for (content, words) in [(&VERSION_1[..40], "bad state file"), (r#"{"version": 2}"#, "its version is 2")]
    {
        let gateway = with_state_file(content).spawn();
        assert!(!gateway.wait_exit().success() && gateway.log().contains(words), "{}", gateway.log());
    }
}

#[test]
fn a_change_that_cannot_be_written_is_not_made() {
    let node = Single::start(json!({ "network_state": { "file": "no/such/folder.json" } }));
    let mut alice = node.session(ALICE, "");
    alice.fails("CREATE DATABASE shop", 210, "no/such/folder.json");
    assert_eq!(alice.ok("SHOW DATABASES"), "");
}

#[test]
fn a_cluster_keeps_changes_in_redis_in_the_go_layout() {
    let pair = Pair::furnished(|_| json!({}));
    let record = |hash: &str, field: &str| -> Value {
        let text = pair.redis.command(&["HGET", &format!("statemirror:v1:{hash}"), field]);
        serde_json::from_str(&text).unwrap_or_default()
    };
    let mut alice = Session::of(ALICE, &pair.a, "");
    alice.ok(&format!("GRANT SELECT, INSERT ON crm.* TO '{}'", BOB.address()));
    assert_eq!(record("Databases", "crm")["indexerId"], 2);
    assert_eq!(record("DatabasePermissions", &ALICE.address()), json!({ "shop": "8", "crm": "8" }));
    assert_eq!(record("DatabasePermissions", &BOB.address()), json!({ "crm": "3" }));
    pair.wait_databases(BOB, "crm");

    alice.ok("DROP DATABASE crm");
    assert_eq!(ClickHouse::shared_b().sql(&format!("SHOW TABLES FROM {}", pair.physical)), "");
    assert_eq!(
        [record("Databases", "crm"), record("DatabasePermissions", &BOB.address())],
        [Value::Null, Value::Null]
    );
    pair.wait_databases(ALICE, "shop");

    // Somebody else removed a database, and left a grant on it.
    pair.redis.command(&["HSET", "statemirror:v1:DatabasePermissions", &BOB.address(), r#"{"again":"3"}"#]);
    alice.ok("CREATE DATABASE again");
    assert_eq!(record("DatabasePermissions", &BOB.address()), Value::Null);

    pair.redis.kill();
    alice.fails("CREATE DATABASE later", 210, "Redis");
    assert_eq!(alice.ok("SELECT id FROM shop.t"), "1");
}

#[test]
fn two_nodes_that_create_one_name_at_once_end_with_one_owner() {
    let (pair, start) = (Pair::start(|_| json!({})), Barrier::new(2));
    let race = |key, node| {
        let mut session = Session::of(key, node, "");
        let mut won = Vec::new();
        for name in (0..10).map(|round| format!("prize{round}")) {
            start.wait();
            match session.run(&format!("CREATE DATABASE {name}")) {
                Ok(_) => won.push(Ok(name)),
                Err(error) if error.code() == Some(82) => {}
                Err(error) => won.push(Err(error)),
            }
        }
        won.into_iter().collect::<Result<Vec<_>, _>>().unwrap()
    };
    let (of_alice, of_bob) = thread::scope(|scope| {
        let other = scope.spawn(|| race(BOB, &pair.b));
        (race(ALICE, &pair.a), other.join().unwrap())
    });
    assert!(of_alice.len() + of_bob.len() == 10 && of_alice.iter().all(|name| !of_bob.contains(name)));
    pair.wait_databases(ALICE, &of_alice.join("\n"));
    pair.wait_databases(BOB, &of_bob.join("\n"));
}

#[test]
fn a_cluster_that_cannot_keep_changes_says_so() {
    let pair = Pair::start(|name| json!({ "network_state": { "writable": name == "b" } }));
    Session::of(ALICE, &pair.a, "").fails("CREATE DATABASE shop", 403, "network_state.writable");
    pair.redis.command(&[
        "HSET",
        "statemirror:v1:Databases",
        "shop",
        r#"{"databaseId":"shop","indexerId":1}"#,
    ]);
    pair.redis.command(&["HSET", "statemirror:v1:DatabasePermissions", &ALICE.address(), r#"{"shop":"8"}"#]);
    let mut alice = Session::of(ALICE, &pair.a, "");
    eventually("the database is known", || alice.ok("SHOW DATABASES") == "shop");
    alice.ok("CREATE TABLE shop.t (id UInt8) ENGINE = Memory");
    for sql in ["DROP DATABASE shop", "GRANT SELECT ON shop.* TO CURRENT_USER"] {
        alice.fails(sql, 403, "network_state.writable");
    }
    assert_eq!(alice.ok("SHOW TABLES FROM shop"), "t");
}
