//! Each query proves who sent it, and a refusal costs only that query.

use std::time::{Duration, SystemTime};

use housegate_policy::{MAINTENANCE_SETTING, PAYER_SETTING, PLATFORM_OPERATOR_SETTING};
use housegate_proto::{ClientPacket, Query};
use housegate_tests::{ClickHouse, Column, FaultRelay, python};
use serde_json::json;

use crate::keys::{ALICE, BOB, RELAY, STRANGER, assert_refused, with_token};
use crate::site::{database_with_table, guarded};
use crate::support::{connect, connect_to};

/// The Go proxy's token for `SELECT 1`, issued in August 2025, and its signer.
const VECTOR: &str = "eyJhbGciOiJFUzI1NksiLCJ0eXAiOiJKV1QifQ.\
    eyJpYXQiOjE3NTUwMDAwMDAsInFoYXNoIjoiMHhmNjJhYTJjYzk0ZTVkNzY4NGJkZDYyNTYwMDBiNWI1ZGMxNTRjNjA1YTRmOTkwMjQwOTkzODU5NzliNWExOTMxIn0.\
    kbv-wjj0OBBG7botaeJBv9-Yd-1JgyJmt7r5wLb2bq9ihVfwh6sM4XMuv2-Tt1QUy4kDie-qG4Jn5odwGJ4y6xw";
const VECTOR_SIGNER: &str = "0x8FD379246834EAC74B8419FFDA202CF8051F7A03";

#[test]
fn the_driver_works_with_tokens_from_eth_keys() {
    let server = ClickHouse::shared();
    let (gateway, database) = (guarded(server.address()).start(), database_with_table(server));
    python(
        "signed.py",
        [gateway.address().to_string(), database.clone(), ALICE.hex(), BOB.hex(), STRANGER.hex()],
    );
    assert_eq!(server.sql(&format!("SELECT sum(n) FROM {database}.t")), "3");
}

#[test]
fn max_token_age_decides_on_the_vector() {
    let auth = json!({ "allowed_addresses": [VECTOR_SIGNER], "max_token_age": "876000h" });
    let gateway = guarded(ClickHouse::shared().address()).config(json!({ "auth": auth })).start();
    assert_eq!(
        connect(gateway.address()).run(&with_token("SELECT 1", VECTOR)).unwrap().value().unwrap(),
        "1"
    );
}

#[test]
fn every_query_is_judged_anew_and_the_connection_outlives_refusals() {
    let operators = json!({ "auth": { "platform_operator_addresses": [BOB.address()] } });
    let gateway = guarded(ClickHouse::shared().address()).config(operators).start();
    let mut client = connect(gateway.address());
    let (sql, now, hour) = ("SELECT 1", SystemTime::now(), Duration::from_secs(3600));
    let as_operator = [(PLATFORM_OPERATOR_SETTING, "1")];
    for (query, reason) in [
        (Query::new(sql), "missing authentication token"),
        (with_token(sql, &ALICE.token_at("SELECT 2", now)), "hash"),
        (with_token(sql, &ALICE.token_at(sql, now - hour)), "max_token_age"),
        (with_token(sql, &ALICE.token_at(sql, now + hour)), "future"),
        (STRANGER.sign(sql), &STRANGER.address()),
        (with_token(sql, "damaged"), "invalid JWS"),
        (with_token(sql, &RELAY.peer_token(0)), "hash"),
        (ALICE.sign_with(sql, &as_operator), "auth.platform_operator_addresses"),
        // Only a program that embeds the gateway has a maintenance key.
        (RELAY.sign_with(sql, &[(MAINTENANCE_SETTING, "true")]), MAINTENANCE_SETTING),
    ] {
        client.run(&BOB.sign_with(sql, &as_operator)).unwrap();
        let error = client.run(&query).unwrap_err();
        assert!(error.to_string().contains("jws validation: "), "{error}");
        assert_refused(Err::<(), _>(error), reason);
    }
    assert_eq!(ALICE.value(&mut client, sql).unwrap(), "1");
}

#[test]
fn allow_no_auth_admits_a_missing_token_but_not_a_bad_one() {
    let lenient = json!({ "auth": { "allow_no_auth": true } });
    let gateway = guarded(ClickHouse::shared().address()).config(lenient).start();
    let mut client = connect(gateway.address());
    assert_eq!(client.value("SELECT 1").unwrap(), "1");
    assert_refused(client.run(&STRANGER.sign("SELECT 1")), "jws validation: ");
}

#[test]
fn clickhouse_sees_nothing_of_a_refused_query_and_none_of_our_settings() {
    let server = ClickHouse::shared();
    let (relay, database) = (FaultRelay::start(server.address()), database_with_table(server));
    let gateway = guarded(relay.address()).start();
    let mut client = connect_to(gateway.address(), &database);

    for compression in [false, true] {
        let refused = |sql| Query { compression, ..STRANGER.sign(sql) };
        client.send_query_alone(&refused("SELECT * FROM unwanted")).unwrap();
        client.send_table("unwanted", &[Column::uint64("unwanted", [1])]).unwrap();
        client.end_upload().unwrap();
        assert_refused(client.finish(), "jws validation: ");

        // A client that does not wait for the schema before it sends rows.
        client.send_query(&refused("INSERT INTO t VALUES")).unwrap();
        client.send_block(&[Column::uint64("unwanted", [1])]).unwrap();
        client.end_upload().unwrap();
        assert_refused(client.finish(), "jws validation: ");

        let ours = [(PAYER_SETTING, "payer"), (MAINTENANCE_SETTING, "0"), (PLATFORM_OPERATOR_SETTING, "0")];
        client.run(&ALICE.sign_with("SET max_threads = 3", &ours)).unwrap();
        assert_eq!(ALICE.value(&mut client, "SELECT count() AS wanted_rows FROM t").unwrap(), "0");
    }
    assert_eq!(relay.times_sent("wanted_rows"), 2);
    assert_eq!(["unwanted", "INSERT", "SQL_"].map(|text| relay.times_sent(text)), [0; 3]);
}

#[test]
fn a_query_packet_that_cannot_be_decoded_is_not_passed_on() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = guarded(relay.address()).start();
    let mut client = connect(gateway.address());
    let packet = [&[ClientPacket::Query.code(), 7][..], b"garbled", &[0xff; 64]].concat();
    client.send_raw(&packet).unwrap();
    assert_eq!(client.finish().unwrap_err().code(), Some(101));
    assert_eq!(relay.times_sent("garbled"), 0);
}
