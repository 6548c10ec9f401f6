//! Permission bits, and the statements that the gate carries out itself.

use housegate_policy::{PAYER_SETTING, PLATFORM_OPERATOR_SETTING};
use housegate_proto::Setting;
use housegate_tests::ClickHouse;
use serde_json::json;

use super::setup::{Session, Single, with_tenants};
use crate::keys::{ALICE, BOB};
use crate::usage_service::UsageService;

const WILDCARD: &str = "0x0000000000000000000000000000000000000000";

/// What Bob may try in Alice's `shop`, and the permission that each needs. `mine` is Bob's.
const NEEDS: [(&str, &str); 17] = [
    ("read", "SELECT * FROM shop.t"),
    ("read", "SELECT 1 IN shop.t"),
    ("read", "INSERT INTO mine.t SELECT * FROM shop.t"),
    ("read", "DESCRIBE shop.t"),
    ("read", "SHOW TABLES FROM shop"),
    ("read", "SHOW CREATE shop.t"),
    ("read", "USE shop"),
    ("write", "INSERT INTO shop.t SELECT * FROM mine.t"),
    ("write", "DELETE FROM shop.t WHERE id = 0"),
    ("write", "OPTIMIZE TABLE shop.t"),
    ("write", "CREATE TABLE shop.more (id UInt8) ENGINE = Memory"),
    ("write", "TRUNCATE shop.more"),
    ("write", "DROP TABLE shop.more"),
    ("admin", "ALTER TABLE shop.t MODIFY COMMENT 'x'"),
    ("admin", "RENAME TABLE shop.t TO shop.u, shop.u TO shop.t"),
    ("admin", "GRANT SELECT ON shop.* TO 0x00000000000000000000000000000000000000aa"),
    ("owner", "DROP DATABASE shop"),
];

#[test]
fn each_statement_needs_its_bit() {
    let node = Single::furnished(json!({}));
    let (mut alice, mut bob, grantee) = (node.session(ALICE, ""), node.session(BOB, ""), BOB.address());
    bob.create("mine", 2);
    for (privilege, held) in
        [("SELECT", "read"), ("INSERT", "read write"), ("ALTER TABLE", "admin"), ("ALL", "read write admin")]
    {
        alice.ok(&format!("GRANT {privilege} ON shop.* TO '{grantee}'"));
        for (needed, sql) in NEEDS {
            if held.contains(needed) {
                bob.ok(sql);
            } else {
                let message = bob.fails(sql, 403, &format!("lacks the {needed} permission on database shop"));
                assert!(message.contains("commitgate ("), "{message}");
            }
        }
        alice.ok(&format!("REVOKE {privilege} ON shop.* FROM '{grantee}'"));
        for (_, sql) in NEEDS {
            bob.fails(sql, 81, "shop");
        }
    }
}

#[test]
fn names_are_checked_and_have_one_owner() {
    let node = Single::furnished(json!({}));
    let mut alice = node.session(ALICE, "");
    for name in ["_a", "a__b", "`a-b`", "default"] {
        alice.fails(&format!("CREATE DATABASE {name}"), 403, "name: ");
    }
    alice.fails("GRANT SELECT ON shop.* TO bob", 403, "name: ");
    alice.fails("CREATE DATABASE shop", 82, "shop");
    alice.ok("CREATE DATABASE IF NOT EXISTS shop");
    alice.fails("CREATE DATABASE IF NOT EXISTS rival", 82, "rival");
    alice.ok("DROP DATABASE IF EXISTS rival");
    assert_eq!(alice.ok("SHOW DATABASES"), "shop");
    assert_eq!(node.session(BOB, "rival").ok("SELECT count() FROM vault"), "1");
}

#[test]
fn drop_database_drops_its_tables_and_its_grants() {
    let node = Single::start(json!({}));
    let (mut alice, mut bob) = (node.session(ALICE, ""), node.session(BOB, ""));
    alice.create("shop", 1);
    bob.create("shop_2", 2);
    alice.ok("CREATE MATERIALIZED VIEW shop.kept ENGINE = Memory AS SELECT * FROM shop.t");
    alice.ok("CREATE VIEW shop.v AS SELECT * FROM shop.t");
    alice.ok("DROP DATABASE shop");
    assert_eq!(node.stored_tables(), "shop_2.t");

    bob.ok("CREATE DATABASE shop");
    assert_eq!(bob.ok("SHOW TABLES FROM shop"), "");
    alice.fails("SHOW TABLES FROM shop", 81, "shop");
}

#[test]
fn a_name_whose_old_tables_remain_is_refused() {
    let (node, server) = (Single::start(json!({})), ClickHouse::shared());
    server.sql(&format!("CREATE TABLE {}.`old.t` (id UInt8) ENGINE = Memory", node.physical));
    let mut alice = node.session(ALICE, "");
    alice.fails("CREATE DATABASE old", 82, "remain");
    server.sql(&format!("DROP TABLE {}.`old.t`", node.physical));
    alice.ok("CREATE DATABASE old");
}

#[test]
fn an_unsigned_query_has_no_account_and_an_operator_passes_the_gate() {
    let auth = json!({ "allow_no_auth": true, "platform_operator_addresses": [BOB.address()] });
    let node = Single::furnished(json!({ "auth": auth }));
    Session::unsigned(node.gateway.address(), "").fails("SELECT 1", 403, "not signed");

    let mut session = node.session(BOB, "");
    session.settings.push(Setting::custom(PLATFORM_OPERATOR_SETTING, "1"));
    session.ok("USE system");
    assert_eq!(session.ok("SELECT id FROM `shop.t`"), "1");
    session.key = Some(ALICE);
    session.fails("SELECT 1", 403, "reserved");
}

#[test]
fn pitfall_22_an_operator_acts_with_the_payers_permissions() {
    let server = ClickHouse::shared();
    let gateway = with_tenants(server, &server.create_database("phys"))
        .config(json!({ "network_state": { "source": "state.yaml" } }))
        .file("state.yaml", json!({ "operators": { ALICE.address(): [BOB.address()] } }).to_string())
        .start();
    let [mut alice, mut bob] = [ALICE, BOB].map(|key| Session::of(key, &gateway, ""));
    alice.create("shop", 1);
    bob.create("mine", 2);

    bob.settings.push(Setting::custom(PAYER_SETTING, &ALICE.address()));
    assert_eq!(bob.ok("SELECT id FROM shop.t"), "1");
    bob.fails("SELECT id FROM mine.t", 81, "mine");
    alice.settings.push(Setting::custom(PAYER_SETTING, &BOB.address()));
    alice.fails("SELECT id FROM mine.t", 403, "not an operator");
}

#[test]
fn pitfall_23_a_grant_to_everyone_only_reads() {
    let node = Single::furnished(json!({}));
    node.session(ALICE, "").ok(&format!("GRANT ALL ON shop.* TO '{WILDCARD}'"));
    let mut bob = node.session(BOB, "shop");
    assert_eq!(bob.ok("SELECT id FROM t"), "1");
    assert_eq!(bob.ok("SHOW DATABASES"), "rival\nshop");
    bob.fails("INSERT INTO t VALUES (2)", 403, "write");
    bob.fails("GRANT INSERT ON shop.* TO CURRENT_USER", 403, "admin");
}

#[test]
fn pitfall_28_what_the_gate_refuses_is_not_billed() {
    let usage = UsageService::start();
    let node = Single::start(json!({ "usage": usage.section() }));
    let mut alice = node.session(ALICE, "");
    alice.fails("SELECT * FROM rival.vault", 81, "rival");
    alice.fails("SYSTEM FLUSH LOGS", 403, "SYSTEM");
    alice.ok("SELECT 1");
    assert_eq!(usage.settled_reports(&[&node.gateway]).len(), 1);
}

#[test]
fn pitfall_30_a_grantee_in_any_spelling() {
    let node = Single::furnished(json!({}));
    let (mut alice, mut bob) = (node.session(ALICE, "shop"), node.session(BOB, ""));
    alice.ok("CREATE TABLE other (id UInt8) ENGINE = Memory");
    let digits = &BOB.address()[2..];
    // A grant on one table holds for its whole database.
    alice.ok(&format!("GRANT SELECT ON other TO '{}'", digits.to_uppercase()));
    assert_eq!(bob.ok("SELECT id FROM shop.t"), "1");
    alice.ok(&format!("REVOKE SELECT ON shop.* FROM `0x{}`", digits.to_uppercase()));
    bob.fails("SELECT id FROM shop.t", 81, "shop");
}
