//! Every form of INSERT, each followed by another query on the same connection.

use housegate_proto::{Method, Query, put_string};
use housegate_tests::{Client, Column, eventually, unique_name};

use crate::support::{on_each_route, plain_and_compressed};

/// Makes the server write, and so check, each block as it arrives.
const UNBUFFERED: &str =
    "SETTINGS async_insert = 0, min_insert_block_size_rows = 0, min_insert_block_size_bytes = 0";

fn numbers(range: std::ops::Range<u64>) -> [Column; 1] {
    [Column::uint64("n", range)]
}

#[track_caller]
fn assert_usable(client: &mut Client) {
    assert_eq!(client.value("SELECT 6 * 7").unwrap(), "42");
}

#[test]
fn uploaded_blocks_in_every_compression() {
    on_each_route(|route| {
        route.create_table("n UInt64, text String");
        let mut client = route.connect();
        for query in plain_and_compressed("INSERT INTO t VALUES") {
            client.begin_insert(&query).unwrap();
            for method in [Method::None, Method::Lz4, Method::Zstd] {
                client.upload_with(method);
                let texts = (0..50_000).map(|n| format!("{n:020}"));
                client.send_block(&[Column::uint64("n", 0..50_000), Column::string("text", texts)]).unwrap();
            }
            client.end_upload().unwrap();
            client.finish().unwrap();
            assert_usable(&mut client);
        }
        assert_eq!(route.select("count(), countIf(toUInt64(text) = n)"), "300000\t300000");
    });
}

#[test]
fn an_upload_of_no_rows() {
    on_each_route(|route| {
        route.create_table("n UInt64");
        let mut client = route.connect();
        client.begin_insert(&Query::new("INSERT INTO t FORMAT Native")).unwrap();
        client.end_upload().unwrap();
        client.finish().unwrap();
        assert_eq!(client.value("SELECT count() FROM t").unwrap(), "0");
    });
}

#[test]
fn inline_rows_that_are_binary_and_large() {
    on_each_route(|route| {
        route.create_table("n UInt64, bytes String");
        // Every byte value: not UTF-8, and with quotes and comment marks that never close.
        let all_bytes: Vec<u8> = (0..=255).collect();
        let mut sql = b"INSERT INTO t FORMAT RowBinary\n".to_vec();
        for n in 1..=20_000_u64 {
            sql.extend(n.to_le_bytes());
            put_string(&all_bytes, &mut sql);
        }
        let mut client = route.connect();
        client.run(&Query::new(sql)).unwrap();
        assert_usable(&mut client);
        let hex: String = all_bytes.iter().map(|byte| format!("{byte:02X}")).collect();
        assert_eq!(route.select(&format!("sum(n), countIf(hex(bytes) = '{hex}')")), "200010000\t20000");
    });
}

#[test]
fn inline_text_and_insert_select_expect_no_upload() {
    on_each_route(|route| {
        route.create_table("n UInt64");
        let mut client = route.connect();
        client.execute("INSERT INTO t VALUES (1), (2)").unwrap();
        client.execute("INSERT INTO t FORMAT CSV\n10\n20\n").unwrap();
        client.execute("INSERT INTO t SELECT 300").unwrap();
        client.execute("WITH 4000 AS x INSERT INTO t SELECT x").unwrap();
        assert_eq!(client.value("SELECT sum(n) FROM t").unwrap(), "4333");
    });
}

#[test]
fn an_upload_through_input() {
    on_each_route(|route| {
        route.create_table("n UInt64");
        let mut client = route.connect();
        for query in plain_and_compressed("INSERT INTO t SELECT n * 2 FROM input('n UInt64') FORMAT Native") {
            client.begin_insert(&query).unwrap();
            client.send_block(&numbers(0..10)).unwrap();
            client.send_block(&numbers(10..20)).unwrap();
            client.end_upload().unwrap();
            client.finish().unwrap();
        }
        assert_eq!(client.value("SELECT sum(n) FROM t").unwrap(), "760");
    });
}

#[test]
fn after_an_exception_midway_the_rest_is_discarded() {
    on_each_route(|route| {
        route.create_table("n UInt64, CONSTRAINT small CHECK n < 100");
        let mut client = route.connect();
        for query in plain_and_compressed(&format!("INSERT INTO t {UNBUFFERED} VALUES")) {
            client.begin_insert(&query).unwrap();
            for _ in 0..5 {
                client.send_block(&numbers(100..110)).unwrap();
            }
            assert_eq!(client.finish().unwrap_err().code(), Some(469));
            // As ClickHouse's own client does, which has not yet looked for an answer.
            client.send_block(&numbers(0..10)).unwrap();
            client.end_upload().unwrap();
            assert_eq!(client.value("SELECT count() FROM t").unwrap(), "0");
        }
    });
}

#[test]
fn after_an_exception_before_the_schema_nothing_is_owed() {
    on_each_route(|route| {
        let mut client = route.connect();
        for query in plain_and_compressed("INSERT INTO no_such_table VALUES") {
            assert_eq!(client.begin_insert(&query).unwrap_err().code(), Some(60));
            assert_usable(&mut client);
        }
    });
}

#[test]
fn an_upload_ends_when_its_client_goes_away() {
    on_each_route(|route| {
        route.create_table("n UInt64");
        let id = unique_name("abandoned");
        let mut client = route.connect();
        client.begin_insert(&Query { id: id.clone().into(), ..Query::new("INSERT INTO t VALUES") }).unwrap();
        client.send_block(&numbers(0..10)).unwrap();
        assert!(route.server.is_running_query(&id));

        drop(client);
        eventually("the INSERT has ended", || !route.server.is_running_query(&id));
        // Had the gateway ended the upload for the client, the buffered rows would have been written.
        assert_eq!(route.connect().value("SELECT count() FROM t").unwrap(), "0");
    });
}
