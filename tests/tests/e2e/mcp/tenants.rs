//! Agents as tenants.

use housegate_tests::ClickHouse;
use serde_json::json;

use super::support::{assert_fails, before, client, fixture, token, tools_for, verifying};

#[test]
fn a_tenants_tools_and_results_have_its_own_names_and_nobody_elses() {
    let server = ClickHouse::shared();
    let physical = server.create_database("phys");
    let config =
        json!({ "rewriter": { "physical_database": physical }, "mcp": { "tools": tools_for("shop") } });
    let gateway = verifying().config(before(server)).config(config).start();
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| client(&gateway).bearer(&token(user, &[])));
    for sql in ["CREATE DATABASE shop".to_owned()].into_iter().chain(fixture("shop")) {
        ann.call("write_query", json!({ "query": sql })).unwrap();
    }

    let row = json!({ "id": 7, "note": "it's", "tags": [], "kind": "view", "at": "2026-01-31T12:00:00Z", "price": 1.5 });
    ann.call("add_shop_events", row).unwrap();
    assert_eq!(server.sql(&format!("SELECT id FROM {physical}.`shop.events`")), "7");
    let found = ann.call("shop_v_by_note", json!({ "note": "it's", "kinds": ["view"] }));
    assert_eq!(found.unwrap()["rows"], json!([[7]]));
    assert_eq!(ann.rows("SELECT price FROM shop.events"), Ok(json!([["1.5"]])));
    assert_eq!(ann.call("list_databases", json!({})).unwrap()["databases"], json!(["shop"]));
    assert_eq!(
        ann.call("list_tables", json!({ "database": "shop" })).unwrap()["tables"][0]["name"],
        "events"
    );
    let table = json!({ "database": "shop", "table": "events" });
    assert_eq!(ann.call("describe_table", table.clone()).unwrap()["columns"][0]["name"], "id");
    let schema = json!({ "uri": "clickhouse://schema" });
    let hers = ann.request("resources/read", schema.clone()).body.to_string();
    assert!(hers.contains("v_by_note") && !hers.contains(&physical), "{hers}");

    assert!(bob.tool_names().iter().all(|name| !name.contains("shop")));
    assert_eq!(bob.call("list_databases", json!({})).unwrap()["databases"], json!([]));
    assert!(bob.call("describe_table", table).is_err());
    let his = bob.request("resources/read", schema).body.to_string();
    assert!(his.contains("tables") && !his.contains("shop"), "{his}");
    assert_fails(bob.rows("SELECT * FROM shop.events"), "Code: 81");
    assert_fails(bob.rows(&format!("SELECT * FROM {physical}.`shop.events`")), "House Gate");
}
