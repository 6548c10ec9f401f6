//! The packets around a query's rows, in both directions.

use housegate_proto::{
    ClientPacket, Query, ServerPacket, Setting, TablesStatusRequest, TablesStatusResponse, encode_empty_data,
};
use housegate_tests::{Column, Response, eventually, unique_name};

use crate::support::{on_each_route, plain_and_compressed};

fn rows_of(response: &Response, kind: ServerPacket) -> Vec<Vec<String>> {
    response.of_kind(kind).flat_map(|packet| packet.rows().unwrap()).collect()
}

#[test]
fn external_tables_last_for_one_query() {
    on_each_route(|route| {
        let mut client = route.connect();
        let sql = "SELECT (SELECT sum(n) FROM ids) + (SELECT sum(length(word)) FROM words)";
        for query in plain_and_compressed(sql) {
            client.send_query_alone(&query).unwrap();
            client.send_table("ids", &[Column::uint64("n", 0..100_000)]).unwrap();
            client.send_table("ids", &[Column::uint64("n", [50_000])]).unwrap();
            client.send_table("words", &[Column::string("word", ["one", "four"])]).unwrap();
            client.end_upload().unwrap();
            assert_eq!(client.finish().unwrap().value().unwrap(), "5000000007");
            assert_eq!(client.execute("SELECT * FROM ids").unwrap_err().code(), Some(60));
        }
    });
}

#[test]
fn a_scalar_reaches_the_query() {
    on_each_route(|route| {
        let mut client = route.connect();
        for query in plain_and_compressed("SELECT __getScalar('answer')") {
            // A block from the server has the layout that the server takes.
            let block = client.run(&Query::new("SELECT 42")).unwrap().blocks().next().unwrap().block_bytes();
            client.send_query_alone(&query).unwrap();
            let mut packet = client.data_packet("answer", &block.unwrap());
            packet[0] = ClientPacket::Scalar.code();
            client.send_raw(&packet).unwrap();
            client.end_upload().unwrap();
            assert_eq!(client.finish().unwrap().value().unwrap(), "42");
        }
    });
}

#[test]
fn parameters_and_settings_arrive_unchanged_and_last_for_one_query() {
    on_each_route(|route| {
        let text = "it's a \\ and a \t and a \n and ünïcödé";
        let query = Query {
            parameters: vec![Setting::parameter("text", text), Setting::parameter("n", "41")],
            settings: vec![Setting::new("max_block_size", "1234")],
            ..Query::new("SELECT {text:String}, {n:UInt8} + 1, getSetting('max_block_size')")
        };
        let mut client = route.connect();
        assert_eq!(client.run(&query).unwrap().rows().unwrap(), [[text, "42", "1234"]]);
        assert_ne!(client.value("SELECT getSetting('max_block_size')").unwrap(), "1234");
        assert_eq!(client.execute("SELECT {n:UInt8}").unwrap_err().code(), Some(456));
    });
}

#[test]
fn totals_extremes_progress_and_profiles_arrive() {
    on_each_route(|route| {
        let sql = "SELECT number % 3 AS k, count() FROM numbers(10) GROUP BY k WITH TOTALS ORDER BY k \
                   SETTINGS extremes = 1";
        let mut client = route.connect();
        for query in plain_and_compressed(sql) {
            let response = client.run(&query).unwrap();
            assert_eq!(response.rows().unwrap(), [["0", "4"], ["1", "3"], ["2", "3"]]);
            assert_eq!(rows_of(&response, ServerPacket::Totals), [["0", "10"]]);
            assert_eq!(rows_of(&response, ServerPacket::Extremes), [["0", "3"], ["2", "4"]]);
            for kind in [ServerPacket::Progress, ServerPacket::ProfileInfo, ServerPacket::ProfileEvents] {
                assert!(response.of_kind(kind).next().is_some(), "no {kind:?}");
            }
        }
    });
}

#[test]
fn server_logs_arrive() {
    on_each_route(|route| {
        // Logs follow the query's compression at the one revision, and not at the other.
        for revision in [54480, 54495] {
            let mut client = route.connect_at(revision);
            for mut query in plain_and_compressed("SELECT 7") {
                query.settings.push(Setting::new("send_logs_level", "trace"));
                let response = client.run(&query).unwrap();
                assert_eq!(response.value().unwrap(), "7");
                assert!(response.of_kind(ServerPacket::Log).any(|log| log.row_count() > 0));
            }
        }
    });
}

#[test]
fn cancel_ends_the_query_and_keeps_the_session() {
    on_each_route(|route| {
        let mut client = route.connect();
        let sql = "SELECT sleepEachRow(0.05) FROM numbers(6000) SETTINGS max_block_size = 1";
        for query in plain_and_compressed(sql) {
            let id = unique_name("cancelled");
            client.send_query(&Query { id: id.clone().into(), ..query }).unwrap();
            while client.next_data().unwrap().row_count() == 0 {}
            assert!(route.server.is_running_query(&id));

            client.cancel().unwrap();
            assert!(client.finish().unwrap().row_count() < 5999);
            eventually("the server has dropped the query", || !route.server.is_running_query(&id));
            // One that comes too late has no answer, and must not hit the next query.
            client.cancel().unwrap();
            assert_eq!(client.value("SELECT sum(number) FROM numbers(1000000)").unwrap(), "499999500000");
        }
    });
}

#[test]
fn an_exception_may_follow_rows() {
    on_each_route(|route| {
        let mut client = route.connect();
        let sql = "SELECT throwIf(number = 900000) FROM numbers(1000000) SETTINGS max_block_size = 1000";
        for query in plain_and_compressed(sql) {
            assert_eq!(client.run(&query).unwrap_err().code(), Some(395));
            client.ping().unwrap();
            assert_eq!(client.value("SELECT 1").unwrap(), "1");
        }
    });
}

#[test]
fn tables_status_is_answered_by_the_server() {
    on_each_route(|route| {
        route.create_table("n UInt64");
        let mut client = route.connect();
        let tables = ["t", "no_such_table"].map(|table| (route.database.clone(), table.to_owned()));
        let mut request = Vec::new();
        TablesStatusRequest { tables: tables.into() }.encode(client.revision(), &mut request);
        client.send_raw(&request).unwrap();

        let packet = client.next_packet().unwrap();
        let (response, _) = TablesStatusResponse::decode(&packet.bytes, client.revision()).unwrap();
        let known: Vec<_> =
            response.tables.iter().map(|status| (&*status.database, &*status.table)).collect();
        assert_eq!(known, [(&*route.database, "t")]);
        assert_eq!(client.value("SELECT 1").unwrap(), "1");
    });
}

#[test]
fn packets_may_arrive_a_byte_at_a_time() {
    on_each_route(|route| {
        let mut client = route.connect();
        let mut bytes = Vec::new();
        Query::new("SELECT 'piecemeal'").encode(client.revision(), &mut bytes);
        encode_empty_data(client.revision(), false, &mut bytes);
        for byte in bytes {
            client.send_raw(&[byte]).unwrap();
        }
        assert_eq!(client.finish().unwrap().value().unwrap(), "piecemeal");
    });
}
