//! The default layout of each type, alone and nested.

use housegate_proto::Revision;

use super::cases;
use super::checks::{Route, Session, Table, after_first_type};

/// The oldest with settings, clickhouse-driver's, the last with varint strings, and the latest.
const REVISIONS: [u64; 4] = [54429, 54468, 54491, 54495];

const FLATTEN: &str = "output_format_native_use_flattened_dynamic_and_json_serialization";

fn select_list(expressions: &[String]) -> String {
    let columns: Vec<_> =
        expressions.iter().enumerate().map(|(index, value)| format!("{value} AS c{index}")).collect();
    format!("SELECT {} FROM numbers(19)", columns.join(", "))
}

fn round_trips(route: &Route, expressions: &[String], prepare: impl Fn(&mut Session)) {
    // Computing these takes the server much longer than sending them.
    let source = Table::like(&select_list(expressions));
    let sql = source.select();
    let copy = Table::like(&sql);
    for mut session in route.sessions(&REVISIONS) {
        prepare(&mut session);
        assert_eq!(session.round_trip(&sql, &copy).row_count(), 19);
    }
}

fn with_nested(expressions: Vec<String>) -> Vec<String> {
    [cases::nested(&expressions), expressions].concat()
}

/// The version at the start of a column's prefix.
fn version(session: &mut Session, value: &str, data_type: &str) -> u64 {
    let response = session.select(&format!("SELECT CAST(materialize({value}), '{data_type}') AS c0"));
    let column = after_first_type(response.blocks().next().unwrap(), data_type);
    let flag_bytes = usize::from(session.revision() >= Revision::CUSTOM_SERIALIZATION);
    u64::from_le_bytes(*column[flag_bytes..].first_chunk().unwrap())
}

fn dynamic_and_json_versions(session: &mut Session) -> (u64, u64) {
    (version(session, "1", "Dynamic"), version(session, r#"'{"a":1}'"#, "JSON"))
}

pub fn scalars(route: &Route) {
    round_trips(route, &[cases::nullable(&cases::scalars()), with_nested(cases::scalars())].concat(), |_| {});
    let sql = select_list(&with_nested(cases::transient()));
    for mut session in route.sessions(&REVISIONS) {
        assert_eq!(session.select(&sql).row_count(), 19);
    }
}

pub fn composites(route: &Route) {
    round_trips(route, &with_nested(cases::composites()), |_| {});
}

pub fn geometry_and_vectors(route: &Route) {
    round_trips(route, &with_nested(cases::geometry_and_vectors()), |_| {});
}

pub fn variant_dynamic_and_json(route: &Route) {
    round_trips(route, &with_nested(cases::self_describing()), |session| {
        let expected = if session.revision() >= Revision::DYNAMIC_AND_JSON_V2 { (2, 2) } else { (1, 0) };
        assert_eq!(dynamic_and_json_versions(session), expected);
    });
}

pub fn flattened_dynamic_and_json(route: &Route) {
    round_trips(route, &with_nested(cases::self_describing()), |session| {
        session.set(FLATTEN, "1");
        assert_eq!(dynamic_and_json_versions(session), (3, 3));
    });
}

pub fn json_as_string(route: &Route) {
    round_trips(route, &with_nested(cases::self_describing()), |session| {
        session.set("output_format_native_write_json_as_string", "1");
        assert_eq!(dynamic_and_json_versions(session).1, 1);
    });
}

/// LowCardinality keys of two and four bytes, and a Dynamic around the count at which its
/// flattened discriminators take a second byte.
pub fn wide_keys_and_discriminators(route: &Route) {
    for revision in [54468, 54495] {
        let mut session = route.session(revision, None);
        for (rows, width_flag) in [(300, 1), (70_000, 2)] {
            let response = session.select(&format!(
                "SELECT toLowCardinality(toString(number)) AS c0 FROM numbers({rows}) SETTINGS max_block_size = {rows}"
            ));
            // The custom flag and the version come first.
            assert_eq!(
                after_first_type(response.blocks().next().unwrap(), "LowCardinality(String)")[9],
                width_flag
            );
        }
    }
    for types in [255_u16, 256] {
        let values: Vec<_> =
            (1..=types).map(|width| format!("toFixedString('x', {width})::Dynamic")).collect();
        let table = Table::like(&format!("SELECT arrayJoin([{}, NULL]) AS c0", values.join(", ")));
        let mut session = route.session(Revision::LATEST.0, None);
        session.select(&table.select());
        session.set(FLATTEN, "1");
        let column = after_first_type(session.select(&table.select()).blocks().next().unwrap(), "Dynamic");
        assert_eq!(column[9..11], [types as u8 | 0x80, (types >> 7) as u8]);
    }
}

/// The server cuts these into frames of 1 MiB. They go back as one frame, as some drivers send them.
pub fn blocks_of_several_frames(route: &Route) {
    let sql = "SELECT number AS n, toFixedString('', 1500) AS blank, repeat(toString(number), number % 200) AS text,
        if(number % 1000 = 0, repeat('long', 10000), '') AS rare FROM numbers(3000)";
    let table = Table::like(sql);
    for mut session in route.sessions(&[54468, 54495]) {
        let response = session.round_trip(sql, &table);
        let block = response.blocks().next().unwrap();
        assert!(block.block_bytes().unwrap().len() > 5 << 20);
        assert_eq!(block.bytes.len() < 1 << 20, session.method.is_some());
    }
}
