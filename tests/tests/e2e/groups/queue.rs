//! The slots and the queue of one gateway.

use std::sync::Barrier;
use std::thread;

use housegate_tests::unique_name;

use super::*;
use crate::site::{Site, Way};

#[test]
fn waiters_are_served_in_turn_and_the_queue_is_bounded() {
    let gateway = one_slot(json!({ "maxQueuedQueries": 3 })).start();
    let mut holder = running(&gateway);
    let waiters = [(); 3].map(|()| waiting(&gateway));
    let mut late = connect(gateway.address());
    assert_ours(&late.value(SERVER).unwrap_err(), TOO_MANY, "its queue of 3 is full (max_queued_queries)");
    assert_eq!(gateway.metric(r#"housegate_queue_waiting{group="main"}"#), 3.0);

    // One that was served out of turn would keep the slot, and the next in this order would never get it.
    for mut next in waiters {
        vacate(&mut holder);
        next.next_data().unwrap();
        assert_eq!(gateway.metric("housegate_replica_running_queries"), 1.0);
        holder = next;
    }
    drop(holder);
    assert_eq!(late.value(SERVER).unwrap(), "a");
    assert_eq!(gateway.metric(r#"housegate_queue_refusals_total{reason="full"}"#), 1.0);
}

#[test]
fn a_wait_that_runs_out_names_its_limit() {
    let gateway = one_slot(json!({ "capacityWaitTimeoutSecs": 1 })).start();
    let (mut holder, mut late) = (running(&gateway), connect(gateway.address()));
    assert_ours(&late.value(SERVER).unwrap_err(), TOO_MANY, "within 1s (capacity_wait_timeout_secs)");
    wait_queued(&gateway, 0);
    vacate(&mut holder);
    assert_eq!(late.value(SERVER).unwrap(), "a");
}

#[test]
fn a_waiter_that_cancels_or_leaves_frees_its_place() {
    let gateway = one_slot(json!({ "maxQueuedQueries": 1 })).start();
    let [mut pinned, mut pinned_too] = [(); 2].map(|()| connect(gateway.address()));
    for client in [&mut pinned, &mut pinned_too] {
        client.execute("CREATE TEMPORARY TABLE kept AS SELECT 7 AS n").unwrap();
    }
    let mut holder = running(&gateway);
    for leaver in [connect(gateway.address()), pinned_too] {
        drop(enqueue(&gateway, leaver));
        wait_queued(&gateway, 0);
    }

    pinned.send_query(&Query::new("SELECT n FROM kept")).unwrap();
    wait_queued(&gateway, 1);
    pinned.cancel().unwrap();
    assert_eq!(pinned.finish().unwrap().row_count(), 0);
    wait_queued(&gateway, 0);

    pinned.send_query(&Query::new("SELECT n FROM kept")).unwrap();
    wait_queued(&gateway, 1);
    vacate(&mut holder);
    assert_eq!(pinned.finish().unwrap().value().unwrap(), "7");
}

#[test]
fn a_reload_that_raises_the_limit_lets_waiters_in() {
    let gateway = one_slot(json!({})).start();
    let _holder = running(&gateway);
    let [mut first, _second] = [(); 2].map(|()| waiting(&gateway));
    reload(&gateway, in_main(json!({ "maxRunningQueries": 2 })));
    first.next_data().unwrap();
    wait_queued(&gateway, 1);
}

#[test]
fn part_of_a_query_from_another_node_does_not_wait() {
    let site = Site::start(Way::Gossip, |name| {
        let server = if name == "a" { ClickHouse::shared() } else { ClickHouse::shared_b() };
        let own = json!({ "native_endpoint": server.address(), "max_running_queries": 1 });
        json!({ "upstream": null, "auth": null, "clusters": { "own": own } })
    });
    let _holder = running(&site.b);
    let across = format!("SELECT count() FROM {}.t AS here JOIN {}.t AS there USING n", site.on_a, site.on_b);
    assert_eq!(connect(site.a.address()).value(&across).unwrap(), "0");
}

/// The most queries that ClickHouse ran at once, as each saw it, while six sessions at each gateway raced.
pub(super) fn most_at_once(gateways: &[&Gateway]) -> u64 {
    let mark = unique_name("raced");
    let sql = format!("SELECT count() + sleep(0.02) FROM system.processes WHERE query LIKE '%{mark}%'");
    let start = Barrier::new(gateways.len() * 6);
    let race = |mut client: Client| {
        start.wait();
        (0..5).map(|_| client.value(&sql).unwrap().parse::<u64>().unwrap()).max().unwrap()
    };
    let clients = gateways.iter().flat_map(|gateway| [(); 6].map(|()| connect(gateway.address())));
    thread::scope(|scope| {
        let racers: Vec<_> = clients.map(|client| scope.spawn(|| race(client))).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).max().unwrap()
    })
}

#[test]
fn clickhouse_never_runs_more_than_the_limit() {
    let gateway = one_slot(json!({ "maxRunningQueries": 2 })).start();
    assert!((1..=2).contains(&most_at_once(&[&gateway])));
    assert!(gateway.metric("housegate_queue_wait_seconds_count") > 0.0);
}
