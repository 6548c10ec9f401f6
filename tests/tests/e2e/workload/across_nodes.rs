//! The rules of both nodes, when a query crosses from one to the other.

use housegate_tests::Redis;
use serde_json::json;

use super::{assert_fields, assert_stopped, post, record_of};
use crate::keys::{ALICE, BOB, assert_refused};
use crate::site::{Site, Way};
use crate::support::connect_to;

#[test]
fn the_node_that_runs_a_query_routes_authorizes_and_counts_it() {
    let redis = Redis::start();
    let server = housegate_tests::ClickHouse::shared_b().address();
    let site = Site::start(Way::Gossip, |name| {
        let limits = json!({ "redis_addr": redis.address(), "default": { "requests_per_minute": 4 } });
        let mut config = json!({ "limits": limits, "logging": { "format": "json" } });
        if name == "a" {
            config["routers"] =
                json!([{ "type": "queryRegex", "rules": [{ "regex": "secret", "action": "deny" }] }]);
            return config;
        }
        let only_alice = json!({ "members": ["b"], "authorization": { "allow_users": [ALICE.address()] } });
        config["upstream"] = json!(null);
        config["clusters"] = json!({ "b": { "native_endpoint": server } });
        config["cluster_groups"] = json!({ "fast": only_alice, "slow": only_alice });
        config["routers"] =
            json!([{ "type": "tags", "rules": [{ "tags": { "pace": "slow" }, "target_group": "slow" }] }]);
        config
    });
    let mut client = connect_to(site.a.address(), &site.on_b);
    client.run(&ALICE.sign("SET query_tags = 'pace:slow'")).unwrap();
    assert_eq!(ALICE.value(&mut client, "SELECT 'crossing' SETTINGS query_tags = 'x'").unwrap(), "crossing");
    let there =
        json!({ "via": "forwarded", "group": "slow", "tags": "pace:slow,x", "signer": ALICE.address() });
    assert_fields(&record_of(&site.b, "crossing"), there);
    assert_fields(
        &record_of(&site.a, "crossing"),
        json!({ "via": null, "group": null, "upstream": "node b" }),
    );
    assert_refused(BOB.value(&mut client, "SELECT 1"), "may not use cluster group slow");
    assert_refused(ALICE.value(&mut client, "SELECT 'secret'"), "routers[0].rules[0]");

    // A table of `b` in a query that runs on `a` is under the lists of `b` too.
    let join = format!("SELECT count() FROM (SELECT n FROM t UNION ALL SELECT n FROM {}.t)", site.on_b);
    let mut at_home = connect_to(site.a.address(), &site.on_a);
    assert_eq!(ALICE.value(&mut at_home, &join).unwrap(), "0");
    let error = BOB.value(&mut at_home, &join).unwrap_err();
    assert!(error.to_string().contains("may use no cluster group"), "{error:?}");

    // Each of Alice's two queries so far has counted once.
    (0..2).for_each(|_| drop(ALICE.value(&mut client, "SELECT 1").unwrap()));
    assert_stopped(ALICE.value(&mut client, "SELECT 1"), 201, "limit of 4 requests a minute");

    let case = json!({ "user": ALICE.address(), "sql": "SELECT 1", "database": site.on_b });
    let explained = |path| post(&site.a, path, &case).json();
    assert_fields(&explained("/admin/route/explain"), json!({ "outcome": "forwarded", "nodes": ["b"] }));
    assert_fields(&explained("/admin/route/explain?node=b"), json!({ "node": "b", "group": "fast" }));
}
