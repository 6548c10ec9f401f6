//! Each kind of router on the native protocol, and what holds when none matches.

use housegate_proto::{Query, Setting};
use housegate_tests::{ClickHouse, Client, Login, python};
use serde_json::json;

use super::{SERVER, assert_stopped, log_in, post, reload, two_groups, value_with, with_users};
use crate::keys::assert_refused;
use crate::support::connect;

fn by_tags() -> serde_json::Value {
    json!({ "routers": [{ "type": "tags", "rules": [
        { "tags": { "team": "etl", "env": "prod" }, "targetGroup": "batch" },
    ] }] })
}

#[test]
fn each_query_of_a_session_is_routed_or_denied_by_itself() {
    let rules = json!([
        { "regex": r"(?i)\bdrop\s+table\b", "action": "deny", "error": "tables stay" },
        { "regex": "-- heavy", "targetGroup": "batch" },
    ]);
    let gateway =
        two_groups().config(json!({ "routers": [{ "type": "queryRegex", "rules": rules }] })).start();
    let mut client = connect(gateway.address());
    client.execute("SET max_block_size = 123").unwrap();
    for _ in 0..2 {
        assert_eq!(client.value(SERVER).unwrap(), "a");
        let heavy = format!("{SERVER} || toString(getSetting('max_block_size')) -- heavy");
        assert_eq!(client.value(&heavy).unwrap(), "b123");
        assert_refused(client.execute("Drop Table t -- heavy"), "tables stay (routers[0].rules[0])");
    }
    // What is left once the tags are taken out is what the rules see.
    assert_refused(client.execute("DROP SETTINGS query_tags = 'x' TABLE t"), "tables stay");
    assert_eq!(gateway.metric(r#"housegate_routed_queries_total{group="batch",by="router"}"#), 2.0);
    assert_eq!(gateway.metric(r#"housegate_route_refusals_total{cause="denied"}"#), 3.0);
}

#[test]
fn the_first_router_that_matches_wins() {
    let analysts_reports =
        json!([{ "type": "group", "group": "analysts" }, { "type": "queryRegex", "regex": "report" }]);
    let routers = json!([
        { "type": "userGroup", "userToGroup": { "ann": "main" } },
        { "type": "compound", "combine": "all", "conditions": analysts_reports, "targetGroup": "main" },
        { "type": "protocolBased", "native": "batch" },
    ]);
    let gateway = with_users().config(json!({ "routers": routers })).start();
    let report = format!("{SERVER} AS report");
    for (user, plain, reporting) in [("ann", "a", "a"), ("alice", "b", "a"), ("bob", "b", "b")] {
        let mut client = log_in(&gateway, user);
        assert_eq!([SERVER, &report].map(|sql| client.value(sql).unwrap()), [plain, reporting], "{user}");
    }
}

#[test]
fn tags_come_from_the_setting_the_statement_or_the_session_and_never_reach_clickhouse() {
    let gateway = two_groups().config(by_tags()).start();
    let mut client = connect(gateway.address());
    for (tags, server) in
        [("team:etl,env:prod,x", "b"), (r#"{"team": "etl", "env": "prod"}"#, "b"), ("team:etl", "a")]
    {
        assert_eq!(value_with(&mut client, SERVER, &[("query_tags", tags)]).unwrap(), server);
        assert_eq!(client.value(&format!("{SERVER} SETTINGS query_tags = '{tags}'")).unwrap(), server);
        let custom = Query { settings: vec![Setting::custom("query_tags", tags)], ..Query::new(SERVER) };
        assert_eq!(client.run(&custom).unwrap().value().unwrap(), server);
    }
    assert_refused(value_with(&mut client, SERVER, &[("query_tags", "a b")]), "query_tags: a key is made of");

    // This SET is replayed on the other group's connection, without its tags.
    let tagged = vec![Setting::custom("query_tags", "x")];
    client.run(&Query { settings: tagged, ..Query::new("SET max_threads = 3") }).unwrap();
    client.execute("SET query_tags = 'team:etl,env:prod'").unwrap();
    assert_eq!(client.value(SERVER).unwrap(), "b");
    assert_eq!(value_with(&mut client, SERVER, &[("query_tags", "env:test")]).unwrap(), "a");
    assert_refused(client.execute("SET query_tags = 'x', max_threads = 1"), "a SET of their own");
    client.execute("SET query_tags = ''").unwrap();
    assert_eq!(client.value(SERVER).unwrap(), "a");
}

#[test]
fn a_column_may_be_called_query_tags() {
    let (gateway, database) = (two_groups().start(), ClickHouse::shared().create_database("tags"));
    let mut client = Client::connect(gateway.address(), &Login::default().database(&database)).unwrap();
    client.execute("CREATE TABLE t (query_tags String) ENGINE = Memory").unwrap();
    client.execute("INSERT INTO t SELECT 'a b'").unwrap();
    client.execute("ALTER TABLE t UPDATE query_tags = 'c d' WHERE 1 SETTINGS mutations_sync = 1").unwrap();
    assert_eq!(client.value("SELECT query_tags FROM t").unwrap(), "c d");
}

#[test]
fn clickhouse_driver_sends_tags() {
    let gateway = two_groups().config(by_tags()).start();
    assert_eq!(python("tags.py", [gateway.address().to_string()]).trim(), "a b a b");
}

#[test]
fn a_pinned_session_cannot_leave_its_group() {
    let gateway = two_groups().config(by_tags()).start();
    let mut client = connect(gateway.address());
    client.execute("CREATE TEMPORARY TABLE kept ENGINE = Memory AS SELECT 7 AS n").unwrap();
    let elsewhere = value_with(&mut client, SERVER, &[("query_tags", "team:etl,env:prod")]);
    assert_stopped(
        elsewhere,
        48,
        r#"routed to cluster group "batch", but this session keeps a temporary table"#,
    );
    assert_eq!(client.value("SELECT n FROM kept").unwrap(), "7");
}

#[test]
fn a_reload_changes_the_rules_of_open_sessions_and_a_bad_one_changes_nothing() {
    let gateway = two_groups().start();
    let mut client = connect(gateway.address());
    assert_eq!(client.value(SERVER).unwrap(), "a");
    reload(&gateway, json!({ "routing_fallback": "batch" }));
    assert_eq!(client.value(SERVER).unwrap(), "b");
    reload(&gateway, json!({ "routers": [{ "type": "protocolBased", "native": "main" }] }));
    assert_eq!(client.value(SERVER).unwrap(), "a");

    gateway.rewrite_config(
        json!({ "routers": [{ "type": "protocolBased", "native": "batch", "trinoHttp": "main" }] }),
    );
    let refused = post(&gateway, "/admin/reload", &json!(null));
    assert!(
        refused.status == 422 && refused.body.contains("other engines and their protocols"),
        "{refused:?}"
    );
    assert_eq!(client.value(SERVER).unwrap(), "a");
}
