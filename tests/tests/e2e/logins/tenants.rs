//! Users and groups of a provider as tenants.

use housegate_tests::Redis;

use super::*;
use crate::keys::{ALICE, assert_refused};

/// Alice and Bob, a user who is named like a signer, and signatures beside them.
fn with_tenants(changes: Value) -> Gateway {
    let physical = ClickHouse::shared().create_database("phys");
    let users = json!({ "bob": { "groups": ["sales"] }, ALICE.address(): { "password": BOBS } });
    let auth = json!({ "enabled": true, "allow_no_auth": true, "static": { "users": users } });
    let config = json!({ "rewriter": { "physical_database": physical }, "auth": auth });
    with_auth(listed()).config(config).config(changes).start()
}

fn databases(client: &mut Client) -> Vec<String> {
    client.rows("SHOW DATABASES").unwrap().concat()
}

fn grants_hold_across_a_restart(gateway: &Gateway) {
    let session = |user, password| log_in(gateway.address(), user, password).unwrap();
    let (mut alice, mut bob) = (session("alice", ALICES), session("bob", BOBS));
    for sql in
        ["CREATE DATABASE shop", "CREATE DATABASE crm", "CREATE TABLE shop.t (n UInt8) ENGINE = Memory"]
    {
        alice.execute(sql).unwrap();
    }
    alice
        .execute("GRANT SELECT ON shop.* TO 'static:Bob', 'oidc:bob', 'static:sales', 'ldap-group:sales'")
        .unwrap();
    assert_eq!(bob.value("SELECT count() FROM shop.t").unwrap_err().code(), Some(81));
    assert_refused(alice.execute("GRANT SELECT ON shop.* TO 'none:bob'"), "is not an address");

    alice.execute("GRANT SELECT ON shop.* TO 'static:bob'").unwrap();
    alice.execute("GRANT SELECT ON crm.* TO 'static-group:sales'").unwrap();
    assert_eq!(bob.value("SELECT count() FROM shop.t").unwrap(), "0");
    assert_refused(bob.execute("TRUNCATE TABLE shop.t"), "static:bob lacks the write permission");

    gateway.restart();
    let (mut alice, mut bob) = (session("alice", ALICES), session("bob", BOBS));
    eventually("network state is read", || databases(&mut bob) == ["crm", "shop"]);
    alice.execute("REVOKE SELECT ON crm.* FROM 'static-group:sales'").unwrap();
    assert_eq!(databases(&mut bob), ["shop"]);
}

#[test]
fn grants_to_users_and_groups_are_kept_in_the_file() {
    grants_hold_across_a_restart(&with_tenants(json!({})));
}

#[test]
fn grants_to_users_and_groups_are_kept_in_redis() {
    let redis = Redis::start();
    let state = json!({ "network_state": { "source": redis.address(), "writable": true } });
    grants_hold_across_a_restart(&with_tenants(state));
}

#[test]
fn a_user_named_like_an_address_is_not_that_address() {
    let gateway = with_tenants(json!({}));
    let mut signer = log_in(gateway.address(), "default", "").unwrap();
    let mut namesake = log_in(gateway.address(), &ALICE.address(), BOBS).unwrap();
    signer.run(&ALICE.sign("CREATE DATABASE signed")).unwrap();
    namesake.execute("CREATE DATABASE named").unwrap();
    assert_eq!(databases(&mut namesake), ["named"]);
    assert_eq!(ALICE.value(&mut signer, "SHOW DATABASES").unwrap(), "signed");
}

#[test]
fn an_unverified_name_has_no_rights() {
    let open = json!({ "auth": { "enabled": false, "required": false }, "credential_replace_enabled": true });
    let gateway = with_tenants(open);
    log_in(gateway.address(), "alice", ALICES).unwrap().execute("CREATE DATABASE shop").unwrap();
    for provider in ["static", "none"] {
        reload(&gateway, json!({ "auth": { "provider": provider } }));
        let mut pretender = log_in(gateway.address(), "alice", "").unwrap();
        for sql in ["DROP DATABASE shop", "SHOW DATABASES", "CREATE DATABASE mine"] {
            assert_refused(pretender.execute(sql), "has no verified login");
        }
    }
}
