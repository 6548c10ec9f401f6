//! What the `http` section says, and requests that are no HTTP.

use housegate_tests::{Authority, Haproxy, OidcProvider, Signal};

use super::*;

#[test]
fn a_path_prefix_is_taken_off() {
    let gateway = door(json!({ "http": { "path_prefix": "/clickhouse" } })).start();
    let ask = |url| Call::to("GET", url).at(gateway.http_address());
    assert_eq!(
        ["/clickhouse/ping", "/clickhouse?query=SELECT+1", "/clickhouse/?query=SELECT+2"]
            .map(|url| ask(url).ok()),
        ["Ok.", "1", "2"]
    );
    assert_eq!(["/ping", "/clickhouses/ping"].map(|url| ask(url).status), [404, 404]);
}

#[test]
fn only_listed_origins_may_call() {
    const OURS: &str = "https://bi.example.com";
    let gateway = door(json!({ "http": { "allowed_origins": [OURS] } })).start();
    let from = |call: Call, origin| call.header("Origin", origin).at(gateway.http_address());
    let preflight =
        from(Call::to("OPTIONS", "/").header("Access-Control-Request-Headers", "authorization"), OURS);
    assert_eq!(
        (preflight.status, preflight.header("Access-Control-Allow-Headers")),
        (204, Some("authorization"))
    );
    for reply in [preflight, from(Call::get("SELECT 1"), OURS), from(Call::get("SELEC"), OURS)] {
        let allowed = reply.headers.iter().filter(|(name, _)| name == "Access-Control-Allow-Origin");
        assert_eq!(allowed.map(|(_, value)| value).collect::<Vec<_>>(), [OURS]);
    }
    let refusal = from(Call::post("SELECT 1"), "https://other.example.com");
    refusal.assert_error(403, "http.allowed_origins");
    assert_eq!(refusal.header("Access-Control-Allow-Origin"), None);
}

#[test]
fn forwarded_for_counts_only_from_listed_networks() {
    let sql = "SELECT forwarded_for FROM system.processes WHERE query_id = queryID()";
    let claiming = |chain| Call::get(sql).header("X-Forwarded-For", chain);
    assert_eq!(claiming("10.1.1.1").at(Gateway::shared().http_address()).ok(), "127.0.0.1");

    let gateway =
        door(json!({ "http": { "trusted_networks": ["127.0.0.1"] }, "allowed_networks": ["10.0.0.0/8"] }))
            .start();
    assert_eq!(claiming("192.0.2.1, 10.1.1.1, 127.0.0.1").at(gateway.http_address()).ok(), "10.1.1.1");
    claiming("10.1.1.1, 192.0.2.1").at(gateway.http_address()).assert_error(195, "192.0.2.1");
}

#[test]
fn tls_works_on_both_legs() {
    let authority = Authority::create("ours");
    let (identity, ca, front) = (authority.issue("127.0.0.1"), authority.certificate(), free_address());
    let options = format!("ssl crt {}", identity.display());
    let _haproxy =
        Haproxy::start(&Haproxy::section(front, &options, ClickHouse::shared().http_address(), ""));
    let gateway = door(json!({
        "tls": { "cert_file": identity, "key_file": identity },
        "upstream": null,
        "upstream_http": format!("https://{front}"),
        "upstream_tls": { "ca_file": ca },
    }))
    .start();
    let url = format!("https://{}/", gateway.http_address());
    let printed =
        curl(&["--cacert", ca.to_str().unwrap(), "-d", "SELECT number FROM numbers(1000000)", &url]);
    assert!(printed.ends_with(b"\n999999\n"));
    Call::get("SELECT 1").at(gateway.http_address()).assert_error(36, "TLS only");
}

#[test]
fn shard_settings_are_defaults() {
    let reader = "<reader><password/><networks><ip>::/0</ip></networks><profile>locked</profile></reader>";
    let users = format!(
        "<clickhouse><profiles><locked><readonly>1</readonly></locked></profiles><users>{reader}</users></clickhouse>"
    );
    let server = ClickHouse::builder("a").users(&users).start();
    let gateway = before_replicas(json!([replica(&server)]))
        .config(json!({ "shard": { "settings": { "max_block_size": "77" } } }))
        .start();
    let (ask, size) = (
        |call: Call| call.at(gateway.http_address()).ok(),
        Call::post("SELECT getSetting('max_block_size')"),
    );
    assert_eq!(ask(size.clone()), "77");
    assert_eq!(ask(size.clone().param("max_block_size", "78")), "78");
    ask(Call::post("SET max_block_size = 79").param("session_id", "s"));
    assert_eq!(ask(size.clone().param("session_id", "s")), "79");
    assert_ne!(ask(size.login("reader", "")), "77");
}

#[test]
fn what_is_no_request_gets_a_clear_refusal() {
    let many = format!("GET /ping HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(1001));
    for (request, status, words) in [
        ("\0\x11ClickHouse client", 400, "this port speaks HTTP"),
        ("GET /\r\n\r\n", 400, "request line"),
        ("GET /?query=%zz HTTP/1.1\r\n\r\n", 400, "hexadecimal"),
        ("GET / HTTP/1.1\r\nA: b\r\n c\r\n\r\n", 400, "header"),
        ("POST / HTTP/1.1\r\n\r\n", 411, "Content-Length"),
        ("POST / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400, "both"),
        ("POST / HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n", 400, "not one number"),
        ("POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nfffffffffffffffff\r\n", 400, "chunk"),
        ("GET /?query=1&user=a HTTP/1.1\r\nX-ClickHouse-User: b\r\n\r\n", 403, "cannot be mixed"),
        (&many, 413, "more than 1000 headers"),
    ] {
        let mut client = HttpClient::connect(Gateway::shared().http_address()).unwrap();
        client.send_raw(request.as_bytes()).unwrap();
        let reply = client.reply().unwrap();
        assert!(
            reply.status == status && reply.code().is_some() && reply.text().contains(words),
            "{request:.80?}: {}",
            reply.text()
        );
    }
}

#[test]
fn a_proxy_header_gives_the_clients_address() {
    let networks = json!({ "proxy_protocol": { "trusted_networks": ["127.0.0.1"] }, "allowed_networks": ["10.0.0.0/8"] });
    let gateway = door(networks).start();
    let from = |address: &str| {
        let mut client = HttpClient::connect(gateway.http_address()).unwrap();
        client.send_raw(format!("PROXY TCP4 {address} 127.0.0.1 4000 8124\r\n").as_bytes()).unwrap();
        let call = Call::post("SELECT forwarded_for FROM system.processes WHERE query_id = queryID()");
        client.ask(&call.header("X-Forwarded-For", "10.9.9.9")).unwrap()
    };
    assert_eq!(from("10.1.1.1").ok(), "10.1.1.1");
    from("192.0.2.1").assert_error(195, "192.0.2.1");
    Call::post("SELECT 1").at(gateway.http_address()).assert_error(195, "127.0.0.1");
}

#[test]
fn a_bearer_token_is_checked_at_each_request_and_goes_no_further() {
    let provider = OidcProvider::shared();
    let (gateway, relay) = behind_relay(json!({
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "auth": { "provider": "oidc", "oidc": provider.settings() },
    }));
    let who = Call::get("SELECT user, quota_key FROM system.processes WHERE query_id = queryID()");
    let bearing = |token: &str| who.clone().header("Authorization", &format!("Bearer {token}"));
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    for user in ["alice", "bob"] {
        let token = provider.token(user, json!({}));
        assert_eq!(client.ask(&bearing(&token)).unwrap().ok(), format!("svc\toidc:{user}"));
        assert!(relay.times_sent(&token) == 0 && !gateway.log().contains(&token));
    }
    client.ask(&who).unwrap().assert_error(516, "a token is required");
    let expired = provider.token("alice", json!({ "exp": 1 }));
    client.ask(&bearing(&expired)).unwrap().assert_error(516, "has expired");
}

#[test]
fn a_reload_spares_a_running_request_and_holds_for_the_next() {
    let gateway = door(with_users()).start();
    let insert = Call::post("")
        .param("query", "INSERT INTO FUNCTION null('n UInt8') FORMAT TSV")
        .header("Transfer-Encoding", "chunked");
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    client.send(&insert.login("alice", ALICES)).unwrap();
    client.send_raw(b"4\r\n1\n2\n\r\n").unwrap();
    eventually("it runs", || gateway.sessions().iter().any(|session| session["state"] == "running"));

    let other = ClickHouse::shared_b();
    gateway.rewrite_config(json!({
        "upstream": other.address(),
        "upstream_http": other.url(),
        "http": { "path_prefix": "/db" },
        "auth": { "static": { "users": { "alice": null } } },
    }));
    gateway.signal(Signal::HUP);
    gateway.wait_log("config reloaded");
    client.send_raw(b"0\r\n\r\n").unwrap();
    client.reply().unwrap().ok();
    let call = Call::to("GET", "/db").param("query", SERVER);
    client.ask(&call.clone().login("alice", ALICES)).unwrap().assert_error(516, "");
    assert_eq!(client.ask(&call.login("bob", BOBS)).unwrap().ok(), "b");
}

#[test]
fn a_sidecar_signs_for_no_foreign_page() {
    let server = ClickHouse::shared();
    let gateway = crate::site::guarded(server.address()).both_doors(server).start();
    let sidecar = |http: Value| {
        let doors = json!({ "http": { "listen": free_address() }, "upstream_http": format!("http://{}", gateway.http_address()) });
        crate::sidecar::pinned(crate::keys::ALICE, &gateway)
            .config(doors)
            .config(json!({ "http": http }))
            .start()
    };
    let ask = |sidecar: &Gateway, headers: &[(&str, &str)]| {
        let call = headers.iter().fold(Call::get("SELECT 1"), |call, (name, value)| call.header(name, value));
        call.at(sidecar.http_address())
    };
    let (page, image) = ([("Origin", "https://bi.example.com")], [("Sec-Fetch-Site", "cross-site")]);
    let rebound = [("Host", "ch.example.com:8124"), ("Origin", "http://ch.example.com:8124")];

    let plain = sidecar(json!({}));
    for headers in [page, image, [("Origin", "null")], [("Origin", "http://localhost:3000")]] {
        ask(&plain, &headers).assert_error(403, "http.allowed_origins");
    }
    for headers in
        [&rebound[..], &rebound[..1], &[("Host", "a.sticky.com")], &[("Host", "localhost.example.com.")]]
    {
        ask(&plain, headers).assert_error(403, "http.allowed_hosts");
    }
    for host in [
        "127.0.0.1:8124",
        "[::1]",
        "[::1]:8124",
        "sidecar:8124",
        "ch.ns.svc.cluster.local",
        "a.sticky.localhost",
    ] {
        assert_eq!(ask(&plain, &[("Host", host)]).ok(), "1");
    }
    assert_eq!(ask(&plain, &[("Origin", "http://localhost"), ("Sec-Fetch-Site", "same-origin")]).ok(), "1");

    let open = sidecar(json!({ "allowed_origins": [page[0].1], "allowed_hosts": ["ch.example.com"] }));
    for headers in [&[page[0], image[0]][..], &rebound, &[("Host", "a.sticky.ch.example.com")]] {
        assert_eq!(ask(&open, headers).ok(), "1");
    }
}

#[test]
fn a_gateway_checks_the_host_only_if_told_to() {
    let ask = |gateway: &Gateway, host| Call::get("SELECT 1").header("Host", host).at(gateway.http_address());
    assert_eq!(ask(Gateway::shared(), "other.example.com").ok(), "1");
    let gateway = door(json!({ "http": { "allowed_hosts": ["ch.example.com"] } })).start();
    assert_eq!(ask(&gateway, "CH.example.com:8124").ok(), "1");
    ask(&gateway, "other.example.com").assert_error(403, "http.allowed_hosts");
}
