//! Balance checks and usage reports, against the stand-in service: what runs is billed once, the rest never.

use housegate_policy::{PAYER_SETTING, PLATFORM_OPERATOR_SETTING};
use housegate_proto::Setting;
use housegate_tests::{ClickHouse, Ending, FaultRelay, Redis, Signal, eventually};
use serde_json::json;

use crate::keys::{ALICE, BOB, STRANGER, assert_refused};
use crate::site::{Site, Way, begin_query, database_with_table, end_query, guarded};
use crate::support::{connect, connect_to};
use crate::usage_service::UsageService;

#[test]
fn balances_are_checked_once_for_all_gateways_and_refusals_name_their_reason() {
    let (service, redis) = (UsageService::start(), Redis::start());
    let config = json!({ "usage": service.section(), "redis_default_addr": redis.address() });
    let gateways = [(); 2].map(|()| guarded(ClickHouse::shared().address()).config(config.clone()).start());
    for gateway in &gateways {
        let mut client = connect(gateway.address());
        let mut paid_by = |payer| client.run(&ALICE.sign_with("SELECT 1", &[(PAYER_SETTING, payer)]));
        paid_by("Rich").unwrap();
        assert_refused(paid_by("0"), "QUERY_REJECTED (code=1001): ");
        assert_refused(paid_by("1"), "INSUFFICIENT_BALANCE (code=1003): ");
        assert_refused(paid_by("2"), "UNAUTHORIZED_SIGNER (code=1002): ");
    }
    let account = |payer: &str| (payer.to_owned(), ALICE.address());
    assert_eq!(service.checks(), ["Rich", "0", "1", "2"].map(account));
    assert_eq!(service.settled_reports(&gateways.each_ref()), ["Rich", "Rich"].map(account));
    assert_eq!(redis.command(&["GET", &format!("query_check:Rich:{}", ALICE.address())]), "ok");

    drop(service);
    assert_eq!(BOB.value(&mut connect(gateways[0].address()), "SELECT 1").unwrap(), "1");
}

#[test]
fn only_forwarded_queries_are_reported() {
    let (service, database) = (UsageService::start(), database_with_table(ClickHouse::shared()));
    let upstream = FaultRelay::start(ClickHouse::shared().address());
    let gateway = guarded(upstream.address())
        .config(json!({
            "usage": service.section(),
            "concurrency_limit": { "enabled": true, "per_user": 1 },
            "auth": { "platform_operator_addresses": [BOB.address()] },
        }))
        .start();
    let [mut first, mut second] = [(); 2].map(|()| connect_to(gateway.address(), &database));
    begin_query(&mut first, ALICE).unwrap();
    assert_refused(ALICE.value(&mut second, "SELECT 1"), "concurrency quota exceeded");
    assert_refused(STRANGER.value(&mut second, "SELECT 1"), "jws validation: ");
    second.run(&BOB.sign_with("SELECT 1", &[(PLATFORM_OPERATOR_SETTING, "1")])).unwrap();
    // The operator's exemption ended with that query, and one that fails in ClickHouse has run.
    assert_eq!(BOB.value(&mut second, "SELECT throwIf(1)").unwrap_err().code(), Some(395));
    end_query(&mut first);

    upstream.refuse();
    upstream.cut(Ending::Reset);
    eventually("the pool is empty", || gateway.metric("housegate_pool_connections") == 0.0);
    assert_eq!(ALICE.value(&mut first, "SELECT 1").unwrap_err().code(), Some(279));

    let mut reports = service.settled_reports(&[&gateway]);
    reports.sort_by_key(|(payer, _)| *payer != ALICE.address());
    assert_eq!(reports, [ALICE, BOB].map(|key| (key.address(), key.address())));
}

#[test]
fn a_query_that_crosses_nodes_is_billed_once_unless_the_peer_refuses_it() {
    for (way, origin_bills) in [(Way::Go, true), (Way::Go, false), (Way::Gossip, true), (Way::Gossip, false)]
    {
        let service = UsageService::start();
        let site = Site::start(way, |node| match node {
            "a" => json!({ "usage": origin_bills.then(|| service.section()) }),
            _ => {
                json!({ "usage": service.section(), "concurrency_limit": { "enabled": true, "per_user": 1 } })
            }
        });
        let [mut first, mut second] = [(); 2].map(|()| connect_to(site.a.address(), &site.on_b));
        begin_query(&mut first, ALICE).unwrap();
        assert_refused(ALICE.value(&mut second, "SELECT 1"), "concurrency quota exceeded");
        end_query(&mut first);

        // ClickHouse can raise the code of a refusal too, after it has sent rows.
        let mut failing = ALICE.sign("SELECT throwIf(number = 2, 'late', toInt32(403)) FROM numbers(3)");
        let settings = [("allow_custom_error_code_in_throwif", "1"), ("max_block_size", "1")];
        failing.settings.extend(settings.map(|(name, value)| Setting::new(name, value)));
        assert_refused(second.run(&failing), "late");

        let billing = if origin_bills { &[&site.a, &site.b][..] } else { &[&site.b] };
        assert_eq!(service.settled_reports(billing).len(), 2, "{way:?} {origin_bills}");
    }
}

#[test]
fn queued_reports_are_sent_before_a_drain_ends() {
    let service = UsageService::start();
    let gateway =
        guarded(ClickHouse::shared().address()).config(json!({ "usage": service.section() })).start();
    let mut client = connect(gateway.address());
    service.hold_reports(true);
    for _ in 0..40 {
        ALICE.value(&mut client, "SELECT 1").unwrap();
    }
    drop(client);
    gateway.signal(Signal::TERM);
    gateway.wait_log("draining");
    assert!(gateway.is_running() && service.reports().is_empty());
    service.hold_reports(false);
    assert!(gateway.wait_exit().success());
    assert_eq!(service.reports().len(), 40);
}
