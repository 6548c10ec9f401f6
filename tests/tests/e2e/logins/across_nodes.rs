//! An identity goes along to a peer, and its password does not.

use housegate_tests::{OidcProvider, eventually_some};

use super::oidc::{short_session, trusting};
use super::*;
use crate::site::{Site, Way};

/// Two nodes that take no signatures, with these `auth` sections.
pub(super) fn site(way: Way, of_a: Value, of_b: Value) -> Site {
    Site::start(way, |name| {
        let mut auth = if name == "a" { of_a.clone() } else { of_b.clone() };
        (auth["enabled"], auth["allowed_addresses"]) = (json!(false), json!([]));
        json!({ "auth": auth, "concurrency_limit": { "enabled": true, "per_user": 1 } })
    })
}

fn alice_in(database: &str) -> Login {
    Login::default().user("alice").password(ALICES).database(database)
}

#[test]
fn a_peer_takes_the_identity_without_checking_the_password_again() {
    let mut stricter = listed();
    stricter["static"]["users"]["alice"]["password"] = json!("another");
    let site = site(Way::Gossip, listed(), stricter);
    let alice = json!(["static", "alice", ["admins", "analysts"]]);

    let mut forwarded = Client::connect(site.a.address(), &alice_in(&site.on_b)).unwrap();
    assert_eq!(forwarded.value("SELECT getMacro('replica') || ' ' || currentUser()").unwrap(), "b svc");
    assert_eq!(site.b.sessions().iter().map(shown).collect::<Vec<_>>(), std::slice::from_ref(&alice));

    let mut local = Client::connect(site.a.address(), &alice_in(&site.on_a)).unwrap();
    let across = format!("SELECT count() FROM t AS here JOIN {}.t AS there USING n", site.on_b);
    assert_eq!(local.value(&across).unwrap(), "0");
    let leg = eventually_some("the leg is recorded", || {
        let queries = site.b.admin("/admin/queries");
        queries["queries"].as_array()?.iter().find(|query| query["kind"] == "peer_trusted").map(shown)
    });
    assert_eq!(leg, alice);
    assert_eq!(sign_ins(&site.b, "accepted") + sign_ins(&site.b, "denied"), 0.0);
    assert_eq!(site.b.metric(r#"housegate_concurrency_requests_total{outcome="granted"}"#), 0.0);
}

#[test]
fn a_peer_that_requires_identities_refuses_sessions_and_legs_without_one() {
    let site = site(Way::Gossip, json!({ "provider": "none" }), listed());
    let error = Client::connect(site.a.address(), &alice_in(&site.on_b)).unwrap_err();
    assert_ours(&error, DENIED, "requires a verified identity");

    let mut local = Client::connect(site.a.address(), &Login::default().database(&site.on_a)).unwrap();
    let error = local
        .value(&format!("SELECT count() FROM t AS here JOIN {}.t AS there USING n", site.on_b))
        .unwrap_err();
    assert!(error.to_string().contains("requires a verified identity"), "{error}");
}

#[test]
fn a_peer_that_does_not_gossip_gets_neither_the_identity_nor_the_password() {
    let site = site(Way::Go, listed(), listed());
    let error = Client::connect(site.a.address(), &alice_in(&site.on_b)).unwrap_err();
    assert_ours(&error, DENIED, "requires a verified identity");
    assert!(site.door_of_b.connections() > 0 && site.door_of_b.times_sent(ALICES) == 0);
}

#[test]
fn a_forwarded_session_ends_with_its_token() {
    let auth = trusting(OidcProvider::shared());
    let site = site(Way::Gossip, auth.clone(), auth);
    let mut client = short_session(site.a.address(), &site.on_b);
    assert_ours(&eventually_some("the token expires", || client.execute(WHO).err()), DENIED, "has expired");
}
