//! `validate_checksum` stops a damaged frame at the gateway. Without it, frames are the receiver's concern.

use housegate_proto::{Method, Query, Setting, WalkError};
use housegate_tests::{ClickHouse, ClientError, Column, Direction, FaultRelay, Gateway};
use serde_json::json;

use crate::support::{OURS, connect};

/// Nothing in it repeats, so LZ4 leaves it as it is.
const INTACT: &str = "abcdefghijklmnopqrstuvwxyz";
const DAMAGED: &str = "abcdefghijkl#nopqrstuvwxyz";

fn gateway_before(relay: &FaultRelay, validate_checksum: bool) -> Gateway {
    Gateway::start(json!({ "upstream": relay.address(), "validate_checksum": validate_checksum }))
}

fn compressed(sql: String) -> Query {
    let settings = vec![Setting::new("network_compression_method", "LZ4")];
    Query { compression: true, settings, ..Query::new(sql) }
}

#[track_caller]
fn assert_our_checksum_error(error: &ClientError) {
    let text = error.to_string();
    assert!(text.contains(OURS) && text.contains("checksum"), "{error:?}");
}

fn error_of_a_damaged_result(validate_checksum: bool) -> ClientError {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let gateway = gateway_before(&relay, validate_checksum);
    let query = compressed(format!("SELECT lower('{}') AS text", INTACT.to_uppercase()));
    let mut client = connect(gateway.address());
    assert_eq!(client.run(&query).unwrap().value().unwrap(), INTACT);

    relay.replace(Direction::ToClient, INTACT, DAMAGED);
    client.run(&query).unwrap_err()
}

/// The error, and how often the damaged frame reached the server.
fn outcome_of_a_damaged_upload(validate_checksum: bool) -> (ClientError, usize) {
    let server = ClickHouse::shared();
    let table = format!("{}.t", server.create_database("checksum"));
    server.sql(&format!("CREATE TABLE {table} (text String) ENGINE = Memory"));
    let behind = FaultRelay::start(server.address());
    let gateway = gateway_before(&behind, validate_checksum);
    let in_front = FaultRelay::start(gateway.address());

    let mut client = connect(in_front.address());
    client.upload_with(Method::Lz4);
    let mut insert = || {
        client.begin_insert(&compressed(format!("INSERT INTO {table} VALUES")))?;
        client.send_block(&[Column::string("text", [INTACT])])?;
        client.end_upload()?;
        client.finish()
    };
    insert().unwrap();
    in_front.replace(Direction::ToServer, INTACT, DAMAGED);
    let error = insert().unwrap_err();
    assert_eq!(server.sql(&format!("SELECT text FROM {table}")), INTACT);
    (error, behind.times_sent(DAMAGED))
}

#[test]
fn a_damaged_result_becomes_an_exception() {
    assert_our_checksum_error(&error_of_a_damaged_result(true));
}

#[test]
fn a_damaged_upload_never_reaches_the_server() {
    let (error, times_forwarded) = outcome_of_a_damaged_upload(true);
    assert_our_checksum_error(&error);
    assert_eq!(times_forwarded, 0);
}

#[test]
fn by_default_a_damaged_result_is_left_to_the_client() {
    let error = error_of_a_damaged_result(false);
    assert!(matches!(error, ClientError::Walk(WalkError::ChecksumMismatch)), "{error:?}");
}

#[test]
fn by_default_a_damaged_upload_is_left_to_the_server() {
    let (error, times_forwarded) = outcome_of_a_damaged_upload(false);
    assert!(error.code().is_some() && !error.to_string().contains(OURS), "{error:?}");
    assert_eq!(times_forwarded, 1);
}
