//! A cut link never looks like an ending, and never repeats a write.

use std::io::ErrorKind;

use housegate_proto::{Query, ServerPacket};
use housegate_tests::{ClickHouse, Client, ClientError, Column, Direction, Ending, eventually};
use serde_json::json;

use crate::shard::{Shard, pooled, rows_on_both, table_on_both};
use crate::support::{assert_ours, wait_at_rest};

/// No probes run, so all bytes on the links are the test's.
fn quiet_shard() -> Shard {
    Shard::with_backup(json!({ "health_check": { "interval": "1h" } }))
}

/// Reads until the result fails, and says how many rows came first.
fn rows_until_error(client: &mut Client) -> (u64, ClientError) {
    let mut rows = 0;
    loop {
        match client.next_packet().and_then(|packet| packet.or_exception()) {
            Ok(packet) if packet.kind == ServerPacket::Data => rows += packet.row_count(),
            Ok(packet) => assert_ne!(packet.kind, ServerPacket::EndOfStream, "a cut looked like an ending"),
            Err(error) => return (rows, error),
        }
    }
}

#[test]
fn a_statement_that_writes_is_sent_once() {
    let shard = quiet_shard();
    for ending in [Ending::Fin, Ending::Reset] {
        let (mut client, table) = (shard.connect(), table_on_both());
        for sql in [format!("INSERT INTO {table} SELECT 1"), format!("CREATE TABLE {table}2 AS {table}")] {
            shard.a.cut_at_reply_to(&sql, ending);
            assert_ours(&client.execute(&sql).unwrap_err(), 319, "outcome is unknown");
            assert_eq!((shard.a.times_sent(&sql), shard.b.times_sent(&sql)), (1, 0));
        }
        assert_eq!(client.value("SELECT 1").unwrap(), "1");
    }
}

#[test]
fn uploaded_rows_are_sent_once() {
    let (shard, table) = (quiet_shard(), table_on_both());
    let (mut client, sql) = (shard.connect(), format!("INSERT INTO {table} VALUES"));
    client.begin_insert(&Query::new(sql.clone())).unwrap();
    client.send_block(&[Column::uint64("n", 0..1000)]).unwrap();
    client.end_upload().unwrap();
    client.finish().unwrap();

    client.begin_insert(&Query::new(sql.clone())).unwrap();
    shard.a.cut_at_reply_to(b"last row", Ending::Fin);
    client.send_block(&[Column::uint64("n", [u64::from_le_bytes(*b"last row")])]).unwrap();
    client.end_upload().unwrap();
    assert_ours(&client.finish().unwrap_err(), 319, "outcome is unknown");
    assert_eq!((shard.a.times_sent(b"last row"), shard.b.times_sent(&sql)), (1, 0));
    let [on_a, on_b] = rows_on_both(&table);
    assert!(["1000", "1001"].contains(&on_a.as_str()) && on_b == "0", "{on_a} and {on_b}");
    assert_eq!(client.value("SELECT 1").unwrap(), "1");
}

#[test]
fn a_write_that_was_never_sent_goes_to_another_replica() {
    let (shard, table) = (quiet_shard(), table_on_both());
    let mut client = shard.connect();
    shard.a.refuse();
    shard.a.cut(Ending::Reset);
    eventually("the loss is noticed", || pooled(&shard.gateway, "idle") == 0.0);
    client.insert(&format!("INSERT INTO {table} VALUES"), &[Column::uint64("n", 0..5)]).unwrap();
    assert_eq!(rows_on_both(&table), ["0", "5"]);
}

#[test]
fn a_cut_among_small_packets_is_an_exception_wherever_it_falls() {
    let shard = quiet_shard();
    let mut client = shard.connect();
    let sql = "SELECT cityHash64(number) FROM system.numbers SETTINGS max_block_size = 1000";
    for step in 0..8 {
        let ending = [Ending::Fin, Ending::Reset][step as usize % 2];
        eventually("the session is back on a", || client.value(crate::shard::SERVER).unwrap() == "a");
        // A reset may overtake bytes, so the cut is planned only once rows are out.
        client.send_query(&Query { compression: step >= 4, ..Query::new(sql) }).unwrap();
        while client.next_data().unwrap().row_count() == 0 {}
        shard.a.cut_after_bytes(Direction::ToClient, 1 + step * 1237, ending);
        let (_, error) = rows_until_error(&mut client);
        assert_ours(&error, 210, "before the result was complete");
    }
    assert_eq!(shard.b.times_sent(sql), 0);
    drop(client);
    wait_at_rest(&shard.gateway);
}

#[test]
fn a_cut_inside_a_large_packet_is_a_reset() {
    let shard = quiet_shard();
    let mut client = shard.connect();
    shard.a.cut_after_bytes(Direction::ToClient, 2_000_000, Ending::Fin);
    client
        .send_query(&Query::new("SELECT number FROM numbers(1000000) SETTINGS max_block_size = 1000000"))
        .unwrap();
    let (rows, error) = rows_until_error(&mut client);
    assert_eq!(rows, 0);
    assert!(
        matches!(&error, ClientError::Io(error) if error.kind() == ErrorKind::ConnectionReset),
        "{error:?}"
    );
    wait_at_rest(&shard.gateway);
}

#[test]
fn a_read_that_is_cut_everywhere_ends_with_an_error() {
    let shard = quiet_shard();
    let mut client = shard.connect();
    crate::shard::start_query(&mut client, ClickHouse::shared(), crate::shard::SLOW_ON_A);
    for relay in [&shard.b, &shard.a] {
        relay.refuse();
        relay.cut(Ending::Reset);
    }
    assert_ours(&client.finish().unwrap_err(), 210, &shard.a.address().to_string());
    assert_ours(&client.value("SELECT 1").unwrap_err(), 279, "cannot reach");
}
