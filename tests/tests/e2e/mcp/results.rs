//! Results are exact, capped, and never silently short. Reads cannot write.

use housegate_tests::{ClickHouse, Direction, Ending, FaultRelay};
use serde_json::json;

use super::support::{Endless, assert_fails, client, shared, start, tools_for};
use crate::support::wait_at_rest;

#[test]
fn values_lose_no_digit() {
    let rows = client(shared()).rows(
        "SELECT toUInt64(9007199254740991), toInt64(-9007199254740993), [toUInt256(-1), 1], \
         map('k', [toDecimal128('0.1234567890123456789012345', 25)]), (1e20, nan, NULL), unhex('41ff'), \
         toDateTime64('2026-01-31 13:00:00.5', 3, 'Europe/Berlin')",
    );
    let largest = "115792089237316195423570985008687907853269984665640564039457584007913129639935";
    let expected = json!([[
        9007199254740991_u64, "-9007199254740993", [largest, 1], { "k": ["0.1234567890123456789012345"] },
        [1e20, "nan", null], "A\u{fffd}", "2026-01-31T12:00:00.500Z",
    ]]);
    assert_eq!(rows, Ok(expected));
}

#[test]
fn totals_are_not_dropped_in_silence() {
    let mut agent = client(shared());
    for (sql, blocks) in
        [("SELECT 1 GROUP BY 1 with totals", 2), ("WITH totals AS (SELECT 1) FROM totals SELECT *", 1)]
    {
        agent.send_query(sql);
        let answer = agent.answer();
        assert_eq!(answer.outcome().unwrap()["rows"], json!([[1]]));
        assert_eq!(answer.body["result"]["content"].as_array().unwrap().len(), blocks, "{sql}");
    }
}

#[test]
fn large_results_come_back_small_and_their_queries_stop() {
    let gateway = start(json!({}));
    let mut agent = client(&gateway);
    let mut query = |sql: &str| agent.call("execute_query", json!({ "query": sql })).unwrap();
    assert_eq!(query("SELECT number FROM numbers(500)").get("truncated"), None);
    let before = gateway.peak_resident_bytes();

    let many = query("SELECT number FROM numbers(3000000)");
    assert_eq!((&many["count"], &many["truncated"]["reason"]), (&json!(500), &json!("max_result_rows")));
    let wide = query("SELECT repeat(repeat('x', 1000), 50000 * number) FROM numbers(2)");
    assert_eq!((&wide["rows"], &wide["truncated"]["reason"]), (&json!([[""]]), &json!("max_result_bytes")));
    assert!(gateway.peak_resident_bytes() - before < 20 << 20);

    let endless = Endless::on(ClickHouse::shared());
    let cut = query(&endless.select("sleepEachRow(0.05), repeat(repeat('x', 1000), 2000)"));
    assert_eq!((&cut["rows"], &cut["truncated"]["limit"]), (&json!([]), &json!(50_000)));
    endless.wait_running(false);
    wait_at_rest(&gateway);
    assert_eq!(gateway.metric("housegate_mcp_truncated_results_total"), 3.0);
}

#[test]
fn a_dropped_request_and_a_deadline_stop_the_query() {
    let (gateway, endless) = (start(json!({})), Endless::on(ClickHouse::shared()));
    let mut agent = client(&gateway);
    agent.send_query(&endless.sql());
    endless.wait_running(true);
    let sessions = gateway.sessions();
    assert!(sessions.len() == 1 && sessions[0]["protocol"] == "mcp", "{sessions:?}");
    drop(agent);
    endless.wait_running(false);
    wait_at_rest(&gateway);
    assert_eq!(gateway.metric(r#"housegate_mcp_tool_calls_total{outcome="cancelled"}"#), 1.0);

    let hasty = start(json!({ "mcp": { "clickhouse": { "max_execution_time": "1s" } } }));
    assert_fails(client(&hasty).rows(&endless.sql()), "mcp.clickhouse.max_execution_time");
    endless.wait_running(false);
    assert!(!gateway.log().contains("ERROR"), "a client may leave");
}

#[test]
fn a_failure_after_the_first_rows_is_an_error() {
    let relay = FaultRelay::start(ClickHouse::shared().http_address());
    let gateway = start(json!({
        "upstream_http": format!("http://{}", relay.address()),
        "mcp": { "clickhouse": { "max_result_rows": -1, "max_result_bytes": -1 } },
    }));
    let mut agent = client(&gateway);
    let late =
        "SELECT repeat('x', 1000 + throwIf(number = 3000)) FROM numbers(4000) SETTINGS max_block_size = 100";
    assert_fails(agent.rows(late), "FUNCTION_THROW_IF_VALUE_IS_NON_ZERO");
    let as_a_row = format!("{late}, http_write_exception_in_output_format = 1");
    assert_fails(agent.rows(&as_a_row), "FUNCTION_THROW_IF_VALUE_IS_NON_ZERO");
    assert_fails(agent.rows("SELECT 1 SETTINGS output_format = 'CSV'"), "always JSON");

    relay.cut_after_bytes(Direction::ToClient, 2_000_000, Ending::Fin);
    assert!(agent.rows("SELECT repeat('x', 1000) FROM numbers(4000)").is_err());
    assert_eq!(relay.cuts(), 1);
}

#[test]
fn a_read_is_held_to_reading_by_both_sides() {
    let server = ClickHouse::shared();
    let database = server.create_database("guarded");
    server.sql(&format!("CREATE TABLE {database}.events (n UInt8) ENGINE = Memory"));
    let gateway = start(json!({ "mcp": {
        "clickhouse": { "read_only": true }, "tools": tools_for(&database), "tool_input_settings": ["max_threads"],
    }}));
    let mut agent = client(&gateway);
    assert!(agent.tool_names().iter().all(|name| name != "write_query" && !name.starts_with("add_")));
    let insert = format!("INSERT INTO {database}.events SELECT 1");
    let refused =
        agent.request("tools/call", json!({ "name": "write_query", "arguments": { "query": insert } }));
    assert_eq!(refused.body["error"]["code"], -32602);
    for sql in [insert.clone(), format!("WITH 1 AS x {insert}"), format!("SELECT 1 PARALLEL WITH {insert}")] {
        assert_fails(agent.rows(&sql), "execute_query is read-only");
    }

    // The second is too long for a URL.
    for padding in [String::new(), format!("/* {} */", "x".repeat(100_000))] {
        assert_eq!(agent.rows(&format!("SELECT getSetting('readonly') > 0 {padding}")), Ok(json!([[1]])));
        assert_fails(agent.rows(&format!("SELECT 1 {padding} SETTINGS readonly = 0")), "READONLY");
    }
    let mut with = |settings| {
        agent.call(
            "execute_query",
            json!({ "query": "SELECT getSetting('max_threads')", "settings": settings }),
        )
    };
    assert_eq!(with(json!({ "max_threads": "3" })).unwrap()["rows"], json!([[3]]));
    assert_fails(with(json!({ "readonly": "0" })), "is not offered");
    assert_eq!(server.sql(&format!("SELECT count() FROM {database}.events")), "0");
}
