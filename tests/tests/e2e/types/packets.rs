//! The packets around the blocks, at every revision, and what the walker must give up on.

use housegate_proto::{
    Method, ProfileInfo, Progress, Query, Revision, ServerPacket, Setting, TableColumns, TablesStatusRequest,
    TablesStatusResponse, WalkError, decode_string_rows,
};
use housegate_tests::{ClickHouse, Client, ClientError, Column, Login};

use super::checks::Route;

fn table(columns: &str) -> (String, String) {
    let database = ClickHouse::shared().create_database("packets");
    ClickHouse::shared().sql(&format!("CREATE TABLE {database}.t ({columns}) ENGINE = Memory"));
    (format!("{database}.t"), database)
}

pub fn every_revision(route: &Route) {
    let (table, _) = table("n UInt64, s String DEFAULT 'x'");
    for revision in Revision::OLDEST.0..=Revision::LATEST.0 {
        let mut client = Client::connect(route.address(), &Login::default().revision(revision)).unwrap();
        assert_eq!(client.revision(), Revision(revision));
        for compression in [false, true] {
            let query = |sql: String| Query { compression, ..Query::new(sql) };
            client.begin_insert(&query(format!("INSERT INTO {table} VALUES"))).unwrap();
            client.send_block(&[Column::uint64("n", [revision]), Column::string("s", ["text"])]).unwrap();
            client.end_upload().unwrap();
            client.finish().unwrap();
            let select = format!("SELECT s, toString(n) FROM {table} WHERE n = {revision} LIMIT 1");
            let response = client.run(&query(select)).unwrap();
            let expected = [["text".to_owned(), revision.to_string()]];
            assert_eq!(response.rows().unwrap(), expected);
            if !compression {
                let block = &response.blocks().next().unwrap().bytes;
                let (rows, length) = decode_string_rows(block, Revision(revision)).unwrap();
                assert_eq!((&rows[..], length), (&expected.clone().map(Vec::from)[..], block.len()));
            }
        }
        assert_eq!(client.execute("SELECT throwIf(1)").unwrap_err().code(), Some(395));
        client.ping().unwrap();
    }
}

pub fn totals_extremes_and_progress(route: &Route) {
    let sql = "SELECT number % 3 AS k, count() FROM numbers(100) GROUP BY k WITH TOTALS ORDER BY k LIMIT 2";
    for mut session in route.sessions(&[54429, 54460, 54469, 54480, 54481, 54495]) {
        let revision = session.revision();
        session.set("extremes", "1");
        session.set("send_logs_level", "trace");
        let response = session.select(sql);
        let only = |kind| response.of_kind(kind).next().unwrap_or_else(|| panic!("no {kind:?}"));
        assert_eq!(response.rows().unwrap(), [["0", "34"], ["1", "33"]]);
        assert_eq!(only(ServerPacket::Totals).rows().unwrap(), [["0", "100"]]);
        assert_eq!(only(ServerPacket::Extremes).row_count(), 2);
        assert_eq!(
            response.of_kind(ServerPacket::ProfileEvents).count() > 0,
            revision >= Revision::PROFILE_EVENTS
        );
        let (info, _) = ProfileInfo::decode(&only(ServerPacket::ProfileInfo).bytes, revision).unwrap();
        assert_eq!((info.rows, info.applied_limit, info.rows_before_limit), (2, true, 3));
        let progress =
            response.of_kind(ServerPacket::Progress).map(|packet| Progress::decode(&packet.bytes, revision));
        assert_eq!(progress.map(|decoded| decoded.unwrap().0.read_rows).sum::<u64>(), 100);
    }

    let (table, _) = table("n UInt64 DEFAULT 42");
    let mut client = route.session(Revision::LATEST.0, None).client;
    client.send_query(&Query::new(format!("INSERT INTO {table} VALUES"))).unwrap();
    let (columns, _) = TableColumns::decode(&client.next_packet().unwrap().bytes).unwrap();
    assert!(columns.description.contains("DEFAULT\t42"), "{columns:?}");
    client.next_data().unwrap();
    client.end_upload().unwrap();
    client.finish().unwrap();
}

pub fn parameters_and_external_tables(route: &Route) {
    let awkward = "it's a \\ back\\n\tslash\n";
    for mut session in route.sessions(&[54459, 54495]) {
        let mut query = session.query("SELECT {text:String}, sum(n), max(s) FROM extra");
        query.parameters.push(Setting::parameter("text", awkward));
        let client = &mut session.client;
        client.send_query_alone(&query).unwrap();
        client.send_table("extra", &[Column::uint64("n", [1, 2]), Column::string("s", ["a", "b"])]).unwrap();
        client.end_upload().unwrap();
        assert_eq!(client.finish().unwrap().rows().unwrap(), [[awkward, "3", "b"]]);
    }
}

pub fn tables_status(route: &Route) {
    let (_, database) = table("n UInt64");
    let request =
        TablesStatusRequest { tables: ["t", "absent"].map(|name| (database.clone(), name.into())).into() };
    for revision in [54429, 54495] {
        let mut client = route.session(revision, None).client;
        let mut bytes = Vec::new();
        request.encode(Revision(revision), &mut bytes);
        client.send_raw(&bytes).unwrap();
        let answer = client.next_packet().unwrap().bytes;
        let (response, length) = TablesStatusResponse::decode(&answer, Revision(revision)).unwrap();
        let tables: Vec<_> =
            response.tables.iter().map(|status| (&status.table[..], status.replication)).collect();
        assert_eq!((tables, length), (vec![("t", None)], answer.len()));
    }
}

pub fn states_without_rows(route: &Route) {
    for mut session in route.sessions(&[54429, 54495]) {
        assert_eq!(session.select("SELECT uniqState(number) FROM numbers(3) LIMIT 0").row_count(), 0);
        let empty_arrays = "SELECT materialize([]::Array(AggregateFunction(quantiles(0.5, 0.9), UInt8)))";
        assert_eq!(session.select(empty_arrays).row_count(), 1);
    }
}

/// The test client walks too, so it must be told at once, and not wait for bytes that never come.
pub fn what_cannot_be_walked(route: &Route) {
    let error_of = |revision, method, sql: &str| {
        let mut session = route.session(revision, method);
        match session.client.run(&session.query(sql)) {
            Err(ClientError::Walk(error)) if error.is_opaque() => error,
            other => panic!("{sql} gave {other:?}"),
        }
    };
    for (revision, method) in [(54429, None), (54495, None), (54495, Some(Method::Lz4))] {
        assert_eq!(error_of(revision, method, "SELECT uniqState(1)"), WalkError::AggregateStates);
        for value in
            ["1", "'text'", "[1]", "toFixedString('', 65)", "toDecimal256(1, 70)", "now('UTC')", "'{}'::JSON"]
        {
            let sql =
                format!("SELECT {value} SETTINGS output_format_native_encode_types_in_binary_format = 1");
            assert_eq!(error_of(revision, method, &sql), WalkError::BinaryTypeNames, "{value}");
        }
    }
}
