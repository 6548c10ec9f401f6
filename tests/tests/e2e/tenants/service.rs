//! Rewriting by the gRPC service, against a stand-in.

use housegate_tests::{ClickHouse, Signal, eventually, free_address, unique_name};
use serde_json::json;

use super::setup::{Session, Single};
use super::stand_in::{CRASHES, HANGS, REJECTED, RewriterStandIn};
use crate::keys::{ALICE, BOB};
use crate::site::{guarded, patient};

#[test]
fn the_service_rewrites_after_our_checks_and_maps_errors_back() {
    let service = RewriterStandIn::start();
    let node = Single::furnished(service.config());
    assert!(node.stored_tables().contains("shop.t"));
    let mut alice = node.session(ALICE, "shop");

    assert_eq!(alice.ok("SELECT id FROM t"), "1");
    let [Some(arguments)] = &service.calls_for("SELECT id FROM t")[..] else { panic!("not one call") };
    let dynamic = arguments.dynamic_args.as_ref().unwrap();
    assert_eq!(dynamic.database_map, [("shop".to_owned(), node.physical.clone())].into());
    assert_eq!(dynamic.known_physical_databases, [node.physical.as_str()]);
    assert_eq!((&*dynamic.upstream_logical_database_in_context, &*dynamic.delim), ("shop", "_"));

    for (sql, code) in [("SELECT * FROM rival.vault", 81), ("SYSTEM FLUSH LOGS", 403)] {
        alice.fails(sql, code, "");
        assert!(service.calls_for(sql).is_empty());
    }
    let message = alice.fails("SELECT * FROM missing", 60, "mapped back: ");
    assert!(message.contains("shop.missing") && !message.contains(&node.physical), "{message}");
    // The contract has no way to filter these.
    assert_eq!(alice.ok("SELECT currentDatabase(), name FROM system.tables"), "shop t");
    assert_eq!([alice.ok("SHOW DATABASES"), alice.ok("SHOW TABLES")], ["shop", "t"]);
}

#[test]
fn static_mapping_takes_two_phases() {
    let service = RewriterStandIn::start();
    let mut config = service.config();
    config["rewriter"]["enable_static_mapping"] = true.into();
    let node = Single::start(config);
    let mut alice = node.session(ALICE, "");
    alice.create("swaps_0", 1);
    alice.ok("CREATE TABLE swaps_0.event_Swap ENGINE = Memory AS SELECT 7 AS amount");

    let sql = "SELECT amount FROM swaps.Swap";
    assert_eq!(alice.ok(sql), "7");
    let [None, Some(second)] = &service.calls_for(sql)[..] else { panic!("not two phases") };
    let mapped = &second.static_args.as_ref().unwrap().table_with_database_map["swaps.Swap"];
    assert_eq!((&mapped.database, &*mapped.table), (&node.physical, "swaps_0.event_Swap"));
    assert_eq!(alice.ok("SELECT id FROM swaps_0.t"), "1");
    node.session(BOB, "").fails(sql, 81, "swaps");
}

#[test]
fn pitfall_02_a_rewriter_that_fails_or_is_down_lets_nothing_through() {
    let service = RewriterStandIn::start();
    let mut config = service.config();
    config["rewriter"]["fail_open_on_unavailable"] = true.into();
    let node = Single::start(config);
    let mut alice = node.session(ALICE, "");
    // The opt-out does not cover what the service has seen.
    alice.fails(&format!("SELECT '{REJECTED}'"), 403, "UnsupportedStatement");
    alice.fails(&format!("SELECT '{CRASHES}'"), 403, "the parser crashed");
    node.gateway.rewrite_config(json!({ "rewriter": { "timeout": "1s" } }));
    node.gateway.restart();
    node.session(ALICE, "").fails(&format!("SELECT '{HANGS}'"), 403, "rewriter.timeout");

    node.gateway.rewrite_config(json!({ "rewriter": { "service_addr": free_address(), "timeout": "30s" } }));
    node.gateway.restart();
    let mut alice = node.session(ALICE, "");
    assert_eq!(alice.ok("SELECT 1"), "1");
    alice.fails("SYSTEM FLUSH LOGS", 403, "SYSTEM");
    node.gateway.rewrite_config(json!({ "rewriter": { "fail_open_on_unavailable": false } }));
    node.gateway.signal(Signal::HUP);
    eventually("the opt-out is gone", || alice.run("SELECT 1").is_err());
    alice.fails("SELECT 1", 403, "the rewriter is unavailable");
}

#[test]
fn without_authentication_a_failed_rewrite_sends_the_original() {
    let service = RewriterStandIn::start();
    let gateway = patient()
        .config(json!({ "upstream": ClickHouse::shared().address() }))
        .config(service.config())
        .start();
    let mut session = Session::unsigned(gateway.address(), "");
    for word in [REJECTED, CRASHES] {
        assert_eq!(session.ok(&format!("SELECT '{word}'")), word);
    }
    assert_ne!(session.ok("SELECT count() FROM system.processes"), "0");
    drop(service);
    assert_eq!(session.ok("SELECT 1"), "1");
    assert_eq!(gateway.metric("housegate_unrewritten_queries_total"), 3.0);
}

#[test]
fn without_a_physical_database_permissions_guard_real_ones() {
    let (service, server) = (RewriterStandIn::start(), ClickHouse::shared());
    let gateway = guarded(server.address()).config(service.config()).start();
    let (own, foreign) = (unique_name("real"), unique_name("real"));
    Session::of(ALICE, &gateway, "").create(&own, 1);
    Session::of(BOB, &gateway, "").create(&foreign, 2);
    assert_eq!(server.sql(&format!("SELECT id FROM {foreign}.t")), "2");

    let mut alice = Session::of(ALICE, &gateway, &foreign);
    alice.fails("SELECT 1", 81, &foreign);
    alice.ok(&format!("USE {own}"));
    assert_eq!(alice.ok("SELECT id, x FROM t ARRAY JOIN [5] AS x"), "1 5");
    alice.fails(&format!("SELECT * FROM {foreign}.t"), 81, &foreign);
    alice.fails("SELECT name FROM system.tables", 403, "physical_database");
    let disguised =
        format!("SELECT * FROM (SELECT 1 AS array) AS a JOIN t AS b ON 1 = array JOIN {foreign}.t AS v ON 1");
    alice.fails(&disguised, 403, "physical_database");
    assert_eq!(alice.ok("SHOW DATABASES"), own);

    // A database that network state does not list is nobody's to take.
    let unlisted = server.create_database("unlisted");
    alice.fails(&format!("CREATE DATABASE {unlisted}"), 82, "");
    alice.ok(&format!("DROP DATABASE {own}"));
    assert_eq!(server.sql(&format!("EXISTS DATABASE {own}")), "0");
}
