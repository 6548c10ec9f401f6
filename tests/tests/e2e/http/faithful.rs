//! The same requests go to ClickHouse and to a gateway, and must get the same responses.

use std::fs;

use housegate_tests::{python, scratch_dir};

use super::*;

/// Headers whose values differ from one response to the next.
const VARYING: &[&str] =
    &["Date", "X-ClickHouse-Summary", "X-ClickHouse-Exception-Tag", "X-ClickHouse-Query-Id"];

/// curl's output with the headers sorted, and without what no two responses share.
fn comparable(output: &[u8]) -> String {
    let text = output.escape_ascii().to_string();
    let (head, body) = text
        .trim_start_matches(r"HTTP/1.1 100 Continue\r\n\r\n")
        .split_once(r"\r\n\r\n")
        .expect("a response");
    let mut lines: Vec<_> = head
        .split(r"\r\n")
        .filter(|line| {
            !["X-House-Gate-Replica", "Connection", "Keep-Alive"].iter().any(|name| line.starts_with(name))
        })
        .map(|line| {
            VARYING
                .iter()
                .copied()
                .find(|name| line.starts_with(name) && !line.ends_with("mine"))
                .unwrap_or(line)
        })
        .collect();
    lines[1..].sort_unstable();
    format!("{}\n\n{body}", lines.join("\n"))
}

#[track_caller]
fn assert_same(server: &ClickHouse, gateway: &Gateway, status: u16, path: &str, arguments: &[&str]) {
    let [direct, relayed] = [server.http_address(), gateway.http_address()]
        .map(|address| comparable(&curl(&[arguments, &[&format!("http://{address}{path}")]].concat())));
    assert!(
        direct == relayed,
        "{path:.200} {arguments:?}\ndirectly: {direct:.1500}\nrelayed: {relayed:.1500}"
    );
    assert_eq!(direct[9..12], status.to_string(), "{path:.200} {arguments:?}: {direct:.500}");
}

#[test]
fn curl_cannot_tell_the_gateway_from_the_server() {
    let (server, gateway, dir) = (ClickHouse::shared(), Gateway::shared(), scratch_dir());
    let database = server.create_database("curl");
    fs::write(dir.path().join("rows"), "1\n2\n3\n").unwrap();
    let rows = format!("ext=@{}", dir.path().join("rows").display());
    let (in_url, in_header) =
        (format!("/?database={database}"), format!("X-ClickHouse-Database: {database}"));
    let who = "/?query=SELECT+currentUser()";
    let cases: &[(u16, &str, &[&str])] = &[
        (200, "/?query=SELECT+1", &[]),
        (200, "/", &["-d", "SELECT 1"]),
        (200, "/query", &["-d", "SELECT 1"]),
        (200, "/?query=SELECT", &["-d", "'split'"]),
        (200, "/", &["-F", "query=SELECT {a:UInt8} + 1", "-F", "param_a=2"]),
        (200, "/?query=SELECT+sum(n)+FROM+ext&ext_structure=n+UInt8", &["-F", &rows]),
        (200, "/?param_s=a%26b%2B%25+%C3%A9&query=SELECT+{s:String}", &[]),
        (200, "/?query=SELECT+getSetting('max_threads')&max_threads=3&default_format=CSVWithNames", &[]),
        (404, "/?query=SELECT+1&no_such_setting=1", &[]),
        (200, "/?query=SELECT+queryID()&query_id=mine", &[]),
        (200, "/?query=SELECT+queryID()", &["-H", "X-ClickHouse-Query-Id: also mine"]),
        (200, who, &["-u", "svc:s3cret"]),
        (200, who, &["-H", "X-ClickHouse-User: svc", "-H", "X-ClickHouse-Key: s3cret"]),
        (200, "/?query=SELECT+currentUser()&user=svc&password=s3cret", &[]),
        (403, who, &["-u", "svc:wrong"]),
        (200, &in_url, &["-d", "SELECT currentDatabase()"]),
        (200, "/?database=system", &["-H", &in_header, "-d", "SELECT currentDatabase()"]),
        (404, "/?database=no_such_database", &["-d", "SELECT 1"]),
        (200, "/", &[]),
        (200, "/ping", &[]),
        (200, "/play", &[]),
        (200, "/replicas_status", &[]),
        (200, "/ping", &["--head"]),
        (200, "/?query=SELECT+1", &["--head"]),
        (204, "/", &["-X", "OPTIONS", "-H", "Origin: https://bi.example.com"]),
        (200, "/?query=SELECT+1", &["-H", "Origin: https://bi.example.com"]),
        (200, "/", &["-H", "Expect: 100-continue", "-d", "SELECT 1"]),
        (200, "/", &["-H", "Transfer-Encoding: chunked", "-d", "SELECT 1"]),
        (200, "/", &["--http1.0", "-d", "SELECT * FROM numbers(300000)"]),
        (200, "/?query=SELECT+1", &["-H", "X-ClickHouse-Format: Vertical"]),
        (200, "/?query=SELECT+1&compress=1", &[]),
        (200, "/?query=SELECT+1&enable_http_compression=1", &["--compressed"]),
        (400, "/", &["-d", "SELEC 1"]),
        (500, "/?query=CREATE+DATABASE+never", &[]),
        (404, "/no/such/page/here", &[]),
    ];
    for (status, path, arguments) in cases {
        assert_same(server, gateway, *status, path, arguments);
    }
}

#[test]
fn a_password_may_hold_any_bytes() {
    const PASSWORD: &[u8] = b"p:a s+%&\xff\n\xc3\xa9";
    let digest = ClickHouse::shared().sql(r"SELECT lower(hex(SHA256('p:a s+%&\xff\n\xc3\xa9')))");
    let user =
        format!("<password_sha256_hex>{digest}</password_sha256_hex><networks><ip>::/0</ip></networks>");
    let server = ClickHouse::builder("a")
        .users(&format!("<clickhouse><users><odd>{user}</odd></users></clickhouse>"))
        .start();
    let gateway = patient().both_doors(&server).start();
    let basic = server.sql(r"SELECT base64Encode('odd:p:a s+%&\xff\n\xc3\xa9')");
    let who = Call::get("SELECT currentUser()");
    for call in [
        who.clone().param("user", "odd").param("password", PASSWORD),
        who.header("Authorization", &format!("Basic {basic}")),
    ] {
        assert_eq!(call.at(gateway.http_address()).ok(), "odd");
    }
}

#[test]
fn a_url_may_be_as_long_as_the_server_allows() {
    let with_length = |length: usize| {
        let mut call = Call::get("SELECT 1");
        while call.url.len() < length {
            let start = format!("&param_{}=", call.url.len());
            let room = (length - call.url.len() - start.len()).min(100_000);
            call.url += &(start + &"x".repeat(room));
        }
        call
    };
    on_each_route(|address, _, database| {
        assert_eq!(with_length(1 << 20).header("X-ClickHouse-Database", database).at(address).ok(), "1");
    });
    let refusal = with_length((1 << 20) + 1).at(Gateway::shared().http_address());
    refusal.assert_error(36, "the URL has more than 1048576 bytes");
}

#[test]
fn bodies_may_be_packed_in_any_way() {
    on_each_route(|address, server, database| {
        server.sql(&format!("CREATE TABLE {database}.t (n UInt64) ENGINE = Memory"));
        for coding in CODINGS.into_iter().chain(["frames"]) {
            let ask = |call: Call| call.param("database", database).at(address).ok();
            assert_eq!(ask(post_packed("'SELECT 6 * 7'", coding)), "42", "{coding}");
            ask(post_packed("toString(number) || '\n' FROM numbers(50000)", coding)
                .param("query", "INSERT INTO t FORMAT TSV"));
        }
        assert_eq!(server.sql(&format!("SELECT count() FROM {database}.t")), "350000");
    });
}

#[test]
fn clickhouse_connect_works_unchanged() {
    on_each_route(|address, _, database| {
        assert_eq!(python("connect.py", [&address.to_string(), database]), "ok\n");
    });
}

#[test]
fn clickhouse_connect_decodes_the_gateways_own_errors() {
    let gateway = door(with_users()).start();
    let printed = python("connect.py", [&gateway.http_address().to_string(), "default", "--refused"]);
    assert!(printed.contains("516") && printed.contains("House Gate: authentication failed"), "{printed}");
}
