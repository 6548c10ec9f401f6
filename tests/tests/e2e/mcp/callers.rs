//! Who may call, and which login ClickHouse then sees.

use std::time::SystemTime;

use housegate_tests::{ClickHouse, FaultRelay, OidcProvider, eventually, free_address};
use serde_json::json;

use super::support::{
    BUILT_IN, Guarded, WHERE, address, assert_fails, before, client, client_at, shared, start, token, url,
    verifying,
};
use crate::keys::ALICE;
use crate::site::{guarded, patient};

const METADATA: &str = "/.well-known/oauth-protected-resource";

fn in_seconds(seconds: i64) -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed() + seconds
}

#[test]
fn a_bad_token_gets_a_challenge_that_leads_to_the_issuer_and_a_good_one_goes_no_further() {
    let (provider, relay) = (OidcProvider::shared(), FaultRelay::start(ClickHouse::shared().http_address()));
    let config = json!({ "upstream_http": url(relay.address()), "mcp": { "scopes": ["query"] } });
    let gateway = verifying().config(config).start();
    let base = url(address(&gateway));
    let challenge = format!(r#"Bearer resource_metadata="{base}{METADATA}/mcp", scope="query""#);
    let refused = client(&gateway).request("tools/list", json!({}));
    assert_eq!((refused.status, &refused.headers["www-authenticate"]), (401, &challenge));
    for path in [METADATA.to_owned(), format!("{METADATA}/mcp"), format!("/mcp{METADATA}")] {
        let expected = json!({
            "resource": format!("{base}/mcp"), "authorization_servers": [provider.issuer()],
            "scopes_supported": ["query"], "bearer_methods_supported": ["header"],
        });
        assert_eq!(client_at(&gateway, &path).exchange("GET", "").body, expected);
    }

    let with = |claims| client(&gateway).bearer(&provider.token("alice", claims));
    for (mut agent, words) in [
        (client(&gateway).bearer("nonsense"), "not a signed JWT"),
        (with(json!({ "exp": in_seconds(-1) })), "has expired"),
        (with(json!({ "aud": "another" })), "auth.oidc.audience"),
        (client(&gateway).basic("svc", "s3cret"), "expected a bearer token"),
    ] {
        let refused = agent.request("tools/list", json!({}));
        assert_eq!((refused.status, &refused.body["error"]), (401, &json!("invalid_token")));
        let said = &refused.headers["www-authenticate"];
        assert!(said.starts_with(&challenge) && said.contains(words), "{said}");
    }

    let good = token("alice", &[]);
    let mut agent = client(&gateway).bearer(&good).header("X-Auth-Request-Access-Token", &good);
    assert_eq!(agent.rows(WHERE), Ok(json!([["a", "svc"]])));
    gateway.wait_log("getMacro");
    assert!(relay.times_sent(&good) == 0 && !gateway.log().contains(&good));
}

#[test]
fn a_provider_that_is_down_is_not_a_bad_token() {
    let away = json!({ "auth": { "oidc": { "jwks_uri": url(free_address()) } } });
    let gateway = verifying().config(before(ClickHouse::shared())).config(away).start();
    let answer = client(&gateway).bearer(&token("alice", &[])).request("tools/list", json!({}));
    assert!(answer.status == 503 && !answer.headers.contains_key("www-authenticate"), "{answer:?}");
}

#[test]
fn a_catalog_lasts_no_longer_than_its_token() {
    let views = json!({ "mcp": { "clickhouse": { "view_regexp": "^nothing$" } } });
    let gateway = verifying().config(before(ClickHouse::shared())).config(views).start();
    let [first, second] = [3600, 3601]
        .map(|seconds| OidcProvider::shared().token("alice", json!({ "exp": in_seconds(seconds) })));
    for token in [&first, &second, &first, &second] {
        client(&gateway).bearer(token).tool_names();
    }
    let discoveries = "housegate_mcp_catalog_discoveries_total";
    assert_eq!(gateway.metric(discoveries), 2.0);

    // A token that is passed on is still taken for a minute after its end, which shows the cache's own part.
    let guarded = Guarded::shared();
    let brief = OidcProvider::shared().token("guest", json!({ "exp": in_seconds(2) }));
    let passing_on = guarded.gateway(json!({ "mcp": {
        "bearer": "passthrough", "username_claim": "sub", "clickhouse": { "view_regexp": "^nothing$" },
    }}));
    let mut agent = client(&passing_on).bearer(&brief);
    eventually("the catalog is discovered again", || {
        agent.tool_names();
        passing_on.metric(&format!(r#"{discoveries}{{outcome="ok"}}"#)) >= 2.0
    });
}

#[test]
fn a_token_that_is_passed_on_is_for_clickhouse_to_judge() {
    let relay = FaultRelay::start(ClickHouse::shared().http_address());
    let gateway = start(json!({
        "upstream_http": url(relay.address()),
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "mcp": { "bearer": "passthrough" },
    }));
    assert_eq!(client(&gateway).request("tools/list", json!({})).status, 401);
    let expired = OidcProvider::shared().token("alice", json!({ "exp": in_seconds(-120) }));
    assert_eq!(client(&gateway).bearer(&expired).request("tools/list", json!({})).status, 401);

    // The open-source server takes no token.
    let mut agent = client(&gateway).bearer("opaque");
    assert_fails(agent.rows(WHERE), "AUTHENTICATION_FAILED");
    assert_eq!(relay.times_sent("Bearer opaque"), 1);
    assert_fails(agent.call("list_clusters", json!({})), "AUTHENTICATION_FAILED");
}

#[test]
fn one_caller_never_sees_the_tools_of_another() {
    let guarded = Guarded::shared();
    let tools = json!([{ "type": "read", "view_regexp": r"^apart\." }]);
    let gateway = guarded
        .gateway(json!({ "mcp": { "bearer": "passthrough", "username_claim": "sub", "tools": tools } }));
    let [anns_token, bobs_token] = &guarded.tokens;
    for (user, token) in [("ann", anns_token), ("bob", bobs_token)].repeat(2) {
        let (mut agent, tool) = (client(&gateway).bearer(token), format!("apart_{user}"));
        assert_eq!(agent.tool_names(), std::slice::from_ref(&tool));
        assert_eq!(agent.call(&tool, json!({})).unwrap()["rows"], json!([[user]]));
    }
    let call = client(&gateway).bearer(bobs_token).request("tools/call", json!({ "name": "apart_ann" }));
    assert_eq!(call.body["error"]["code"], -32602);
    // The same claims, under another signature.
    let copy = format!("{}.other", anns_token.rsplit_once('.').unwrap().0);
    assert_eq!(client(&gateway).bearer(&copy).tool_names(), [""; 0]);
}

#[test]
fn a_password_is_checked_by_the_provider_or_else_by_clickhouse() {
    assert_eq!(client(shared()).basic("svc", "s3cret").rows(WHERE), Ok(json!([["a", "svc"]])));
    assert_fails(client(shared()).basic("svc", "wrong").rows(WHERE), "AUTHENTICATION_FAILED");
    assert_eq!(client(shared()).bearer("any").request("tools/list", json!({})).status, 401);

    let gateway = start(json!({
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "auth": { "provider": "static", "static": { "users": { "ann": { "password": "hers" } } } },
    }));
    assert_eq!(client(&gateway).basic("ann", "hers").rows(WHERE), Ok(json!([["a", "svc"]])));
    for mut agent in
        [client(&gateway), client(&gateway).basic("ann", ""), client(&gateway).basic("ann", "his")]
    {
        let refused = agent.request("tools/list", json!({}));
        assert!(
            refused.status == 401 && refused.headers["www-authenticate"].starts_with("Basic"),
            "{refused:?}"
        );
    }
}

#[test]
fn the_login_of_the_config_is_lent_to_strangers_only_on_request() {
    let login =
        json!({ "username": "svc", "password": { "secret_ref": { "provider": "file", "path": "secret" } } });
    for is_lent in [false, true] {
        let config = json!({ "mcp": { "clickhouse": login, "allow_anonymous": is_lent } });
        let gateway =
            patient().config(before(ClickHouse::shared())).config(config).file("secret", "s3cret").start();
        if is_lent {
            assert_eq!(client(&gateway).rows(WHERE), Ok(json!([["a", "svc"]])));
        } else {
            assert_eq!(client(&gateway).request("tools/list", json!({})).status, 401);
        }
        gateway.wait_log("mcp.allow_anonymous");
    }
}

#[test]
fn a_login_that_may_change_no_setting_can_read() {
    let gateway = Guarded::shared().gateway(json!({}));
    let mut agent = client(&gateway).basic("reader", "");
    for padding in [String::new(), format!("/* {} */", "x".repeat(100_000))] {
        let rows = agent.rows(&format!("SELECT [toDecimal64('1.5', 1)], toUInt64(-1) {padding}"));
        assert_eq!(rows, Ok(json!([[["1.5"], u64::MAX.to_string()]])));
    }
    assert_fails(
        agent.rows("SELECT throwIf(number = 1) FROM numbers(2)"),
        "FUNCTION_THROW_IF_VALUE_IS_NON_ZERO",
    );
    assert_eq!(agent.tool_names(), BUILT_IN);
}

#[test]
fn where_queries_must_be_signed_a_sidecar_signs_the_calls() {
    let (server, door) = (ClickHouse::shared(), free_address());
    let gateway =
        guarded(server.address()).config(before(server)).config(json!({ "http": { "listen": door } }));
    let gateway = gateway.start();
    assert_fails(client(&gateway).rows(WHERE), "Code: 403");
    let sidecar = patient()
        .config(json!({
            "sidecar": { "mode": true, "upstream": gateway.address(), "private_key_hex": ALICE.hex() },
            "upstream_http": url(door),
            "mcp": { "listen": free_address() },
        }))
        .start();
    assert_eq!(client(&sidecar).rows(WHERE), Ok(json!([["a", "svc"]])));
}
