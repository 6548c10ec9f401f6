//! How sessions are shared out among replicas.

use housegate_tests::{ClickHouse, Ending, Gateway, eventually};
use serde_json::json;

use crate::shard::{SERVER, Shard, occupy, sessions, shard_config, shares, wait_health};
use crate::support::connect;

/// `a` has three times the weight of `b`.
fn routing_by(strategy: &str) -> Gateway {
    let mut config = shard_config(&[ClickHouse::shared().address(), ClickHouse::shared_b().address()]);
    config["shard"]["replicas"][0]["weight"] = 3.into();
    config["routing"] = json!({ "strategy": strategy });
    Gateway::start(config)
}

#[test]
fn round_robin_takes_turns_and_a_session_stays() {
    let gateway = routing_by("round-robin");
    let mut sessions = sessions(gateway.address(), 4);
    for _ in 0..3 {
        let servers: Vec<_> = sessions.iter_mut().map(|session| session.value(SERVER).unwrap()).collect();
        assert_eq!(servers, ["a", "b", "a", "b"]);
    }
}

#[test]
fn weighted_follows_the_weights() {
    let gateway = routing_by("weighted");
    assert_eq!(shares(&mut sessions(gateway.address(), 12)), "a=9 b=3");
}

#[test]
fn random_uses_both_in_no_fixed_order() {
    let gateway = routing_by("random");
    let order: String = (0..64).map(|_| connect(gateway.address()).value(SERVER).unwrap()).collect();
    assert!(order.contains('a') && order.contains('b'), "{order}");
    assert!(order.contains("aa") || order.contains("bb"), "{order}");
}

#[test]
fn least_conn_avoids_the_busy_replica() {
    let gateway = routing_by("least-conn");
    let mut idle = sessions(gateway.address(), 4);
    assert_eq!(shares(&mut idle), "a=2 b=2");
    assert_eq!(idle[0].value(SERVER).unwrap(), "a");
    occupy(&mut idle[0]);
    assert_eq!(shares(&mut sessions(gateway.address(), 4)), "b=4");
}

#[test]
fn a_backup_serves_only_while_no_other_can() {
    let Shard { gateway, a, b: _b } = Shard::with_backup(json!({}));
    let mut old = sessions(gateway.address(), 2);
    assert_eq!(shares(&mut old), "a=2");
    a.refuse();
    a.cut(Ending::Reset);
    assert_eq!(shares(&mut old), "b=2");
    wait_health(&gateway, a.address(), false);
    old.extend(sessions(gateway.address(), 2));
    assert_eq!(shares(&mut old), "b=4");

    a.restore();
    eventually("all have left the backup", || shares(&mut old) == "a=4");
}

#[test]
fn a_restored_replica_gets_its_share_of_sessions_opened_in_its_absence() {
    let Shard { gateway, a, b: _b } = Shard::start(json!({}));
    a.refuse();
    wait_health(&gateway, a.address(), false);
    let mut sessions = sessions(gateway.address(), 8);
    assert_eq!(shares(&mut sessions), "b=8");
    a.restore();
    wait_health(&gateway, a.address(), true);
    assert_eq!(shares(&mut sessions), "a=4 b=4");
}
