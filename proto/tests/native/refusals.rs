//! What the walker gives up on, and whether it calls that opaque or corrupt.

use housegate_proto::{Method, PacketWalker, Revision, WalkError, encode_frame, put_varint};

use crate::support::{block, framed, server_walker, string, walk, words};

/// Walks one packet whole and byte by byte. `Ok` means that it ended at its last byte.
fn verdict(walker: impl Fn() -> PacketWalker, packet: &[u8]) -> Result<(), WalkError> {
    let whole = walk(&mut walker(), packet, &[usize::MAX]);
    assert_eq!(walk(&mut walker(), packet, &[1]), whole);
    assert_eq!(whole?.iter().map(|(end, _)| *end).collect::<Vec<_>>(), [packet.len()]);
    Ok(())
}

fn from_server(data_type: &str, rows: u64, rest: &[u8]) -> Result<(), WalkError> {
    verdict(|| server_walker(false), &[&[1, 0], &block(data_type, rows, rest)[..]].concat())
}

fn from_client(data_type: &str, rows: u64, rest: &[u8]) -> Result<(), WalkError> {
    let walker = || PacketWalker::from_client(Revision::LATEST, true);
    verdict(walker, &[&[2, 0], &block(data_type, rows, rest)[..]].concat())
}

fn compressed(packet: &[u8]) -> Result<(), WalkError> {
    verdict(|| server_walker(true), packet)
}

/// No custom flag, and then 8-byte words.
fn plain(values: &[u64]) -> Vec<u8> {
    [vec![0], words(values)].concat()
}

#[track_caller]
fn assert_opaque(outcome: Result<(), WalkError>, mention: &str) {
    let error = outcome.unwrap_err();
    assert!(error.is_opaque() && error.to_string().contains(mention), "{error}");
}

#[track_caller]
fn assert_corrupt(outcome: Result<(), WalkError>, mention: &str) {
    let error = outcome.unwrap_err();
    assert!(!error.is_opaque() && error.to_string().contains(mention), "{error}");
}

#[test]
fn unknown_types_and_states_matter_only_with_rows() {
    for (data_type, mention) in [
        ("AggregateFunction(sum, UInt64)", "AggregateFunction"),
        ("Tuple(UInt8, Hologram(3, 'x)'))", "Hologram"),
        ("Array(UInt8", "Array(UInt8"),
        ("UInt8(\n", r"UInt8(\n"),
        ("DateTime(3)", "DateTime(3)"),
        ("FixedString(010)", "FixedString(010)"),
        ("Tuple(Enum8('a' = 1 /* ) */), UInt8)", "Enum8"),
    ] {
        assert_eq!(from_server(data_type, 0, &[0]), Ok(()));
        assert_eq!(from_client(data_type, 0, &[0]), Ok(()));
        assert_opaque(from_server(data_type, 1, &[0]), mention);
    }
    assert_eq!(from_server("Hologram", 5, &[1, 2, 3, 9, 9, 9]), Ok(()), "a detached column has a length");
}

#[test]
fn unknown_serializations_are_opaque() {
    assert_opaque(from_server("UInt8", 1, &[1, 6]), "serialization kind 6");
    assert_opaque(from_server("UInt8", 1, &[1, 5, 3, 0, 3, 1]), "serialization kind 1");
    assert_opaque(from_server("Dynamic", 1, &plain(&[4])), "Dynamic version 4");
    assert_opaque(from_server("JSON", 1, &plain(&[4])), "JSON version 4");
    assert_opaque(from_server("Variant(UInt8)", 1, &plain(&[1])), "mode 1");
    assert_opaque(from_server("LowCardinality(String)", 1, &plain(&[2])), "version 2");
    assert_opaque(from_server("LowCardinality(String)", 1, &plain(&[1, 0x700])), "LowCardinality");
    assert_opaque(
        from_server("Dynamic", 1, &[plain(&[2]), vec![1], string("Hologram"), words(&[0])].concat()),
        "Hologram",
    );
}

#[test]
fn packets_without_a_known_layout_are_opaque_and_others_corrupt() {
    let client = || PacketWalker::from_client(Revision::LATEST, true);
    assert_opaque(verdict(client, &[13]), "QueryPlan");
    assert_opaque(verdict(|| server_walker(false), &[16]), "MergeTreeReadTaskRequest");
    assert_corrupt(verdict(client, &[1]), "Query");
    assert_corrupt(verdict(client, b"G"), "71");
    assert_corrupt(verdict(|| server_walker(false), &[0]), "Hello");
}

#[test]
fn binary_type_names_fail_without_waiting() {
    for binary_type in [&[0x01][..], &[0x15, 0], &[0x1e, 0x15], &[0x16, b'A', 0]] {
        let packet = [&[1, 0, 0, 1, 0], &string("c")[..], binary_type].concat();
        assert_opaque(verdict(|| server_walker(false), &packet), "binary_format");
    }
}

#[test]
fn inconsistent_columns_are_corrupt() {
    assert_corrupt(from_server("Variant(UInt8)", 1, &[plain(&[0]), vec![1]].concat()), "discriminator");
    assert_corrupt(from_server("LowCardinality(String)", 1, &plain(&[1, 0x200, 0, 2])), "keys");
    assert_corrupt(from_server("UInt8", 3, &[1, 1, 3]), "sparse");
    assert_corrupt(from_server("UInt8", 3, &[1, 4, 2]), "replicated");
    assert_corrupt(from_server("UInt8", 3, &[1, 4, 3, 3]), "width");
    assert_corrupt(verdict(|| server_walker(false), &[&[3][..], &[0xff; 10]].concat()), "64 bits");
}

#[test]
fn absurd_sizes_name_their_limit() {
    let huge = |start: &[u8]| {
        let mut bytes = start.to_vec();
        put_varint(1 << 50, &mut bytes);
        bytes
    };
    assert_corrupt(verdict(|| server_walker(false), &huge(&[1])), "table name");
    assert_corrupt(verdict(|| server_walker(false), &huge(&[1, 0, 0])), "columns");
    assert_corrupt(verdict(|| server_walker(false), &huge(&[1, 0, 0, 1, 1, 0])), "type name");
    assert_corrupt(from_server("UInt256", u64::MAX, &[0]), "one string or column");
    assert_corrupt(from_server("Array(Array(UInt8))", 1, &plain(&[u64::MAX])), "one string or column");
    assert_corrupt(from_server("JSON", 1, &huge(&plain(&[2]))), "JSON paths");
    assert_corrupt(from_server("Dynamic", 1, &huge(&plain(&[2]))), "members");
    assert_corrupt(from_server(&"Array(".repeat(10_000), 0, &[0]), "nesting");

    // A Dynamic can name Dynamic as its member for ever.
    let level = [words(&[3]), vec![1], string("Dynamic")].concat();
    let packet = [&[1, 0], &block("Dynamic", 1, &[0])[..], &level.repeat(140_000)].concat();
    assert_corrupt(server_walker(false).walk(&packet).map(drop), "in one column");
}

#[test]
fn bad_frames_are_refused() {
    let block = block("UInt8", 1, &[0, 7]);
    let good = framed(1, &block, 99);
    let changed = |position: usize, bytes: &[u8]| {
        let mut packet = good.clone();
        packet[position..position + bytes.len()].copy_from_slice(bytes);
        packet
    };
    let unchecked = || {
        let mut walker = PacketWalker::from_server(Revision::LATEST, false);
        walker.begin_query(true);
        walker
    };
    assert_corrupt(compressed(&changed(2, b"sum")), "checksum");
    assert_eq!(verdict(unchecked, &changed(2, b"sum")), Ok(()));
    assert_opaque(compressed(&changed(18, &[0x99])), "0x99");
    assert_corrupt(compressed(&changed(19, &[8])), "shorter");
    assert_corrupt(compressed(&changed(19, &[0xff; 4])), "limit");
    assert_corrupt(compressed(&changed(23, &[0, 0, 0, 1])), "can hold");
    assert_corrupt(verdict(unchecked, &changed(23, &[99])), "does not unpack");
    assert_corrupt(compressed(&framed(1, &block.repeat(2), 99)), "follow the end");

    let mut overstated = vec![1, 0];
    encode_frame(Method::Zstd, &block, &mut overstated);
    overstated[26] = 0x10;
    assert_corrupt(verdict(unchecked, &overstated), "does not unpack");
}

#[test]
fn an_error_lasts_until_the_next_query() {
    let mut walker = server_walker(false);
    let error = walker.walk(&[99]).unwrap_err();
    assert_eq!(walker.walk(&[5]), Err(error));
    assert!(!walker.at_boundary());
    walker.begin_query(false);
    assert_eq!(walker.walk(&[5]).unwrap().packet.unwrap().code, 5);
}

#[test]
fn a_client_may_not_rely_on_what_the_server_could_read_otherwise() {
    let null_row = [plain(&[0]), vec![255]].concat();
    for members in [
        "String, UInt8",
        "UInt8,String",
        "Array(Int8), Array(Enum8('a' = 1)), Array(Nullable(Int8))",
        "DateTime, DateTime('UTC'), DateTime64(3), DateTime64(9), Decimal32(1)",
        "Enum16('a' = 1), Enum8('a' = 1), Tuple(a UInt8)",
    ] {
        assert_eq!(from_client(&format!("Variant({members})"), 1, &null_row), Ok(()), "{members}");
    }
    for members in [
        "UInt8, UInt8",
        "Nothing, UInt8",
        "Decimal32(1), Decimal(30, 1)",
        "Array( UInt8), Array(String)",
        "Enum8('a' = 1), Enum8('a'=1)",
        "Tuple(`z` UInt8), Tuple(b UInt16)",
    ] {
        assert_opaque(from_client(&format!("Variant({members})"), 1, &null_row), "order");
    }
    let repeated = [plain(&[2]), vec![2], string("UInt8"), string("UInt8")].concat();
    assert_opaque(from_client("Dynamic", 1, &repeated), "order");
    assert_opaque(from_client("Array(UInt8)", 1, &[1, 1]), "serialization kind 1");
    assert_opaque(from_client("Hologram", 0, &[1, 0]), "Hologram");
}

#[test]
fn members_and_typed_paths_are_sorted_as_the_server_sorts_them() {
    assert_eq!(from_client("Variant(UInt8, UInt16)", 1, &[plain(&[0]), vec![0, 7, 7]].concat()), Ok(()));
    // The path `a` comes first: one offset, and one byte.
    let flattened = [plain(&[3]), vec![0], words(&[1]), vec![7, 9]].concat();
    assert_eq!(from_client("JSON(`b` UInt8, a String)", 1, &flattened), Ok(()));
}
