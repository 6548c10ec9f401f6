use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use super::Direction::{ToClient, ToServer};
use super::*;
use crate::{PATIENCE, eventually};

/// A relay, and the listener behind it.
fn relay() -> (FaultRelay, TcpListener) {
    let listener = TcpListener::bind(free_address()).unwrap();
    (FaultRelay::start(listener.local_addr().unwrap()), listener)
}

/// The client's and the server's end of a new connection, once the relay carries it.
fn connect(relay: &FaultRelay, listener: &TcpListener) -> (TcpStream, TcpStream) {
    let ends = (TcpStream::connect(relay.address()).unwrap(), listener.accept().unwrap().0);
    ends.0.set_read_timeout(Some(PATIENCE)).unwrap();
    ends.1.set_read_timeout(Some(PATIENCE)).unwrap();
    ends
}

#[track_caller]
fn pass(from: &mut TcpStream, to: &mut TcpStream, bytes: &[u8]) {
    from.write_all(bytes).unwrap();
    expect(to, bytes);
}

#[track_caller]
fn expect(stream: &mut TcpStream, bytes: &[u8]) {
    let mut received = vec![0; bytes.len()];
    stream.read_exact(&mut received).unwrap();
    assert_eq!(received, bytes);
}

#[track_caller]
fn expect_end(stream: &mut TcpStream, ending: Ending) {
    let expected = match ending {
        Ending::Fin => Ok(0),
        Ending::Reset => Err(ErrorKind::ConnectionReset),
    };
    assert_eq!(stream.read(&mut [0]).map_err(|error| error.kind()), expected);
}

#[test]
fn relays_records_and_counts() {
    let (relay, listener) = relay();
    let (mut client, mut server) = connect(&relay, &listener);
    pass(&mut client, &mut server, b"ping ping");
    client.shutdown(Shutdown::Write).unwrap();
    expect_end(&mut server, Ending::Fin);
    pass(&mut server, &mut client, b"pong");
    assert_eq!(relay.client_bytes(), [b"ping ping"]);
    assert_eq!((relay.times_sent("ping"), relay.connections(), relay.open_connections()), (2, 1, 1));
    drop(server);
    eventually("the connection is gone", || relay.open_connections() == 0);
}

#[test]
fn cuts_now_with_either_ending() {
    let (relay, listener) = relay();
    for ending in [Ending::Fin, Ending::Reset] {
        let (mut client, mut server) = connect(&relay, &listener);
        relay.cut(ending);
        expect_end(&mut client, ending);
        expect_end(&mut server, ending);
    }
}

#[test]
fn cuts_once_after_a_count_of_bytes() {
    let (relay, listener) = relay();
    for ending in [Ending::Fin, Ending::Reset] {
        let (mut client, mut server) = connect(&relay, &listener);
        pass(&mut server, &mut client, b"not counted");
        relay.cut_after_bytes(ToClient, 5, ending);
        pass(&mut client, &mut server, b"the other way");
        pass(&mut server, &mut client, b"123");
        server.write_all(b"456789").unwrap();
        expect(&mut client, b"45");
        expect_end(&mut client, ending);
    }
    assert_eq!(relay.cuts(), 2);
}

#[test]
fn cuts_after_a_pattern_that_spans_writes() {
    let (relay, listener) = relay();
    let (mut client, mut server) = connect(&relay, &listener);
    relay.cut_after_pattern(ToServer, "INSERT", Ending::Fin);
    pass(&mut client, &mut server, b"an INS");
    client.write_all(b"ERT INTO").unwrap();
    expect(&mut server, b"ERT");
    expect_end(&mut server, Ending::Fin);
    expect_end(&mut client, Ending::Fin);
}

#[test]
fn cuts_in_place_of_a_reply() {
    let (relay, listener) = relay();
    let (mut client, mut server) = connect(&relay, &listener);
    relay.cut_at_reply_to("INSERT", Ending::Reset);
    pass(&mut server, &mut client, b"hello");
    pass(&mut client, &mut server, b"INSERT INTO t");
    server.write_all(b"done").unwrap();
    expect_end(&mut client, Ending::Reset);
}

#[test]
fn refuses_stalls_and_delays_until_restored() {
    let (relay, listener) = relay();
    let (mut client, mut server) = connect(&relay, &listener);
    relay.refuse();
    assert_eq!(TcpStream::connect(relay.address()).unwrap_err().kind(), ErrorKind::ConnectionRefused);

    let delay = Duration::from_millis(100);
    relay.delay(delay);
    let started = Instant::now();
    pass(&mut client, &mut server, b"late");
    assert!(started.elapsed() >= delay);

    relay.stall();
    client.write_all(b"held").unwrap();
    server.set_read_timeout(Some(delay * 3)).unwrap();
    assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    server.set_read_timeout(Some(PATIENCE)).unwrap();

    relay.restore();
    expect(&mut server, b"held");
    let (mut client, mut server) = connect(&relay, &listener);
    pass(&mut client, &mut server, b"again");
}

#[test]
fn replaces_a_pattern_in_one_direction() {
    let (relay, listener) = relay();
    let (mut client, mut server) = connect(&relay, &listener);
    relay.replace(ToClient, "good", "evil");
    pass(&mut client, &mut server, b"good");
    server.write_all(b"good, good, go").unwrap();
    expect(&mut client, b"evil, evil, go");
}
