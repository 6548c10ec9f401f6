//! What is not a good login gets a close, with a reason that its sender can read.

use std::io::{Read, Write};
use std::net::TcpStream;

use housegate_proto::{Exception, put_string, put_varint};
use housegate_tests::{ClickHouse, Gateway, Login, PATIENCE, eventually, free_address, http_request};
use serde_json::json;

use crate::support::{OURS, assert_ours, connect, locate, login_error, wait_at_rest};

/// A TLS record header and the start of its ClientHello.
const TLS_HELLO: &[u8] = b"\x16\x03\x01\x00\xc8\x01\x00\x00\xc4\x03\x03";
const TLS_ALERT: u8 = 0x15;

/// The start of a Hello whose client name claims `length` bytes.
fn hello_claiming(length: u64) -> Vec<u8> {
    let mut bytes = vec![0];
    put_varint(length, &mut bytes);
    bytes
}

/// A gateway whose handshake timer is too far off to be what closes a connection.
fn patient_gateway() -> Gateway {
    Gateway::start(json!({ "upstream": ClickHouse::shared().address(), "handshake_timeout": "10m" }))
}

fn send(gateway: &Gateway, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(gateway.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

/// All that the gateway says until it closes. A reset would cost the sender the reason, so it fails.
#[track_caller]
fn answer(mut stream: TcpStream) -> Vec<u8> {
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).expect("an orderly close");
    answer
}

/// The message of the exception, one of ours, that ends the connection.
#[track_caller]
fn refusal(stream: TcpStream) -> String {
    let (exception, _) = Exception::decode(&answer(stream)).expect("an exception");
    assert!(exception.message.starts_with(OURS), "{exception:?}");
    exception.message
}

#[test]
fn garbage_gets_an_exception() {
    let gateway = patient_gateway();
    for garbage in [&[0xff; 64][..], b"\x01\x02\x03 this is no protocol", &[&[0][..], &[0x80; 32]].concat()] {
        refusal(send(&gateway, garbage));
    }
    wait_at_rest(&gateway);
    assert_eq!(connect(gateway.address()).value("SELECT 1").unwrap(), "1");
}

#[test]
fn an_http_request_gets_an_http_answer() {
    let gateway = patient_gateway();
    for (method, body) in [("GET", ""), ("POST", "SELECT 1")] {
        let response = http_request(gateway.address(), method, "/", &[], body.as_bytes()).unwrap();
        assert!(response.status == 400 && response.body.contains("native"), "{response:?}");
    }
}

#[test]
fn a_tls_hello_gets_a_tls_alert() {
    let gateway = patient_gateway();
    let answer = answer(send(&gateway, &[TLS_HELLO, &[0; 194]].concat()));
    assert!(matches!(answer[..], [TLS_ALERT, 3, _, 0, 2, 2, _]), "{answer:?}");
}

#[test]
fn a_half_sent_hello_runs_into_the_handshake_timeout() {
    let gateway = Gateway::before(ClickHouse::shared().address());
    let hello = Login::default().hello_bytes();
    let (half, silent) = (send(&gateway, &hello[..hello.len() / 2]), send(&gateway, &[]));
    assert!(refusal(half).contains("handshake_timeout"));
    answer(silent);
    wait_at_rest(&gateway);
}

#[test]
fn an_absurd_length_is_refused_at_once() {
    let gateway = patient_gateway();
    for length in [1 << 30, 1 << 40, u64::MAX] {
        assert!(refusal(send(&gateway, &hello_claiming(length))).contains("Hello"));
    }

    let mut client = connect(gateway.address());
    let mut query = vec![1];
    put_varint(1 << 40, &mut query);
    client.send_raw(&query).unwrap();
    let error = client.finish().unwrap_err();
    assert!(
        error.to_string().contains(OURS) && error.to_string().contains("max_query_packet_bytes"),
        "{error:?}"
    );
    drop(client);
    wait_at_rest(&gateway);
}

#[test]
fn claimed_lengths_cost_no_memory() {
    const SESSIONS: usize = 100;
    let gateway = patient_gateway();
    connect(gateway.address()).execute("SELECT 1").unwrap();
    let before = gateway.resident_bytes();

    // Each claim is within its limit, so the gateway has to wait for the rest.
    let mut query = vec![1];
    put_varint(200 << 20, &mut query);
    put_string("the start of a query id", &mut query);
    let _waiting: Vec<_> = (0..SESSIONS)
        .map(|_| {
            let mut client = connect(gateway.address());
            client.send_raw(&query).unwrap();
            (client, send(&gateway, &hello_claiming(60_000)))
        })
        .collect();
    eventually("all have arrived", || gateway.sessions().len() == 2 * SESSIONS);
    assert_eq!(connect(gateway.address()).value("SELECT 1").unwrap(), "1");

    let grown = gateway.peak_resident_bytes().saturating_sub(before);
    assert!(grown < 32 << 20, "the gateway grew by {grown} bytes");
}

#[test]
fn a_login_that_cannot_be_relayed_is_refused_by_name() {
    let gateway = patient_gateway();
    let login = Login::default().user(" SSH KEY AUTHENTICATION default");
    assert_ours(&login_error(gateway.address(), &login), 48, "SSH");
}

#[test]
fn a_wrong_password_is_exception_516() {
    let address = Gateway::shared().address();
    for (user, password) in [("svc", "not-the-password"), ("svc", ""), ("nobody", "s3cret")] {
        let error = login_error(address, &Login::default().user(user).password(password));
        assert_eq!(error.code(), Some(516), "{error:?}");
    }
    assert!(!Gateway::shared().log().contains("not-the-password"));
}

#[test]
fn an_unreachable_clickhouse_is_an_exception_that_names_it() {
    let nowhere = free_address();
    let gateway = Gateway::builder().config(json!({ "upstream": nowhere })).spawn();
    gateway.wait_live();
    assert_ours(&locate(gateway.address(), "default").unwrap_err(), 279, &nowhere.to_string());
}

#[test]
fn a_session_outlives_a_clickhouse_that_was_unreachable_for_a_while() {
    let server = ClickHouse::start("a");
    let gateway = Gateway::before(server.address());
    let mut client = connect(gateway.address());
    client.execute("SELECT 1").unwrap();

    server.kill();
    assert_ours(&client.execute("SELECT 1").unwrap_err(), 279, &server.address().to_string());
    server.restart();
    assert_eq!(client.value("SELECT 1").unwrap(), "1");
}
