//! What the `http` section says, and requests that are no HTTP.

use housegate_tests::{Authority, Haproxy};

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
