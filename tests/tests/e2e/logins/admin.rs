//! Administrators who log in to the admin API as themselves.

use housegate_tests::{ADMIN_TOKEN, HttpResponse, OidcProvider, Slapd, http_request};

use super::oidc::trusting;
use super::*;

/// `alice:the-password-of-alice`, `bob:the-password-of-bob` and `alice:wrong`.
const AS_ALICE: &str = "Basic YWxpY2U6dGhlLXBhc3N3b3JkLW9mLWFsaWNl";
const AS_BOB: &str = "basic Ym9iOnRoZS1wYXNzd29yZC1vZi1ib2I=";
const WRONGLY: &str = "Basic YWxpY2U6d3Jvbmc=";

fn undrain(gateway: &Gateway, authorization: &str) -> HttpResponse {
    let headers = [("Authorization", authorization)];
    http_request(gateway.metrics_address(), "POST", "/admin/undrain", &headers, &[]).unwrap()
}

#[track_caller]
fn assert_answer(gateway: &Gateway, authorization: &str, status: u16, words: &str) {
    let response = undrain(gateway, authorization);
    assert!(response.status == status && response.body.contains(words), "{response:?}");
}

#[test]
fn only_those_whom_the_config_lists_get_in_and_the_log_names_them() {
    let gateway = with_auth(listed()).start();
    assert_answer(&gateway, AS_ALICE, 401, "admin.token");

    reload(&gateway, json!({ "admin": { "allow_groups": ["admins"] } }));
    assert_answer(&gateway, AS_ALICE, 200, "");
    gateway.wait_log("static:alice at 127.0.0.1:");
    assert_answer(&gateway, &format!("Bearer {ADMIN_TOKEN}"), 200, "");
    assert_answer(&gateway, AS_BOB, 403, "static:bob is not in admin.allow_users");
    assert_answer(&gateway, WRONGLY, 401, "the password is wrong");
    assert_answer(&gateway, "Bearer another", 401, "neither admin.token nor");
    assert_answer(&gateway, "Basic ???", 401, "user:password");

    reload(&gateway, json!({ "admin": { "allow_groups": null, "allowUsers": ["bob"] } }));
    assert_answer(&gateway, AS_BOB, 200, "");
    assert_answer(&gateway, AS_ALICE, 403, "static:alice");
    assert!(!gateway.log().contains("restart") && !gateway.log().contains(ALICES), "{}", gateway.log());
}

#[test]
fn a_bearer_token_with_a_listed_role_gets_in() {
    let provider = OidcProvider::shared();
    let gateway =
        with_auth(trusting(provider)).config(json!({ "admin": { "allow_roles": ["ops"] } })).start();
    let bearer = |user, claims| format!("Bearer {}", provider.token(user, claims));
    assert_answer(&gateway, &bearer("operator", json!({ "roles": ["ops"] })), 200, "");
    assert_answer(&gateway, &bearer("bystander", json!({ "groups": ["ops"] })), 403, "oidc:bystander");
}

#[test]
fn the_token_still_works_while_the_provider_is_down() {
    let slapd = Slapd::start();
    slapd.add_user("alice", ALICES);
    let auth = json!({ "provider": "ldap", "ldap": slapd.settings(), "cache_ttl": "0s" });
    let gateway = with_auth(auth).config(json!({ "admin": { "allow_users": ["alice"] } })).start();
    assert_answer(&gateway, AS_ALICE, 200, "");
    slapd.kill();
    assert_answer(&gateway, AS_ALICE, 503, "the identity provider (ldap) is unavailable");
    assert_answer(&gateway, &format!("Bearer {ADMIN_TOKEN}"), 200, "");
}
