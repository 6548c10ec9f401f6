//! Tokens of oidc-provider-mock, as the password of a native login.

use std::time::{Instant, SystemTime};

use housegate_tests::{FaultRelay, OidcProvider, eventually_some, http_request};
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use super::*;

pub(super) fn trusting(provider: &OidcProvider) -> Value {
    json!({ "provider": "oidc", "oidc": provider.settings() })
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// A session whose token runs out in a few seconds. On a busy machine it may take a longer one to get in.
pub(super) fn short_session(address: SocketAddr, database: &str) -> Client {
    let mut seconds = 1;
    eventually_some("a short token gets in", || {
        seconds *= 2;
        let token = OidcProvider::shared().token("alice", json!({ "exp": now() + seconds }));
        let mut client =
            Client::connect(address, &Login::default().password(token).database(database)).ok()?;
        client.execute(WHO).ok().map(|()| client)
    })
}

#[test]
fn a_token_names_its_user_whatever_the_login_says() {
    let (provider, relay) = (OidcProvider::shared(), FaultRelay::start(ClickHouse::shared().address()));
    let gateway = with_auth(trusting(provider)).config(json!({ "upstream": relay.address() })).start();
    let claims = json!({ "groups": ["analysts"], "org": { "teams": ["etl"] }, "email": "a@example.org" });
    let token = provider.token("alice", claims);
    assert_eq!(identity_of(&gateway, "bob", &token), json!(["oidc", "alice", ["analysts"]]));

    let oidc = json!({
        "jwksUri": format!("{}/jwks", provider.issuer()),
        "audience": ["other", OidcProvider::AUDIENCE],
        "userClaim": "email",
        "groupsClaim": "org.teams",
    });
    reload(&gateway, json!({ "auth": { "oidc": oidc } }));
    assert_eq!(identity_of(&gateway, "", &token), json!(["oidc", "a@example.org", ["etl"]]));
    let unverified = provider.token("eve", json!({ "email": "a@example.org", "email_verified": false }));
    assert_login_fails(&gateway, "", &unverified, DENIED, "not verified");
    assert!(relay.times_sent(&token) == 0 && !gateway.log().contains(&token));
}

#[test]
fn each_fault_in_a_tokens_claims_is_named() {
    let provider = OidcProvider::shared();
    let gateway = with_auth(trusting(provider)).start();
    for (claims, words) in [
        (json!({ "exp": now() - 1 }), "has expired"),
        (json!({ "exp": "never" }), "no usable claim exp"),
        (json!({ "nbf": now() + 3000 }), "not valid yet"),
        (json!({ "aud": "another" }), "(auth.oidc.audience)"),
        (json!({ "aud": null }), "no usable claim aud"),
        (json!({ "iss": "http://127.0.0.1" }), "(auth.oidc.issuer)"),
        (json!({ "groups": [1] }), "no usable claim groups"),
        (json!({ "groups": ["a\nb"] }), "printable text"),
    ] {
        assert_login_fails(&gateway, "alice", &provider.token("alice", claims), DENIED, words);
    }
}

#[test]
fn only_the_issuers_own_signature_counts() {
    let provider = OidcProvider::shared();
    let gateway = with_auth(trusting(provider)).start();
    let (good, other) = (provider.token("alice", json!({})), provider.token("bob", json!({})));
    let (signed, _) = good.rsplit_once('.').unwrap();
    let swapped = format!("{signed}.{}", other.rsplit('.').next().unwrap());
    assert_login_fails(&gateway, "", &swapped, DENIED, "sign");
    // The header is {"alg":"none"}.
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", signed.split_once('.').unwrap().1);
    for text in [&unsigned, "a password"] {
        assert_login_fails(&gateway, "", text, DENIED, "not a signed JWT");
    }

    let key = http_request(provider.address(), "GET", "/jwks", &[], &[]).unwrap().json()["keys"][0].clone();
    let header = Header { kid: key["kid"].as_str().map(str::to_owned), ..Header::new(Algorithm::HS256) };
    let claims: Value = jsonwebtoken::dangerous::insecure_decode_claims(&good).unwrap();
    let public = EncodingKey::from_secret(key["n"].as_str().unwrap().as_bytes()).unwrap();
    let confused = jsonwebtoken::encode(&header, &claims, &public).unwrap();
    assert_login_fails(&gateway, "", &confused, DENIED, "HS256 is not accepted");
}

#[test]
fn a_token_that_expires_stops_new_queries() {
    let gateway = with_auth(trusting(OidcProvider::shared())).start();
    let mut client = short_session(gateway.address(), "");
    let error = eventually_some("the token expires", || client.execute(WHO).err());
    assert_ours(&error, DENIED, "the session's token has expired");
}

#[test]
fn keys_outlast_an_outage_and_follow_a_rotation() {
    let provider = OidcProvider::start();
    let relay = FaultRelay::start(provider.address());
    let keys = json!({ "auth": { "cache_ttl": 0, "oidc": { "jwks_uri": format!("http://{}/jwks", relay.address()) } } });
    let gateway = with_auth(trusting(&provider)).config(keys).start();
    let [alice, bob] = ["alice", "bob"].map(|user| provider.token(user, json!({})));
    assert_eq!(identity_of(&gateway, "", &alice)[1], "alice");

    // Tokens with an unknown key fetch the set again, but not once each.
    let (foreign, started) = (OidcProvider::shared().token("eve", json!({})), Instant::now());
    for _ in 0..5 {
        assert_login_fails(&gateway, "", &foreign, DENIED, "not signed by a key of the issuer");
    }
    assert!(relay.times_sent("GET /jwks") as u64 <= 2 + started.elapsed().as_secs() / 3);

    provider.kill();
    reload(&gateway, json!({}));
    assert_eq!(identity_of(&gateway, "", &bob)[1], "bob");
    assert_login_fails(&gateway, "", &foreign, PROVIDER_DOWN, "the identity provider (oidc) is unavailable");

    provider.restart();
    let rotated = provider.token("alice", json!({}));
    eventually("the new key is known", || log_in(gateway.address(), "", &rotated).is_ok());
    assert_login_fails(&gateway, "", &alice, DENIED, "not signed by a key of the issuer");
}

#[test]
fn discovery_must_name_the_same_issuer() {
    let provider = OidcProvider::shared();
    let slash = json!({ "auth": { "oidc": { "issuer": format!("{}/", provider.issuer()) } } });
    let gateway = with_auth(trusting(provider)).config(slash).start();
    assert_login_fails(
        &gateway,
        "",
        &provider.token("alice", json!({})),
        PROVIDER_DOWN,
        "is not auth.oidc.issuer",
    );
}
