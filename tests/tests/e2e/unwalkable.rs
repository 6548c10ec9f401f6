//! Blocks whose end cannot be found: aggregate states, and type names in binary. They must not break a query.

use std::io::Read;

use housegate_proto::{BlockHeader, Query, ServerPacket, Setting, put_string};
use housegate_tests::{ClickHouse, Client, ClientError, FaultRelay, Gateway, Login};
use serde_json::json;

use crate::support::{assert_ours, connect, connect_to, on_each_route, plain_and_compressed, wait_at_rest};

/// At this revision no packet of a small response but the last can end in the code of EndOfStream, so a
/// test finds the end without walking either.
pub const TERSE_REVISION: u64 = 54450;

/// A number that is easy to find on the wire. It is also its own `sum` state.
const MARK: u64 = 0x1122_3344_5566_7788;

const BINARY_TYPES: &str = "output_format_native_encode_types_in_binary_format";

fn holds(bytes: &[u8], part: impl AsRef<[u8]>) -> bool {
    memchr::memmem::find(bytes, part.as_ref()).is_some()
}

/// The bytes of a response that holds [`MARK`].
pub fn raw_response(client: &mut Client, query: &Query) -> Vec<u8> {
    client.send_query(query).unwrap();
    let mut response = Vec::new();
    while !(holds(&response, MARK.to_le_bytes()) && response.ends_with(&[ServerPacket::EndOfStream.code()])) {
        let mut piece = [0; 4096];
        let length = client.socket().read(&mut piece).unwrap();
        assert!(length > 0, "closed after {}", response.escape_ascii());
        response.extend(&piece[..length]);
    }
    response
}

pub fn select_state() -> Query {
    Query::new(format!("SELECT sumState(toUInt64({MARK}))"))
}

fn upload_state(client: &mut Client, query: &Query) -> Result<(), ClientError> {
    let mut block = Vec::new();
    BlockHeader { columns: 1, rows: 1 }.encode(&mut block);
    put_string("state", &mut block);
    put_string("AggregateFunction(sum, UInt64)", &mut block);
    block.push(0);
    block.extend(21_u64.to_le_bytes());

    client.begin_insert(query)?;
    client.send_raw(&client.data_packet("", &block))?;
    client.end_upload()?;
    client.finish().map(drop)
}

#[test]
fn states_reach_the_client_and_the_session_goes_on() {
    on_each_route(|route| {
        let mut client = route.connect_at(TERSE_REVISION);
        for _ in 0..2 {
            assert!(holds(&raw_response(&mut client, &select_state()), "AggregateFunction(sum, UInt64)"));
            client.ping().unwrap();
            assert_eq!(client.value("SELECT currentDatabase()").unwrap(), route.database);
        }
    });
}

#[test]
fn states_reach_the_server_and_the_session_goes_on() {
    on_each_route(|route| {
        route.create_table("state AggregateFunction(sum, UInt64)");
        let mut client = route.connect();
        for query in plain_and_compressed("INSERT INTO t VALUES") {
            upload_state(&mut client, &query).unwrap();
        }
        assert_eq!(client.value("SELECT sumMerge(state) FROM t").unwrap(), "42");
    });
}

#[test]
fn large_states_go_both_ways_between_servers() {
    let server = ClickHouse::shared();
    let table = format!("{}.t", server.create_database("states"));
    let columns = "k UInt8, state AggregateFunction(uniqExact, String)";
    server.sql(&format!("CREATE TABLE {table} ({columns}) ENGINE = AggregatingMergeTree ORDER BY k"));
    let remote = format!("remote('{}', {table})", Gateway::shared().address());

    let caller = ClickHouse::shared_b();
    let states = "SELECT number % 5 AS k, uniqExactState(toString(number)) FROM numbers(200000) GROUP BY k";
    caller.sql(&format!("INSERT INTO FUNCTION {remote} {states}"));
    assert_eq!(server.sql(&format!("SELECT uniqExactMerge(state) FROM {table}")), "200000");
    let merged_here = format!("SELECT uniqExactMerge(state) FROM (SELECT state FROM {remote} LIMIT 100)");
    assert_eq!(caller.sql(&merged_here), "200000");
}

#[test]
fn a_connection_that_carried_states_serves_nobody_else() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = Gateway::before(relay.address());
    let connect_terse =
        || Client::connect(gateway.address(), &Login::default().revision(TERSE_REVISION)).unwrap();
    raw_response(&mut connect_terse(), &select_state());
    wait_at_rest(&gateway);

    assert_eq!(connect_terse().value("SELECT 'the next client'").unwrap(), "the next client");
    let connections = relay.client_bytes();
    let carrier = connections.iter().find(|sent| holds(sent, "sumState")).unwrap();
    assert!(!holds(carrier, "the next client"));
}

#[test]
fn under_a_policy_uploaded_states_are_refused_by_name() {
    let server = ClickHouse::shared();
    let database = server.create_database("states");
    server.sql(&format!("CREATE TABLE {database}.t (state AggregateFunction(sum, UInt64)) ENGINE = Memory"));
    let auth = json!({ "enabled": true, "allow_no_auth": true });
    let gateway = Gateway::start(json!({ "upstream": server.address(), "auth": auth }));

    let refused =
        upload_state(&mut connect_to(gateway.address(), &database), &Query::new("INSERT INTO t VALUES"));
    assert_ours(&refused.unwrap_err(), 48, "AggregateFunction");
    assert_eq!(connect(gateway.address()).value(&format!("SELECT count() FROM {database}.t")).unwrap(), "0");
}

#[test]
fn binary_type_names_pass_however_they_were_asked_for() {
    on_each_route(|route| {
        let sql = format!("SELECT materialize({MARK}) AS n, ['x'] AS list");
        let in_packet = Query { settings: vec![Setting::new(BINARY_TYPES, "1")], ..Query::new(sql.clone()) };
        let in_clause = Query::new(format!("{sql} SETTINGS {BINARY_TYPES} = 1"));
        let set = format!("SET {BINARY_TYPES} = 1");
        for (before, query) in [("SELECT 1", in_packet), ("SELECT 1", in_clause), (&set, Query::new(sql))] {
            let mut client = route.connect_at(TERSE_REVISION);
            client.execute(before).unwrap();
            for _ in 0..2 {
                let response = raw_response(&mut client, &query);
                assert!(
                    holds(&response, "list") && !holds(&response, "Array"),
                    "{}",
                    response.escape_ascii()
                );
            }
        }
    });
}
