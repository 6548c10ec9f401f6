//! The same rules at the HTTP door.

use housegate_tests::{
    Call, ClickHouse, Cluster, Gateway, GatewayBuilder, HttpClient, Reply, eventually, free_address,
    unique_name,
};
use serde_json::{Value, json};

use super::{
    PASSWORD, SERVER, assert_fields, assert_stopped, log_in, record_of, records, two_groups, with_users,
};
use crate::site::database_with_table;
use crate::support::connect;

/// Runs until it is stopped, and sends nothing meanwhile.
const SILENT: &str = "SELECT sum(sleepEachRow(0.1)) FROM system.numbers SETTINGS max_block_size = 1";

fn start(gateway: GatewayBuilder, changes: Value) -> Gateway {
    gateway.config(json!({ "http": { "listen": free_address() } })).config(changes).start()
}

fn ask(gateway: &Gateway, user: &str, call: Call) -> Reply {
    call.login(user, PASSWORD).at(gateway.http_address())
}

#[track_caller]
fn assert_answer(reply: Reply, status: u16, code: i32, words: &str) {
    reply.assert_error(code, words);
    assert_eq!(reply.status, status, "{}", reply.text());
}

fn by_tag() -> Value {
    json!({ "type": "tags", "rules": [{ "tags": { "team": "etl" }, "targetGroup": "batch" }] })
}

#[test]
fn a_header_or_the_protocol_chooses_the_group() {
    let routers = json!([
        { "type": "header", "headerName": "X-Workload", "headerValueToGroup": { "light": "main" } },
        { "type": "protocolBased", "clickhouseHttp": "batch" },
    ]);
    let gateway = start(two_groups(), json!({ "routers": routers }));
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    for (value, server) in [("light", "a"), ("Light", "b"), ("light", "a")] {
        assert_eq!(client.ask(&Call::get(SERVER).header("x-WORKLOAD", value)).unwrap().ok(), server);
    }
    assert_eq!(client.ask(&Call::post(SERVER)).unwrap().ok(), "b");
    assert_eq!(connect(gateway.address()).value(SERVER).unwrap(), "a");
}

#[test]
fn tags_come_from_the_header_the_url_the_statement_or_the_session() {
    let gateway = start(two_groups(), json!({ "routers": [by_tag()] }));
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    let mut ask = |call: Call| client.ask(&call).unwrap();
    let in_statement = format!("{SERVER} SETTINGS query_tags = 'team:etl'");
    for (call, server) in [
        (Call::get(SERVER).header("X-QueryFlux-Tags", "team:etl"), "b"),
        (Call::get(SERVER).param("query_tags", r#"{"team": "etl"}"#), "b"),
        (Call::get(SERVER).param("query_tags", "team:etl").header("X-QueryFlux-Tags", "team:web"), "a"),
        (Call::get(&in_statement), "b"),
        (Call::post(&in_statement).header("X-QueryFlux-Tags", "team:web"), "b"),
    ] {
        assert_eq!(ask(call).ok(), server);
    }
    assert_answer(ask(Call::get(SERVER).header("X-QueryFlux-Tags", "a b")), 403, 403, "a key is made of");

    let (set, session) = ("SET query_tags = 'team:etl'", unique_name("session"));
    ask(Call::post(set)).assert_error(403, "SET needs a session");
    ask(Call::post(set).param("session_id", &session).login("svc", "wrong")).assert_error(516, "");
    ask(Call::post(set).param("session_id", &session)).ok();
    assert_eq!(ask(Call::get(SERVER).param("session_id", &session)).ok(), "b");
    assert_eq!(ask(Call::get(SERVER)).ok(), "a");
}

#[test]
fn a_session_with_state_cannot_leave_its_group() {
    let (gateway, session) = (start(two_groups(), json!({ "routers": [by_tag()] })), unique_name("session"));
    let ask = |call: Call| call.param("session_id", &session).at(gateway.http_address());
    ask(Call::post("CREATE TEMPORARY TABLE kept ENGINE = Memory AS SELECT 7 AS n")).ok();
    ask(Call::get(SERVER).param("query_tags", "team:etl"))
        .assert_error(48, r#"routed to cluster group "batch""#);
    assert_eq!(ask(Call::get("SELECT n FROM kept")).ok(), "7");
}

#[test]
fn deny_rules_and_lists_hold_wherever_the_sql_is() {
    let deny = json!({ "type": "queryRegex", "rules": [{ "regex": r"DROP\s+TABLE", "action": "deny" }] });
    let lists = json!({ "batch": { "authorization": { "allow_groups": ["analysts"] } } });
    let gateway = start(with_users(), json!({ "routers": [deny, by_tag()], "cluster_groups": lists }));
    let tagged = || Call::get(SERVER).param("query_tags", "team:etl");
    assert_eq!(ask(&gateway, "alice", tagged()).ok(), "b");
    assert_answer(
        ask(&gateway, "bob", tagged()),
        403,
        403,
        "user static:bob may not use cluster group batch",
    );

    let form = "--b\r\nContent-Disposition: form-data; name=\"query\"\r\n\r\nDROP TABLE t\r\n--b--\r\n";
    for call in [
        Call::post("DROP TABLE t"),
        Call::post("TABLE t").param("query", "DROP"),
        Call::post(form).header("Content-Type", "multipart/form-data; boundary=b"),
    ] {
        assert_answer(ask(&gateway, "alice", call), 403, 403, "(routers[0].rules[0])");
    }
}

#[test]
fn a_script_sees_headers_but_no_login() {
    let script = "def route(query, ctx):\n    \
        assert ctx['protocol'] == 'clickhouseHttp' and not {'cookie', 'authorization', 'x-clickhouse-key'} & set(ctx['extra'])\n    \
        return ctx['extra'].get('x-to')";
    let router = json!({ "type": "pythonScript", "script": script, "timeout": "50s", "on_error": "deny" });
    let gateway = start(with_users(), json!({ "routers": [router] }));
    assert_eq!(
        ask(&gateway, "bob", Call::get(SERVER).header("X-To", "batch").header("Cookie", "a=b")).ok(),
        "b"
    );
}

#[test]
fn both_doors_share_one_count_and_a_kill_passes_it() {
    let limits = json!({
        "users": { "alice": { "max_concurrent_queries": 1 }, "bob": { "requests_per_minute": 2 } },
    });
    let (gateway, id) = (start(with_users(), json!({ "limits": limits })), unique_name("silent"));
    let mut running = HttpClient::connect(gateway.http_address()).unwrap();
    running.send(&Call::get(SILENT).param("query_id", &id).login("alice", PASSWORD)).unwrap();
    eventually("the query runs", || ClickHouse::shared().is_running_query(&id));
    let key = "(limits.users.alice.max_concurrent_queries)";
    assert_answer(ask(&gateway, "alice", Call::get("SELECT 1")), 429, 202, key);
    assert_stopped(log_in(&gateway, "alice").value("SELECT 1"), 202, key);
    ask(&gateway, "alice", Call::post(format!("KILL QUERY WHERE query_id = '{id}'"))).ok();
    assert_eq!(running.reply().unwrap().code(), Some(394));
    assert_eq!(ask(&gateway, "alice", Call::get("SELECT 1")).ok(), "1");

    log_in(&gateway, "bob").execute("SELECT 1").unwrap();
    ask(&gateway, "bob", Call::get("SELECT 1")).ok();
    assert_answer(
        ask(&gateway, "bob", Call::get("SELECT 1")),
        429,
        201,
        "(limits.users.bob.requests_per_minute)",
    );
}

#[test]
fn a_wrong_password_uses_up_nothing_of_the_user_that_it_names() {
    let gateway =
        start(two_groups(), json!({ "limits": { "users": { "svc": { "requests_per_minute": 2 } } } }));
    let as_svc = |password| Call::get("SELECT 1").login("svc", password).at(gateway.http_address());
    for _ in 0..2 {
        assert_answer(as_svc("wrong"), 403, 516, "");
        assert_eq!(as_svc("s3cret").ok(), "1");
    }
    as_svc("s3cret").assert_error(201, "user clickhouse:svc is at the limit");
}

#[test]
fn a_request_is_limited_in_time_and_by_its_clients_network() {
    let users =
        json!({ "alice": { "max_execution_time": "1s" }, "bob": { "allowed_networks": ["192.0.2.0/24"] } });
    let changes = json!({ "limits": { "users": users }, "http": { "trusted_networks": ["127.0.0.1"] } });
    let (gateway, id) = (start(with_users(), changes), unique_name("slow"));
    let key = "(limits.users.alice.max_execution_time)";
    assert_answer(ask(&gateway, "alice", Call::get(SILENT).param("query_id", &id)), 408, 159, key);
    eventually("ClickHouse has stopped it", || !ClickHouse::shared().is_running_query(&id));
    assert_fields(&record_of(&gateway, "sleepEachRow"), json!({ "outcome": "timed_out", "code": 159 }));

    assert_answer(
        ask(&gateway, "bob", Call::get("SELECT 1")),
        403,
        195,
        "(limits.users.bob.allowed_networks)",
    );
    ask(&gateway, "bob", Call::get("SELECT 1").header("X-Forwarded-For", "192.0.2.7")).ok();
}

#[test]
fn parameters_of_the_url_are_held_to_the_lists_of_settings() {
    const BOTH: &str = "SELECT format('{} {}', getSetting('max_block_size'), getSetting('max_result_rows'))";
    let alice = json!({
        "default_settings": { "max_block_size": 111 },
        "forced_settings": { "max_result_rows": 5 },
        "forbidden_settings": ["max_threads"],
    });
    let users = json!({ "alice": alice, "bob": { "forbidden_settings": ["*"] } });
    let gateway = start(with_users(), json!({ "limits": { "users": users } }));
    let alices = |call| ask(&gateway, "alice", call);
    assert_eq!(alices(Call::get(BOTH)).ok(), "111 5");
    let own = Call::get(BOTH)
        .param("max_result_rows", "0")
        .param("max_block_size", "2")
        .param("max_result_rows", "0");
    assert_eq!(alices(own).ok(), "2 5");
    assert_answer(
        alices(Call::to("GET", "/?query=SELECT+1&max_%74hreads=9")),
        403,
        452,
        "max_threads is forbidden",
    );
    alices(Call::post("SELECT 1 SETTINGS max_result_rows = 0")).assert_error(452, "cannot be changed");
    let session = unique_name("session");
    alices(Call::post("SET max_block_size = 4").param("session_id", &session)).ok();
    assert_eq!(alices(Call::get(BOTH).param("session_id", &session)).ok(), "4 5");

    let plain = Call::get("SELECT {n:UInt8}").param("param_n", "7").param("default_format", "CSV");
    assert_eq!(ask(&gateway, "bob", plain.param("wait_end_of_query", "1")).ok(), "7");
    ask(&gateway, "bob", Call::get("SELECT 1").param("max_threads", "1")).assert_error(452, "is forbidden");
}

#[test]
fn rows_that_the_gateway_does_not_read_cannot_hold_a_setting() {
    let gateway =
        start(with_users(), json!({ "limits": { "default": { "forbidden_settings": ["max_threads"] } } }));
    let table = format!("{}.t", database_with_table(ClickHouse::shared()));
    let insert = |settings: &str, rows: usize, last: &str| {
        let sql = format!("INSERT INTO {table} {settings} VALUES {}({last})", "(1000000),".repeat(rows));
        ask(&gateway, "alice", Call::post(sql))
    };
    let hidden = "(SELECT 7 SETTINGS max_threads = 9)";
    insert("", 1, "3 + 4").ok();
    insert("", 300_000, "7").ok();
    insert("", 1, hidden).assert_error(452, "max_threads is forbidden");
    assert_ne!(insert("", 300_000, hidden).status, 200);
    insert("SETTINGS input_format_values_interpret_expressions = 1", 300_000, hidden)
        .assert_error(452, "could get around");
    assert_eq!(ClickHouse::shared().sql(&format!("SELECT countIf(n = 7) FROM {table}")), "2");
}

#[test]
fn each_request_of_a_connection_has_its_own_record() {
    let gateway = start(with_users(), json!({ "routers": [by_tag()] }));
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    let large = Call::post("SELECT repeat('x', 100000) AS large").header("X-QueryFlux-Tags", "team:etl");
    client.ask(&large.login("alice", PASSWORD)).unwrap().ok();
    client.ask(&Call::to("GET", "/ping")).unwrap().ok();
    client.ask(&Call::get("SELECT no_such_column").login("bob", PASSWORD)).unwrap().assert_error(47, "");
    client.ask(&Call::get("SELECT 'guessing'").login("bob", "wrong")).unwrap().assert_error(516, "");

    let large = record_of(&gateway, "large");
    assert_fields(
        &large,
        json!({
            "user": "alice", "protocol": "http", "client": client.socket().local_addr().unwrap(),
            "tags": "team:etl", "group": "batch", "cluster": "b", "outcome": "ok",
        }),
    );
    let failed = record_of(&gateway, "no_such_column");
    assert_fields(
        &failed,
        json!({ "user": "bob", "tags": null, "cluster": "a", "outcome": "error", "code": 47 }),
    );
    let bytes_out = [&large, &failed].map(|record| record["bytes_out"].as_u64().unwrap());
    assert!(bytes_out[0] > 100_000 && (1..10_000).contains(&bytes_out[1]), "{bytes_out:?}");
    assert_fields(
        &record_of(&gateway, "guessing"),
        json!({ "provider": null, "outcome": "refused", "code": 516 }),
    );
    assert_eq!(records(&gateway).len(), 3);
}

#[test]
fn a_forwarded_request_keeps_its_headers_and_tags() {
    let cluster = Cluster::start_with(|name| match name {
        "b" => json!({
            "logging": { "format": "json" },
            "routers": [{ "type": "header", "header_name": "X-To", "header_value_to_group": { "it": "default" } }],
            "limits": { "default": { "forced_settings": { "max_result_rows": 5 } } },
        }),
        _ => json!({}),
    });
    let database = cluster.create_database(&cluster.clickhouse_b, "far");
    let call = Call::get("SELECT getSetting('max_result_rows') AS crossing").param("database", database);
    let call = call.header("X-To", "it").header("X-QueryFlux-Tags", "one").param("query_tags", "two");
    assert_eq!(call.at(cluster.a.http_address()).ok(), "5");
    let expected =
        json!({ "via": "forwarded", "protocol": "http", "routed_by": "router", "tags": "one,two" });
    assert_fields(&record_of(&cluster.b, "crossing"), expected);
}
