//! A tenant sees what looks like a ClickHouse of its own.

use housegate_tests::tenant_statements::MARK;
use housegate_tests::{ClickHouse, Column, python};
use serde_json::json;

use super::setup::{Session, Single, with_tenants};
use crate::keys::{ALICE, BOB};
use crate::site::patient;

#[test]
fn lists_and_definitions_show_logical_names_and_nobody_elses() {
    let node = Single::furnished(json!({}));
    let mut alice = node.session(ALICE, "shop");
    for (sql, expected) in [
        ("SHOW DATABASES", "shop"),
        ("SHOW TABLES", "t"),
        ("SELECT currentDatabase()", "shop"),
        ("SELECT name FROM system.databases", "shop"),
        ("SELECT database, name FROM system.tables", "shop t"),
        ("SELECT database, table, name FROM system.columns", "shop t id"),
        ("SELECT table_schema, table_name FROM information_schema.tables", "shop t"),
        ("EXISTS DATABASE rival", "0"),
    ] {
        assert_eq!(alice.ok(sql), expected, "{sql}");
    }
    assert!(alice.ok("SHOW CREATE TABLE t").starts_with("CREATE TABLE shop.t\n"));
    assert_eq!(node.session(BOB, "").ok("SHOW DATABASES"), "rival");
}

#[test]
fn errors_have_logical_names_and_suggest_nobody_elses() {
    let node = Single::furnished(json!({}));
    let mut alice = node.session(ALICE, "shop");
    for (sql, code, words) in [
        ("SELECT * FROM missing", 60, "shop.missing"),
        ("SELECT * FROM xyzz", 60, "shop.xyzz"),
        ("INSERT INTO vaul VALUES (1)", 60, "shop.vaul"),
        ("SELECT nope FROM t", 47, "nope"),
        ("CREATE TABLE t (id UInt8) ENGINE = Memory", 57, "shop.t "),
        ("SELECT * FROM t WHERE WHERE 1 1", 62, "Syntax error"),
    ] {
        let message = alice.fails(sql, code, words);
        assert!([&node.physical, "rival", MARK].iter().all(|name| !message.contains(name)), "{message}");
    }
    let [foreign, missing] =
        ["rival", "never"].map(|name| alice.fails(&format!("SELECT * FROM {name}.t"), 81, name));
    assert_eq!(foreign.replace("rival", "never"), missing);
}

#[test]
fn uploads_external_tables_and_inline_rows_pass_as_they_are() {
    let node = Single::furnished(json!({}));
    let mut alice = node.session(ALICE, "shop");
    alice.ok("CREATE TABLE notes (n UInt64, s String) ENGINE = Memory");
    alice.client.begin_insert(&alice.query("INSERT INTO notes VALUES")).unwrap();
    alice.client.send_block(&[Column::uint64("n", [1, 2]), Column::string("s", ["a", "b"])]).unwrap();
    alice.client.end_upload().unwrap();
    alice.client.finish().unwrap();
    alice.ok("INSERT INTO notes FORMAT TSV 3\tFROM rival.vault ' /*");
    assert_eq!(alice.ok("SELECT s FROM notes WHERE n = 3"), "FROM rival.vault ' /*");

    let mut with_table = |name: &str| {
        alice.client.send_query_alone(&alice.query("SELECT s FROM notes WHERE n IN wanted")).unwrap();
        alice.client.send_table(name, &[Column::uint64("n", [2])]).unwrap();
        alice.client.end_upload().unwrap();
        alice.client.finish()?.value()
    };
    assert_eq!(with_table("wanted").unwrap(), "b");
    assert_eq!(with_table("rival.vault").unwrap_err().code(), Some(403));
}

#[test]
fn data_stored_by_the_go_proxy_opens() {
    let server = ClickHouse::shared();
    let physical = server.create_database("phys");
    server.sql(&format!("CREATE TABLE {physical}.`db1.t` ENGINE = Log AS SELECT 'old' AS s"));
    let state = json!({
        "database_infos": { "db1": { "database_id": "db1", "db_type": 0, "indexer_id": 1 } },
        "database_permissions": { ALICE.address(): { "db1": ["read", "write"] } },
    });
    let gateway = with_tenants(server, &physical)
        .config(json!({ "indexer_id": 1, "network_state": { "source": "state.yaml" } }))
        .file("state.yaml", state.to_string())
        .start();
    let mut alice = Session::of(ALICE, &gateway, "db1");
    alice.ok("INSERT INTO t VALUES ('new')");
    assert_eq!(alice.ok("SELECT s FROM t ORDER BY s DESC"), "old\nnew");
    assert_eq!(server.sql(&format!("SELECT count() FROM {physical}.`db1.t`")), "2");
}

#[test]
fn sqlalchemy_reflects_the_same_schema_as_on_a_plain_server() {
    let (server, node) = (ClickHouse::shared(), Single::furnished(json!({})));
    let database = server.create_database("reflected");
    node.session(ALICE, "").ok(&format!("CREATE DATABASE {database}"));
    let sidecar = json!({ "mode": true, "upstream": node.gateway.address(), "private_key_hex": ALICE.hex() });
    let sidecar = patient().config(json!({ "sidecar": sidecar })).start();

    let printed =
        python("reflect.py", [database.clone(), server.address().to_string(), sidecar.address().to_string()]);
    let [_, plain, schemas, tenant] = printed.lines().collect::<Vec<_>>()[..] else { panic!("{printed}") };
    assert!(plain.contains("Nullable(String)") && plain.contains("ReplacingMergeTree"), "{plain}");
    assert_eq!(tenant, plain);
    assert_eq!(schemas, format!("{database} shop"));
}
