//! The serialization kinds. Each scenario checks the kind bytes, since the server chooses them.

use housegate_proto::{Method, QueryKind, Revision, Stage, put_string};
use housegate_tests::{ClickHouse, Response};

use super::checks::{Route, Table, after_first_type};

/// The flag for a custom serialization, and then the kinds.
fn assert_kinds(response: &Response, data_type: &str, kinds: &[u8]) {
    let column = after_first_type(response.blocks().next().unwrap(), data_type);
    let expected = if kinds.is_empty() { vec![0] } else { [&[1], kinds].concat() };
    assert_eq!(column[..expected.len()], expected, "{data_type}");
}

/// A table of mostly default values, which the server keeps and sends as sparse columns.
fn sparse_table() -> String {
    let server = ClickHouse::shared();
    let table = format!("{}.sparse", server.create_database("kinds"));
    server.sql(&format!(
        "CREATE TABLE {table} (id UInt64, n UInt32, s String, never String, maybe Nullable(String),
            t Tuple(UInt64, Tuple(String, UInt64)), p Point, m Map(String, UInt8), o Nullable(Tuple(UInt8, String)),
            j JSON(a UInt8))
         ENGINE = MergeTree ORDER BY id
         SETTINGS ratio_of_defaults_for_sparse_serialization = 0.5, nullable_serialization_version = 'allow_sparse',
            enable_nullable_tuple_type = 1"
    ));
    server.sql(&format!(
        "INSERT INTO {table} WITH number % 150 = 7 AS rare
         SELECT number, rare * number, if(rare, 'text', ''), '', if(rare, 'text', NULL),
            (number, (if(rare, 'text', ''), number)), (rare, 0), map(), if(rare, (1, 'text'), NULL),
            '{{}}' FROM numbers(400)"
    ));
    table
}

pub fn sparse(route: &Route) {
    let source = sparse_table();
    let everything = format!("SELECT * FROM {source}");
    let copy = Table::like(&everything);
    for mut session in route.sessions(&[54465, 54483, 54495]) {
        let nullable: &[u8] = if session.revision() >= Revision::SPARSE_NULLABLE { &[1] } else { &[] };
        for (column, data_type, kinds) in [
            ("n", "UInt32", &[1][..]),
            ("s", "String", &[1]),
            ("never", "String", &[1]),
            ("maybe", "Nullable(String)", nullable),
            ("t", "Tuple(UInt64, Tuple(String, UInt64))", &[0, 0, 0, 1, 0]),
        ] {
            assert_kinds(&session.select(&format!("SELECT {column} AS c0 FROM {source}")), data_type, kinds);
        }
        session.round_trip(&everything, &copy);
        let rows = session.select(&format!("SELECT n, s, maybe FROM {source}")).rows().unwrap();
        assert_eq!(rows[156..158], [["0", "", "NULL"], ["157", "text", "text"]]);
    }
}

pub fn replicated(route: &Route) {
    let values = [
        ("toString(number)", "String"),
        ("nullIf(toString(number), '1')", "Nullable(String)"),
        ("[toString(number)]", "Array(String)"),
        (
            "if(number = 1, NULL, (number, 'x'))::Nullable(Tuple(UInt64, String))",
            "Nullable(Tuple(UInt64, String))",
        ),
        ("(number, 1)::Point", "Point"),
        ("[(number, 1)]::Ring::Geometry", "Geometry"),
        ("[number, 1]::QBit(Float64, 2)", "QBit(Float64, 2)"),
        ("number::Variant(String, UInt64)", "Variant(String, UInt64)"),
        (r#"('{"a":' || toString(number) || '}')::JSON(a UInt8)"#, "JSON(a UInt8)"),
        ("map(number, 'v')", "Map(UInt64, String)"),
        ("(number, toString(number))", "Tuple(UInt64, String)"),
        ("number::Dynamic", "Dynamic"),
        (r#"('{"a":' || toString(number) || '}')::JSON"#, "JSON"),
    ];
    for (value, data_type) in values {
        let source =
            Table::like(&format!("SELECT {value} AS c0, range(number * 9) AS copies FROM numbers(4)"));
        let sql = format!("SELECT c0, copies FROM ({}) ARRAY JOIN copies", source.select());
        let copy = Table::like(&sql);
        for mut session in route.sessions(&[54482, 54495]) {
            // The server fails on receiving some of the types that it sends replicated, such as Array.
            let uploads = matches!(data_type, "String" | "Nullable(String)");
            let response = if uploads { session.round_trip(&sql, &copy) } else { session.select(&sql) };
            assert_kinds(&response, data_type, &[4]);
        }
    }
    let source = sparse_table();
    let repeat = |columns: &str| format!("SELECT {columns} FROM {source} ARRAY JOIN range(id % 5) AS copy");
    for mut session in route.sessions(&[54482, 54495]) {
        assert_kinds(
            &session.select(&repeat("[toLowCardinality(s)] AS c0")),
            "Array(LowCardinality(String))",
            &[4],
        );
        let response = session.select(&repeat("s AS c0, *, (s, t, copy)"));
        // A stack of three kinds: default, sparse, replicated.
        assert_kinds(&response, "String", &[5, 3, 0, 1, 3]);
        assert_eq!(response.row_count(), 800);
    }
}

/// Servers send these only to each other: for part of a query, with compression on.
pub fn detached(route: &Route) {
    let source = sparse_table();
    let queries = [
        (
            "SELECT toString(number) AS c0, [number::Dynamic], (1, number) FROM numbers(9)".to_owned(),
            "String",
            2,
        ),
        (
            "SELECT arrayReduce('uniqState', [number]) AS c0 FROM numbers(9)".to_owned(),
            "AggregateFunction(uniq, UInt64)",
            2,
        ),
        (format!("SELECT s AS c0, * FROM {source}"), "String", 3),
    ];
    for revision in [54478, 54492] {
        for method in [Method::Lz4, Method::Zstd] {
            let mut session = route.session(revision, Some(method));
            for (sql, data_type, kind) in &queries {
                let mut query = session.query(sql);
                query.client_info.kind = QueryKind::Secondary;
                query.client_info.initial_user = "default".into();
                query.stage = Stage::MERGEABLE_STATE;
                let response = session.check(&query);
                let block = response.blocks().next().unwrap().block_bytes().unwrap();
                let mut marker = Vec::new();
                put_string(data_type, &mut marker);
                marker.extend([1, *kind]);
                assert!(
                    block.windows(marker.len()).any(|bytes| bytes == marker),
                    "{sql}: {}",
                    block.escape_ascii()
                );
            }
        }
    }
}
