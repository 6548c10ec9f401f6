//! The providers `static` and `none`, and what holds for every provider.

use std::io::Write;
use std::process::Stdio;
use std::thread;

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Client, FaultRelay, Gateway, Login, eventually_some, workspace};
use serde_json::json;

use super::*;
use crate::keys::{ALICE, assert_refused};
use crate::site::{database_with_table, end_query};

fn hash_of(password: &str) -> String {
    let mut command = Gateway::command();
    let mut child =
        command.arg("hash-password").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    writeln!(child.stdin.take().unwrap(), "{password}").unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap().trim().to_owned()
}

#[test]
fn a_listed_user_gets_the_service_login_and_the_password_goes_nowhere() {
    let (relay, hash) = (FaultRelay::start(ClickHouse::shared().address()), hash_of(BOBS));
    assert!(hash.starts_with("$argon2id$") && hash != hash_of(BOBS), "{hash}");
    let hashed = json!({ "static": { "users": { "bob": { "password": hash } } } });
    let gateway = with_auth(listed()).config(json!({ "upstream": relay.address(), "auth": hashed })).start();

    let alice = json!(["static", "alice", ["admins", "analysts"]]);
    assert_eq!(identity_of(&gateway, "alice", ALICES), alice);
    assert_eq!(
        eventually_some("it is recorded", || gateway.admin("/admin/queries")["queries"].get(0).map(shown)),
        alice
    );
    gateway.wait_log("admins,analysts");
    assert_eq!(identity_of(&gateway, "bob", BOBS), json!(["static", "bob", []]));

    for (user, password) in
        [("alice", BOBS), ("bob", ALICES), ("bob", &hash), ("nobody", BOBS), ("svc", "s3cret")]
    {
        assert_login_fails(
            &gateway,
            user,
            password,
            DENIED,
            "the password is wrong, or there is no such user",
        );
    }
    assert_login_fails(&gateway, "default", "", DENIED, "a password is required (auth.required)");
    let said = format!("{}{}", gateway.log(), gateway.admin("/admin/config"));
    for secret in [ALICES, BOBS, &hash] {
        assert!(relay.times_sent(secret) == 0 && !said.contains(secret), "{secret}");
    }
    assert!(!said.contains("SECURITY"));
}

#[test]
fn repeated_failures_slow_an_address_and_are_then_turned_away() {
    let gateway = with_auth(listed()).start();
    let guess = |number| log_in(gateway.address(), "alice", &format!("guess {number}")).unwrap_err();
    let errors = eventually_some("a guess is turned away", || {
        let errors: Vec<_> = thread::scope(|scope| {
            let guesses: Vec<_> = (0..12).map(|number| scope.spawn(move || guess(number))).collect();
            guesses.into_iter().map(|guess| guess.join().unwrap()).collect()
        });
        errors.iter().any(|error| error.code() != Some(DENIED)).then_some(errors)
    });
    for error in errors.iter().filter(|error| error.code() != Some(DENIED)) {
        assert_ours(error, 202, "too many logins from 127.0.0.1 have failed");
    }
    assert!(sign_ins(&gateway, "throttled") > 0.0);
    assert_eq!(identity_of(&gateway, "alice", ALICES)[1], "alice");
}

#[test]
fn without_required_a_stranger_has_no_name_and_no_service_login() {
    let gateway = with_auth(listed()).config(json!({ "auth": { "required": false } })).start();
    assert_eq!(identity_of(&gateway, "alice", ALICES)[0], "static");
    assert_login_fails(&gateway, "alice", BOBS, DENIED, "the password is wrong");
    // ClickHouse has no such user.
    assert_eq!(log_in(gateway.address(), "alice", "").unwrap_err().code(), Some(DENIED));
    let mut stranger = log_in(gateway.address(), "default", "").unwrap();
    assert_eq!(stranger.value(WHO).unwrap(), "default");

    reload(&gateway, json!({ "credential_replace_enabled": true }));
    assert_eq!(identity_of(&gateway, "alice", ""), json!([null, "alice", []]));
    gateway.wait_log("SECURITY");
    reload(&gateway, json!({ "auth": { "required": true } }));
    assert_refused(stranger.value(WHO), "(auth.required)");
}

#[test]
fn the_provider_none_takes_a_name_and_leaves_the_login_to_clickhouse() {
    let file = workspace::root().join("configs/data/ckh-manager.yaml");
    let auth = json!({ "provider": "none", "required": true });
    let gateway = with_auth(auth).config(json!({ "ckh_manager_config_path": file })).start();
    assert_eq!(log_in(gateway.address(), "default", "").unwrap().value(WHO).unwrap(), "default");
    assert_eq!(identity_of(&gateway, "svc", "s3cret"), json!(["none", "svc", []]));
    assert_login_fails(&gateway, "", "", DENIED, "a user name is required");

    reload(&gateway, json!({ "ckh_manager_config_path": null, "credential_replace_enabled": true }));
    assert_eq!(identity_of(&gateway, "carol", "anything"), json!(["none", "carol", []]));
}

#[test]
fn a_password_reaches_clickhouse_only_where_the_config_says_so() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let config = json!({ "upstream": relay.address(), "upstream_auth": null });
    let gateway = with_auth(listed()).config(config).start();
    assert_eq!(log_in(gateway.address(), "alice", ALICES).unwrap().value(WHO).unwrap(), "default");
    assert_eq!(relay.times_sent(ALICES), 0);

    let users = json!({ "static": { "users": { "svc": { "password": "s3cret" } } } });
    reload(&gateway, json!({ "credential_replace_enabled": false, "auth": users }));
    assert_eq!(identity_of(&gateway, "svc", "s3cret"), json!(["static", "svc", []]));
}

#[test]
fn a_reload_changes_users_at_once() {
    let gateway = with_auth(listed()).start();
    let [mut alice, mut bob] = [("alice", ALICES), ("bob", BOBS)]
        .map(|(user, password)| log_in(gateway.address(), user, password).unwrap());
    let users = json!({ "alice": { "password": "a-new-one" }, "bob": null });
    reload(&gateway, json!({ "auth": { "static": { "users": users } } }));

    assert_login_fails(&gateway, "alice", ALICES, DENIED, "the password is wrong");
    assert_eq!(identity_of(&gateway, "alice", "a-new-one")[1], "alice");
    assert_eq!(alice.value(WHO).unwrap(), "svc");
    assert_ours(&bob.value(WHO).unwrap_err(), DENIED, "was changed or removed");
}

#[test]
fn signatures_and_logins_work_side_by_side() {
    let signed =
        json!({ "auth": { "enabled": true, "allow_no_auth": true, "allowed_addresses": [ALICE.address()] } });
    let gateway = with_auth(listed()).config(signed).start();
    let mut signer = log_in(gateway.address(), "default", "").unwrap();
    let mut user = log_in(gateway.address(), "bob", BOBS).unwrap();
    assert_eq!(ALICE.value(&mut signer, WHO).unwrap(), "svc");
    assert_eq!(user.value(WHO).unwrap(), "svc");
    assert_refused(signer.value(WHO), "neither a verified login nor a signature");

    reload(&gateway, json!({ "auth": { "allow_no_auth": false } }));
    assert_refused(user.value(WHO), "missing authentication token");
    assert_eq!(ALICE.value(&mut user, WHO).unwrap(), "svc");
}

#[test]
fn the_concurrency_limit_counts_each_user() {
    let limit = json!({ "concurrency_limit": { "enabled": true, "per_user": 1 } });
    let (gateway, database) =
        (with_auth(listed()).config(limit).start(), database_with_table(ClickHouse::shared()));
    let session = |user, password| {
        Client::connect(
            gateway.address(),
            &Login::default().user(user).password(password).database(&database),
        )
        .unwrap()
    };
    let (mut busy, mut second) = (session("alice", ALICES), session("alice", ALICES));
    busy.begin_insert(&Query::new("INSERT INTO t VALUES")).unwrap();
    assert_refused(second.value(WHO), "concurrency_limit.per_user");
    assert_eq!(session("bob", BOBS).value(WHO).unwrap(), "svc");
    end_query(&mut busy);
    assert_eq!(second.value(WHO).unwrap(), "svc");
}
