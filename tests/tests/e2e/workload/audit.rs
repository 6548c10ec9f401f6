//! The one record of each query.

use housegate_proto::Query;
use housegate_tests::{ClickHouse, eventually_some};
use serde_json::json;

use super::{ENDLESS, PASSWORD, assert_fields, log_in, post, record_of, records, value_with, with_users};

#[test]
fn a_record_says_who_asked_where_it_ran_and_how_it_ended() {
    let profiles = json!({ "reader": { "username": "svc", "password": "s3cret" } });
    let gateway = with_users()
        .config(json!({
            "clusters": { "a": { "auth_profiles": profiles, "default_auth_profile": "reader" } },
            "cluster_groups": {
                "main": { "defaultTags": { "tier": "gold", "team": "none" } },
                "batch": { "authorization": { "allow_users": [] } },
            },
            "routers": [{ "type": "queryRegex", "rules": [{ "regex": "elsewhere", "target_group": "batch" }] }],
            "limits": { "default": { "forbidden_settings": ["max_threads"] } },
        }))
        .start();
    let mut alice = log_in(&gateway, "alice");
    value_with(&mut alice, "SELECT repeat('x', 100000) AS large", &[("query_tags", "team:web")]).unwrap();
    for sql in ["SELECT no_such_column", "SELECT 'elsewhere'", "SET max_threads = 1"] {
        alice.execute(sql).unwrap_err();
    }

    let large = record_of(&gateway, "large");
    assert_fields(
        &large,
        json!({
            "user": "alice", "provider": "static", "groups": "analysts", "protocol": "native",
            "client": alice.socket().local_addr().unwrap(), "tags": "team:web,tier:gold",
            "group": "main", "routed_by": "fallback", "cluster": "a", "profile": "reader",
            "upstream": ClickHouse::shared().address(), "outcome": "ok", "code": null,
        }),
    );
    let number = |record: &serde_json::Value, key: &str| record[key].as_u64().unwrap();
    assert!(number(&large, "micros") > 0 && number(&large, "bytes_out") > 100_000, "{large}");
    assert!((50..1000).contains(&number(&large, "bytes_in")), "{large}");

    let failed = record_of(&gateway, "no_such_column");
    assert_fields(&failed, json!({ "outcome": "error", "code": 47, "cluster": "a" }));
    assert!(number(&failed, "bytes_out") < 100_000, "{failed}");
    let unauthorized =
        json!({ "outcome": "refused", "code": 403, "user": "alice", "group": "batch", "cluster": null });
    assert_fields(&record_of(&gateway, "elsewhere"), unauthorized);
    assert_fields(
        &record_of(&gateway, "max_threads"),
        json!({ "outcome": "refused", "code": 452, "group": "main" }),
    );
    assert_eq!(records(&gateway).len(), 4);
    assert!(!gateway.log().contains(PASSWORD) && !gateway.log().contains("s3cret"));
}

#[test]
fn a_query_has_its_record_however_it_is_cut_short() {
    let gateway = with_users().start();
    for (ending, outcome) in [("cancel", "cancelled"), ("close", "aborted"), ("leave", "cancelled")] {
        let mut client = log_in(&gateway, "bob");
        client
            .send_query(&Query { id: ending.into(), ..Query::new(format!("{ENDLESS} -- {ending}")) })
            .unwrap();
        let path = format!("/admin/sessions?query_id={ending}&state=running");
        let session = eventually_some("it runs", || {
            Some(gateway.admin(&path)["sessions"][0]["id"].as_str()?.to_owned())
        });
        match ending {
            "leave" => drop(client),
            _ => assert_eq!(
                post(&gateway, &format!("/admin/sessions/{session}/{ending}"), &json!(null)).status,
                200
            ),
        }
        assert_fields(
            &record_of(&gateway, ending),
            json!({ "outcome": outcome, "group": "main", "cluster": "a" }),
        );
    }
    assert_eq!(records(&gateway).len(), 3);
}
