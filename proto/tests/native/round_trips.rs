//! Each packet decodes to what was encoded, at every revision, and every cut of it is Incomplete.

use std::fmt::Debug;

use bytes::Bytes;
use housegate_proto::*;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::support::{seeded, walk};

fn revisions() -> impl Iterator<Item = Revision> {
    (Revision::OLDEST.0..=Revision::LATEST.0).map(Revision)
}

/// Returns the bytes, and what they decode to, which lacks the fields that the revision lacks.
fn round_trip<T: Debug>(
    value: &T,
    encode: impl Fn(&T, &mut Vec<u8>),
    decode: impl Fn(&[u8]) -> Decoded<T>,
) -> (Vec<u8>, T) {
    let (mut bytes, mut again) = (Vec::new(), Vec::new());
    encode(value, &mut bytes);
    for cut in 0..bytes.len() {
        assert_eq!(decode(&bytes[..cut]).unwrap_err(), DecodeError::Incomplete);
    }
    let (decoded, length) = decode(&[&bytes[..], b"next"].concat()).unwrap();
    encode(&decoded, &mut again);
    assert_eq!((length, &again), (bytes.len(), &bytes));
    (bytes, decoded)
}

/// The walker must agree with the decoder on the packet's length.
fn server_packet<T: Debug + PartialEq>(
    value: T,
    encode: impl Fn(&T, Revision, &mut Vec<u8>),
    decode: impl Fn(&[u8], Revision) -> Decoded<T>,
) {
    for revision in revisions() {
        let (bytes, decoded) =
            round_trip(&value, |value, out| encode(value, revision, out), |input| decode(input, revision));
        assert!(revision < Revision::LATEST || decoded == value);
        let packets = walk(&mut PacketWalker::from_server(revision, true), &bytes, &[1]).unwrap();
        assert_eq!(packets, [(bytes.len(), Packet { code: bytes[0], block: None })]);
    }
}

fn decode_query(input: &[u8], revision: Revision) -> Decoded<Query> {
    let length = Query::measure(input, revision, 1 << 20)?;
    Ok((Query::decode(Bytes::copy_from_slice(&input[..length]), revision)?, length))
}

prop_compose! {
    fn any_settings()(entries in vec(("[a-z]{1,9}", any::<u64>(), ".{0,20}"), 0..3)) -> Vec<Setting> {
        entries.into_iter().map(|(name, flags, value)| Setting { name: name.into(), flags, value: value.into() }).collect()
    }
}

prop_compose! {
    fn any_client_info()(
        texts in vec(vec(any::<u8>(), 0..9).prop_map(Bytes::from), 14),
        numbers: [u64; 11],
        flags: [bool; 5],
        interface in 1..5_u8,
    ) -> ClientInfo {
        let (mut texts, mut numbers) = (texts.into_iter(), numbers.into_iter());
        let (mut text, mut number) = (|| texts.next().unwrap(), || numbers.next().unwrap());
        let interface = match interface {
            1 => Interface::Tcp(TcpClient {
                os_user: text(),
                hostname: text(),
                name: text(),
                version_major: number(),
                version_minor: number(),
                version_patch: number(),
                revision: number(),
            }),
            2 => Interface::Http(HttpClient {
                method: 2,
                user_agent: text(),
                forwarded_for: text(),
                referer: text(),
                handler: text(),
                url: text(),
            }),
            other => Interface::Other(other),
        };
        ClientInfo {
            kind: if flags[0] { QueryKind::Initial } else { QueryKind::Secondary },
            initial_user: text(),
            initial_query_id: text(),
            initial_address: text(),
            start_time_micros: number(),
            interface,
            quota_key: text(),
            distributed_depth: number(),
            trace: flags[1].then(|| TraceContext { trace_id: [1; 16], span_id: [2; 8], state: text(), flags: 1 }),
            collaborate_with_initiator: number(),
            replica_count: number(),
            replica_number: number(),
            script_query_number: number(),
            script_line_number: number(),
            jwt: flags[2].then(&mut text),
            agent: text(),
            internal: flags[3],
            current_roles: flags[4].then(|| vec![text(), text()]),
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn query(
        client_info in prop_oneof![9 => any_client_info(), 1 => Just(ClientInfo::default())],
        settings in any_settings(),
        parameters in any_settings(),
        sql in vec(any::<u8>(), 0..200),
        compression: bool,
        older in Revision::OLDEST.0..Revision::LATEST.0,
    ) {
        let query = Query { id: "id".into(), client_info, settings, parameters, compression, ..Query::new(sql) };
        for revision in [Revision(older), Revision::LATEST] {
            let encode = |query: &Query, out: &mut Vec<u8>| query.encode(revision, out);
            let (_, decoded) = round_trip(&query, encode, |input| decode_query(input, revision));
            prop_assert_eq!((&decoded.sql, decoded.compression), (&query.sql, compression));
            prop_assert!(revision < Revision::LATEST || decoded == query);
        }
    }
}

#[test]
fn handshake() {
    let client = ClientHello {
        client_name: "driver".into(),
        version_major: 26,
        version_minor: 300,
        revision: Revision(54468),
        database: "données".into(),
        user: "alice".into(),
        password: vec![0xff, 0],
    };
    assert_eq!(round_trip(&client, ClientHello::encode, ClientHello::decode).1, client);

    let server = ServerHello {
        version_patch: 3,
        parallel_replicas_version: 9,
        sends: Chunking::ChunkedOptional,
        receives: Chunking::Chunked,
        password_rules: vec![PasswordRule { pattern: ".{8}".into(), message: "be longer".into() }],
        nonce: u64::MAX - 1,
        settings: vec![Setting::new("max_threads", "2")],
        query_plan_version: 21,
        cluster_function_version: 14,
        ..ServerHello::new("ClickHouse", Revision::LATEST)
    };
    let addendum = Addendum { quota_key: "key".into(), parallel_replicas_version: 9, ..Addendum::default() };
    for revision in revisions() {
        // A client that asked for more must follow the stated revision.
        let decode = |input: &[u8]| ServerHello::decode(input, Revision(60_000));
        let (_, decoded) = round_trip(&server, |hello, out| hello.encode(revision, out), decode);
        assert_eq!(decoded.revision, revision);
        assert_eq!(decoded.requires_chunks(), revision >= Revision::CHUNKED_PACKETS);
        assert!(revision < Revision::LATEST || decoded == server);

        let decode = |input: &[u8]| Addendum::decode(input, revision);
        let (bytes, decoded) = round_trip(&addendum, |addendum, out| addendum.encode(revision, out), decode);
        assert_eq!(bytes.is_empty(), revision < Revision::ADDENDUM);
        assert!(revision < Revision::LATEST || decoded == addendum);
    }
}

#[test]
fn server_packets() {
    let exception = Exception { stack_trace: "0. main".into(), ..Exception::new(-81, "no such database") };
    server_packet(exception, |value, _, out| value.encode(out), |input, _| Exception::decode(input));
    let progress = Progress {
        read_rows: 1,
        read_bytes: 200,
        total_rows: 30_000,
        total_bytes: 4,
        written_rows: 5,
        written_bytes: 6,
        elapsed_nanos: u64::MAX,
    };
    server_packet(progress, Progress::encode, Progress::decode);
    let profile = ProfileInfo {
        rows: 300,
        applied_aggregation: true,
        rows_before_aggregation: 900,
        ..Default::default()
    };
    server_packet(profile, ProfileInfo::encode, ProfileInfo::decode);
    let columns = TableColumns { table: "t".into(), description: "columns".repeat(30) };
    server_packet(columns, |value, _, out| value.encode(out), |input, _| TableColumns::decode(input));
    let update = TimezoneUpdate { timezone: "Asia/Tokyo".into() };
    server_packet(update, |value, _, out| value.encode(out), |input, _| TimezoneUpdate::decode(input));
    let tables = [Some(Replication { delay_seconds: 300, read_only: true }), None]
        .map(|replication| TableStatus { database: "d".into(), table: "t".into(), replication });
    server_packet(
        TablesStatusResponse { tables: tables.into() },
        TablesStatusResponse::encode,
        TablesStatusResponse::decode,
    );
}

#[test]
fn tables_status_request() {
    let request = TablesStatusRequest { tables: vec![("d".into(), "t".into()), (String::new(), "u".into())] };
    let decode = |input: &[u8]| TablesStatusRequest::decode(input, Revision::LATEST);
    assert_eq!(round_trip(&request, |request, out| request.encode(Revision::LATEST, out), decode).1, request);
}

#[test]
fn packet_kinds_are_listed_by_code() {
    for (code, kind) in (0..).zip(ClientPacket::ALL) {
        assert_eq!((u64::from(kind.code()), ClientPacket::from_code(code)), (code, Some(kind)));
    }
    for (code, kind) in (0..).zip(ServerPacket::ALL) {
        assert_eq!((u64::from(kind.code()), ServerPacket::from_code(code)), (code, Some(kind)));
    }
    assert_eq!(ServerPacket::from_code(256), None);
}
