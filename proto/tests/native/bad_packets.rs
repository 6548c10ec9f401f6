//! Decoders refuse bad input early, by name, and without showing secrets.

use bytes::Bytes;
use housegate_proto::*;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{block, seeded, string, words};

fn hello(user: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0][..], &string("driver"), &[1, 1, 1], &string("db")].concat();
    put_string(user, &mut bytes);
    put_string("hunter2", &mut bytes);
    bytes
}

#[test]
fn a_hello_that_cannot_be_one_fails_at_once() {
    for (start, found) in [(&b"G"[..], b'G'), (&[0x16], 0x16), (&[0x80], 0x80)] {
        assert_eq!(
            ClientHello::decode(start),
            Err(DecodeError::UnexpectedPacket { expected: "Hello", found })
        );
    }
    let too_long = DecodeError::TooLong { packet: "Hello", limit: 65_536 };
    assert_eq!(ClientHello::decode(&[0, 0x80, 0x80, 0x04]), Err(too_long));
    assert_eq!(ClientHello::decode(&[&[0][..], &[0xff; 10]].concat()), Err(DecodeError::VarintOverflow));
    assert_eq!(ClientHello::decode(&hello(b"\xff")), Err(DecodeError::NotUtf8("user name")));
}

#[test]
fn logins_with_their_own_handshake_are_named() {
    let special = |user| ClientHello::decode(&hello(user)).unwrap().0.special_login();
    assert_eq!(special(b" INTERSERVER SECRET "), Some("interserver secret"));
    assert_eq!(special(b" SSH KEY AUTHENTICATION alice"), Some("SSH key"));
    assert_eq!(special(b"alice"), None);
}

#[test]
fn debug_output_holds_no_secret() {
    let mut query = Query::new("SELECT 1");
    query.settings.push(Setting::custom("SQL_x_auth_token", "hunter2"));
    query.client_info.jwt = Some("hunter2".into());
    let shown = format!("{query:?} {:?}", ClientHello::decode(&hello(b"alice")));
    assert!(shown.contains("alice") && shown.contains("SQL_x_auth_token"));
    assert!(!shown.contains("hunter2") && !shown.contains("104, 117"), "{shown}");
}

#[test]
fn a_query_is_refused_as_soon_as_it_claims_too_much() {
    let mut bytes = Vec::new();
    Query::new(vec![b' '; 5000]).encode(Revision::LATEST, &mut bytes);
    assert_eq!(Query::measure(&bytes, Revision::LATEST, bytes.len()), Ok(bytes.len()));
    let too_long = DecodeError::TooLong { packet: "Query", limit: 4000 };
    assert_eq!(Query::measure(&bytes[..100], Revision::LATEST, 4000), Err(too_long));
    bytes.push(4);
    assert_eq!(Query::decode(bytes.into(), Revision::LATEST), Err(DecodeError::TrailingBytes("Query")));
}

#[test]
fn binary_settings_are_refused_by_name() {
    let error =
        Query::measure(&[&[1, 0, 0][..], &string("max_threads")].concat(), Revision(54412), 999).unwrap_err();
    assert!(error.to_string().contains("54429") && error.to_string().contains("54412"), "{error}");
}

#[test]
fn custom_settings_stay_one_literal() {
    assert_eq!(Setting::custom("SQL_x", r"a\' OR 'b").value, r"'a\\\' OR \'b'");
}

#[test]
fn chunked_framing_is_seen_and_never_passed_on() {
    let revision = Revision::CHUNKED_PACKETS;
    let asked = [string(""), string("notchunked"), string("chunked")].concat();
    let (addendum, _) = Addendum::decode(&asked, revision).unwrap();
    assert!(addendum.asks_for_chunks());
    let mut passed_on = Vec::new();
    addendum.encode(revision, &mut passed_on);
    assert!(!Addendum::decode(&passed_on, revision).unwrap().0.asks_for_chunks());

    let mut hello = ServerHello { sends: Chunking::Chunked, ..ServerHello::new("ClickHouse", revision) };
    hello.offer_unchunked();
    assert!(!hello.requires_chunks());
}

#[test]
fn string_rows_need_plain_strings_and_bytes_that_arrived() {
    let rows = |data_type, count, rest: &[u8]| {
        decode_string_rows(&[&[1, 0], &block(data_type, count, rest)[..]].concat(), Revision::LATEST)
    };
    let column = [&[0][..], &words(&[1, 3]), b"abc"].concat();
    assert_eq!(rows("String", 2, &column).unwrap().0, [["a"], ["bc"]]);
    assert_eq!(rows("String", 1_000_000, &column), Err(DecodeError::Incomplete));
    assert!(matches!(rows("String", u64::MAX, &column), Err(DecodeError::TooMany { .. })));
    assert_eq!(rows("UInt8", 1, &[0, 1]), Err(DecodeError::NotStringColumn { index: 0 }));
    let backwards = [&[0][..], &words(&[3, 1]), b"abc"].concat();
    assert_eq!(rows("String", 2, &backwards), Err(DecodeError::Invalid("string offset")));
}

proptest! {
    #![proptest_config(seeded(2000))]

    /// Mostly small bytes, which get further than uniform ones.
    #[test]
    fn measuring_and_decoding_agree_on_noise(
        noise in vec(prop_oneof![8 => 0..3_u8, 1 => any::<u8>()], 0..80),
        revision in (Revision::OLDEST.0..=Revision::LATEST.0).prop_map(Revision),
    ) {
        let packet = |code: u8| Bytes::from([&[code], &noise[..]].concat());
        match Query::measure(&packet(1), revision, usize::MAX) {
            Ok(length) => prop_assert!(Query::decode(packet(1).slice(..length), revision).is_ok()),
            Err(error) => prop_assert_eq!(Query::decode(packet(1), revision), Err(error)),
        }
        let lengths = [
            ClientHello::decode(&packet(0)).map(|decoded| decoded.1),
            ServerHello::decode(&packet(0), revision).map(|decoded| decoded.1),
            Exception::decode(&packet(2)).map(|decoded| decoded.1),
            TablesStatusRequest::decode(&packet(5), revision).map(|decoded| decoded.1),
            decode_string_rows(&packet(1), revision).map(|decoded| decoded.1),
        ];
        prop_assert!(lengths.into_iter().flatten().all(|length| length <= 1 + noise.len()));
    }
}
