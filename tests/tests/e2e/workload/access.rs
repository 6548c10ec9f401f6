//! `allow_users` and `allow_groups`.

use housegate_tests::{Client, Login, Slapd};
use serde_json::{Value, json};

use super::{PASSWORD, SERVER, log_in, reload, try_log_in, two_groups, value_with, with_users};
use crate::keys::{ALICE, BOB, assert_refused};
use crate::support::connect;

const TO_BATCH: [(&str, &str); 1] = [("query_tags", "to:batch")];

fn lists(main: Value, batch: Value) -> Value {
    json!({
        "cluster_groups": { "main": { "authorization": main }, "batch": { "authorization": batch } },
        "routers": [{ "type": "tags", "rules": [{ "tags": { "to": "batch" }, "target_group": "batch" }] }],
    })
}

#[test]
fn a_user_gets_the_first_group_that_lists_them_and_no_router_leads_further() {
    let gateway = with_users()
        .config(lists(json!({ "allowGroups": ["analysts"] }), json!({ "allowUsers": ["bob"] })))
        .start();
    let (mut alice, mut bob) = (log_in(&gateway, "alice"), log_in(&gateway, "bob"));
    assert_eq!([&mut alice, &mut bob].map(|client| client.value(SERVER).unwrap()), ["a", "b"]);
    let refusal = "user static:alice may not use cluster group batch (allow_users, allow_groups)";
    assert_refused(value_with(&mut alice, SERVER, &TO_BATCH), refusal);
    assert_eq!(alice.value(SERVER).unwrap(), "a");

    // The fallback is `main`, whose list keeps Bob out all the same.
    reload(&gateway, json!({ "cluster_groups": { "batch": { "authorization": { "allowUsers": [] } } } }));
    assert_refused(bob.value(SERVER), "user static:bob may use no cluster group");
    assert_refused(try_log_in(&gateway, "bob"), "may use no cluster group");
}

#[test]
fn a_name_counts_only_where_somebody_checks_it() {
    let gateway = two_groups().config(lists(json!({}), json!({ "allow_users": ["svc"] }))).start();
    let svc =
        |password: &str| Client::connect(gateway.address(), &Login::default().user("svc").password(password));
    assert_eq!(value_with(&mut svc("s3cret").unwrap(), SERVER, &TO_BATCH).unwrap(), "b");
    assert_eq!(svc("wrong").unwrap_err().code(), Some(516));
    assert_refused(value_with(&mut connect(gateway.address()), SERVER, &TO_BATCH), "user clickhouse:default");

    let lent = json!({ "credential_replace_enabled": true, "upstream_auth": { "username": "svc", "password": "s3cret" } });
    reload(&gateway, lent);
    assert_refused(value_with(&mut svc("wrong").unwrap(), SERVER, &TO_BATCH), "an unverified user may not");
    reload(&gateway, json!({ "authorization": { "trust_unverified_names": true } }));
    assert_eq!(value_with(&mut svc("wrong").unwrap(), SERVER, &TO_BATCH).unwrap(), "b");
}

#[test]
fn a_signer_is_listed_by_address_and_a_user_of_that_name_is_not() {
    let auth = json!({
        "enabled": true,
        "required": true,
        "allow_no_auth": true,
        "static": { "users": { ALICE.address(): { "password": PASSWORD } } },
    });
    let listed = lists(json!({ "allow_users": [] }), json!({ "allow_users": [ALICE.address()] }));
    let gateway = with_users().config(json!({ "auth": auth })).config(listed).start();
    let mut client = connect(gateway.address());
    assert_eq!(ALICE.value(&mut client, SERVER).unwrap(), "b");
    assert_refused(BOB.value(&mut client, SERVER), "may use no cluster group");
    assert_refused(log_in(&gateway, &ALICE.address()).value(SERVER), "may use no cluster group");
}

#[test]
fn groups_of_a_directory_give_access() {
    let directory = Slapd::start();
    ["ada", "ben"].into_iter().for_each(|user| directory.add_user(user, PASSWORD));
    directory.add_group("etl", &["ada"]);
    let auth = json!({ "provider": "ldap", "static": null, "ldap": directory.settings() });
    let listed = lists(json!({}), json!({ "allow_groups": ["etl"] }));
    let gateway = with_users().config(json!({ "auth": auth })).config(listed).start();
    assert_eq!(value_with(&mut log_in(&gateway, "ada"), SERVER, &TO_BATCH).unwrap(), "b");
    assert_refused(value_with(&mut log_in(&gateway, "ben"), SERVER, &TO_BATCH), "user ldap:ben may not");

    let case = json!({ "user": "ada", "sql": "SELECT 1", "tags": "to:batch" });
    let explained = super::post(&gateway, "/admin/route/explain", &case).json();
    super::assert_fields(&explained, json!({ "groups": ["etl"], "outcome": "routed", "group": "batch" }));
}
