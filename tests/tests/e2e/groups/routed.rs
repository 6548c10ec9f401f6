//! Groups behind routers: what ails one leaves the others alone.

use housegate_tests::{ADMIN_TOKEN, FaultRelay, Login, http_request};

use super::*;
use crate::shard::{SLOW_ON_A, start_query, wait_health};
use crate::support::login_error;

const ON_SECOND: &str = "SELECT getMacro('replica') /* second */";

/// `main` has one slot on `a`, and takes all but [`ON_SECOND`], which goes to `b`.
fn two_groups() -> GatewayBuilder {
    one_slot(json!({})).config(json!({
        "clusterGroups": { "second": { "members": ["b"] } },
        "routers": [{ "type": "queryRegex", "rules": [{ "regex": "second", "targetGroup": "second" }] }],
    }))
}

#[test]
fn a_full_group_holds_up_neither_another_group_nor_a_kill() {
    let gateway = two_groups().start();
    let [mut holder, mut session] = [(); 2].map(|()| connect(gateway.address()));
    let id = start_query(&mut holder, ClickHouse::shared(), SLOW_ON_A);
    let mut waiter = waiting(&gateway);
    assert_eq!(session.value(ON_SECOND).unwrap(), "b");
    session.execute(&format!("KILL QUERY WHERE query_id = '{id}'")).unwrap();
    waiter.next_data().unwrap();
}

#[test]
fn a_group_whose_members_are_disabled_keeps_nobody_from_logging_in() {
    let gateway = two_groups().start();
    let (bearer, path) = (format!("Bearer {ADMIN_TOKEN}"), "/admin/clusters/main/a?enabled=false");
    let response = http_request(gateway.metrics_address(), "POST", path, &[("Authorization", &bearer)], &[]);
    assert_eq!(response.unwrap().status, 200);
    let mut session = connect(gateway.address());
    assert_eq!(session.value(ON_SECOND).unwrap(), "b");
    assert!(session.value(SERVER).unwrap_err().to_string().contains("no enabled replica"));
}

#[test]
fn a_group_that_is_down_keeps_nobody_from_logging_in_until_all_are() {
    let [a, b] =
        [ClickHouse::shared(), ClickHouse::shared_b()].map(|server| FaultRelay::start(server.address()));
    let config = json!({
        "clusters": { "a": { "nativeEndpoint": a.address() }, "b": { "native_endpoint": b.address() } },
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "credential_replace_enabled": true,
    });
    let gateway = two_groups().config(config).start();
    a.refuse();
    wait_health(&gateway, a.address(), false);
    assert_eq!(connect(gateway.address()).value(ON_SECOND).unwrap(), "b");

    b.refuse();
    wait_health(&gateway, b.address(), false);
    assert_ours(&login_error(gateway.address(), &Login::default()), 279, &a.address().to_string());
}
