//! The fast paths: spliced results and uploads, compressed blocks that are hopped over, and fewer wake-ups.

use housegate_proto::{Query, ServerPacket, Setting};
use housegate_tests::{ClickHouse, Client, Column, Direction, Ending, FaultRelay, Gateway};

use crate::support::{assert_ours, connect, on_each_route, wait_at_rest};

/// Runs that need no look, runs that do, and several frames a block.
const WIDE: &str =
    "SELECT number, toUInt8(number), toString(cityHash64(number)), range(number % 4) FROM numbers(400000)";

fn packed(sql: &str, method: &str) -> Query {
    let settings = vec![Setting::new("network_compression_method", method), Setting::new("max_threads", "1")];
    Query { compression: method != "NONE", settings, ..Query::new(sql.to_owned()) }
}

fn blocks(client: &mut Client, query: &Query) -> Vec<Vec<u8>> {
    client.run(query).unwrap().blocks().map(|block| block.bytes.clone()).collect()
}

#[test]
fn a_large_result_arrives_byte_for_byte() {
    on_each_route(|route| {
        for (revision, method) in [(54468, "NONE"), (54495, "NONE"), (54468, "LZ4"), (54495, "ZSTD")] {
            let login = housegate_tests::Login::default().revision(revision);
            let query = packed(WIDE, method);
            let expected = blocks(&mut Client::connect(route.server.address(), &login).unwrap(), &query);
            let mut client = route.connect_at(revision);
            assert!(expected.len() > 5 && blocks(&mut client, &query) == expected, "{revision} {method}");
            assert_eq!(client.value("SELECT 7").unwrap(), "7");
        }
    });
}

#[test]
fn a_large_upload_arrives_whole_and_its_connection_serves_on() {
    on_each_route(|route| {
        route.create_table("n UInt64, s String");
        let mut client = route.connect();
        client.begin_insert(&Query::new("INSERT INTO t VALUES")).unwrap();
        for block in [0..300_000, 300_000..300_001, 300_001..600_000] {
            let strings = block.clone().map(|number| number.to_string());
            client.send_block(&[Column::uint64("n", block), Column::string("s", strings)]).unwrap();
        }
        client.end_upload().unwrap();
        client.finish().unwrap();
        assert_eq!(
            client.value("SELECT toString(uniqExactIf(n, s = toString(n))) FROM t").unwrap(),
            "600000"
        );
    });
}

#[test]
fn a_cut_inside_a_spliced_run_is_an_error_and_frees_everything() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = Gateway::before(relay.address());
    for (ending, method) in [(Ending::Fin, "NONE"), (Ending::Reset, "NONE"), (Ending::Fin, "LZ4")] {
        let mut client = connect(gateway.address());
        // Before the first rows, the gateway would hide the cut by trying again.
        client.send_query(&packed("SELECT cityHash64(number) FROM system.numbers", method)).unwrap();
        while client.next_data().unwrap().row_count() == 0 {}
        relay.cut_after_bytes(Direction::ToClient, 1_900_000, ending);
        let error = client.finish().unwrap_err();
        // Only a cut that happens to fall between two blocks leaves room for an exception.
        assert!(matches!(error.code(), None | Some(210)), "{error}");
    }
    wait_at_rest(&gateway);
}

/// Its first block is its last, and yet it never ends.
fn begin_pausing(client: &mut Client) {
    let sql = "SELECT cityHash64(number) FROM system.numbers WHERE toString(intDiv(number, 65409) + sleep(0.2)) = '0'";
    let mut query = packed(sql, "LZ4");
    query.settings.push(Setting::new("interactive_delay", "1000000"));
    client.send_query(&query).unwrap();
    while client.next_data().unwrap().row_count() == 0 {}
}

#[test]
fn a_server_that_is_lost_after_a_hopped_block_leaves_room_for_an_exception() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = Gateway::before(relay.address());
    let mut client = connect(gateway.address());
    begin_pausing(&mut client);
    relay.cut(Ending::Fin);
    assert_ours(&client.finish().unwrap_err(), 210, "was lost");
    assert_eq!(client.value("SELECT 7").unwrap(), "7");
}

#[test]
fn a_cancel_after_a_hopped_block_ends_the_query() {
    let gateway = Gateway::before(ClickHouse::shared().address());
    let mut client = connect(gateway.address());
    begin_pausing(&mut client);
    client.cancel().unwrap();
    assert_eq!(client.finish().unwrap().packets.last().unwrap().kind, ServerPacket::EndOfStream);
    assert_eq!(client.value("SELECT 7").unwrap(), "7");
    assert_eq!(gateway.metric("housegate_unwalked_streams_total"), 0.0);
}

#[test]
fn short_answers_and_pongs_come_on_a_connection_that_has_slept_through_long_ones() {
    on_each_route(|route| {
        route.create_table("n UInt64");
        let mut client = route.connect();
        let terse = |sql: &str| Query {
            settings: vec![Setting::new("send_profile_events", "0")],
            ..Query::new(sql.to_owned())
        };
        let steps: [&dyn Fn(&mut Client); 3] = [
            // Its header is all that comes until the client goes on.
            &|client| {
                client.begin_insert(&Query::new("INSERT INTO t VALUES")).unwrap();
                client.end_upload().unwrap();
                client.finish().unwrap();
            },
            // After an exception, the connection is pinged.
            &|client| assert_eq!(client.value("SELECT nothing").unwrap_err().code(), Some(47)),
            &|client| {
                assert_eq!(
                    client
                        .run(&terse("SELECT 1"))
                        .unwrap()
                        .blocks()
                        .filter(|block| block.row_count() == 1)
                        .count(),
                    1
                )
            },
        ];
        for step in steps {
            for _ in 0..3 {
                assert_eq!(client.value("SELECT 7").unwrap(), "7");
            }
            step(&mut client);
        }
    });
}
