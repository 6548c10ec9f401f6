//! The walker finds the same ends however a stream is cut, into reads and into frames.

use housegate_proto::{
    ClientPacket, Method, PacketWalker, Revision, ServerPacket, encode_empty_data, encode_frame, put_string,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::model::{Encoder, any_type};
use crate::support::{block, framed, seeded, server_walker, string, walk};

const WHOLE: &[usize] = &[usize::MAX];

#[derive(Clone, Debug)]
struct Sample {
    revision: Revision,
    compressed: bool,
    columns: u64,
    rows: u64,
    packet: Vec<u8>,
}

impl Sample {
    fn walker(&self, validate_checksum: bool) -> PacketWalker {
        let mut walker = PacketWalker::from_server(self.revision, validate_checksum);
        walker.begin_query(self.compressed);
        walker
    }
}

fn any_data_packet() -> impl Strategy<Value = Sample> {
    let revision = select(vec![54429, 54468, 54491, 54495]).prop_map(Revision);
    let frame_bytes = proptest::option::of(prop_oneof![7..40_usize, 40..4000_usize]);
    let rows = prop_oneof![0..3_usize, 3..150_usize];
    (vec(any_type(), 0..4), rows, revision, any::<u64>(), frame_bytes).prop_map(
        |(types, rows, revision, seed, frame_bytes)| {
            let block = Encoder::block(&types, rows, revision, seed);
            let packet =
                frame_bytes.map_or_else(|| [&[1, 0], &block[..]].concat(), |size| framed(1, &block, size));
            Sample {
                revision,
                compressed: frame_bytes.is_some(),
                columns: types.len() as u64,
                rows: rows as u64,
                packet,
            }
        },
    )
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_block_ends_at_its_last_byte(
        sample in any_data_packet(),
        sizes in vec(1..300_usize, 1..6),
        validate_checksum: bool,
    ) {
        let length = sample.packet.len();
        let stream = [&sample.packet[..], &sample.packet, &[ServerPacket::EndOfStream.code()]].concat();
        let whole = walk(&mut sample.walker(validate_checksum), &stream, WHOLE).unwrap();
        let ends: Vec<_> = whole.iter().map(|(end, _)| *end).collect();
        prop_assert_eq!(ends, [length, 2 * length, 2 * length + 1]);
        let summary = whole[0].1.block.unwrap();
        prop_assert_eq!((summary.columns, summary.rows), (sample.columns, sample.rows));
        prop_assert_eq!(whole[2].1.block, None);
        for sizes in [&[1], &sizes[..]] {
            prop_assert_eq!(&walk(&mut sample.walker(validate_checksum), &stream, sizes).unwrap(), &whole);
        }
    }

    #[test]
    fn damage_is_judged_alike_however_it_is_cut(
        sample in any_data_packet(),
        damage in vec((any::<Index>(), any::<u8>()), 1..4),
    ) {
        let mut stream = sample.packet.clone();
        for (index, byte) in damage {
            *index.get_mut(&mut stream) = byte;
        }
        let mut walker = sample.walker(false);
        let whole = walk(&mut walker, &stream, WHOLE);
        prop_assert_eq!(walk(&mut sample.walker(false), &stream, &[1]), whole);
        walker.begin_query(sample.compressed);
        prop_assert_eq!(walk(&mut walker, &sample.packet, WHOLE).unwrap()[0].0, sample.packet.len());
    }
}

#[test]
fn strings_of_every_length_class_are_passed() {
    let lengths =
        [[3; 100], [0; 100]].concat().into_iter().chain([127, 128, 16_383, 16_384, 3, 2_100_000, 0]);
    let mut column = vec![0];
    let rows = lengths.map(|length| put_string(vec![3; length], &mut column)).count();
    let packet = [&[1, 0], &block("String", rows as u64, &column)[..]].concat();
    for sizes in [WHOLE, &[1, 2, 4093]] {
        let mut walker = PacketWalker::from_server(Revision(54468), false);
        assert_eq!(walk(&mut walker, &packet, sizes).unwrap()[0].0, packet.len());
    }
}

#[test]
fn a_large_block_in_one_frame_is_walked() {
    let rows = 1_000_000;
    let block = block("UInt64", rows, &vec![0; 1 + 8 * rows as usize]);
    for method in [Method::None, Method::Lz4, Method::Zstd] {
        let mut packet = vec![1, 0];
        encode_frame(method, &block, &mut packet);
        for sizes in [WHOLE, &[100]] {
            assert_eq!(walk(&mut server_walker(true), &packet, sizes).unwrap()[0].0, packet.len());
        }
    }
}

#[test]
fn logs_follow_the_compression_flag_only_from_their_revision() {
    let block = block("UInt8", 1, &[0, 7]);
    let strings = [string(""), string("columns")].concat();
    let mut old = [&[10, 0], &block[..], &[14, 0], &block, &[11], &strings].concat();
    let mut new = [framed(10, &block, 99), framed(14, &block, 99), vec![11]].concat();
    encode_frame(Method::Zstd, &strings, &mut new);
    for (revision, stream) in [(54480, &mut old), (54481, &mut new)] {
        // PartUUIDs with one entry, and an exception with a cause.
        stream.extend([&[12, 1][..], &[9; 16], &[2], &[0; 7], &[1], &[0; 8]].concat());
        let mut walker = PacketWalker::from_server(Revision(revision), true);
        walker.begin_query(true);
        let packets = walk(&mut walker, stream, &[1]).unwrap();
        assert_eq!(packets.iter().map(|(_, packet)| packet.code).collect::<Vec<_>>(), [10, 14, 11, 12, 2]);
        assert_eq!(packets[4].0, stream.len());
    }
}

#[test]
fn a_client_sends_data_scalars_cancel_and_ping() {
    use ClientPacket::{Cancel, Data, Ping, Scalar};
    let mut stream = framed(Scalar.code(), &block("UInt8", 1, &[0, 7]), 99);
    stream.splice(1..2, string("_shard_num"));
    encode_empty_data(Revision::LATEST, true, &mut stream);
    stream.extend([Cancel.code(), Ping.code()]);
    let mut walker = PacketWalker::from_client(Revision::LATEST, true);
    walker.begin_query(true);
    let packets = walk(&mut walker, &stream, &[1]).unwrap();
    let seen: Vec<_> =
        packets.iter().map(|(_, packet)| (packet.code, packet.block.map(|block| block.columns))).collect();
    assert_eq!(
        seen,
        [(Scalar.code(), Some(1)), (Data.code(), Some(0)), (Cancel.code(), None), (Ping.code(), None)]
    );
}

#[test]
fn the_schema_hash_tells_headers_apart() {
    let schema = |name: &str, data_type: &str| {
        let packet = [&[1, 0, 0, 1, 0], &string(name)[..], &string(data_type), &[0]].concat();
        walk(&mut server_walker(false), &packet, WHOLE).unwrap()[0].1.block.unwrap().schema
    };
    assert_eq!(schema("a", "UInt8"), schema("a", "UInt8"));
    assert_ne!(schema("a", "UInt8"), schema("b", "UInt8"));
    assert_ne!(schema("a", "UInt8"), schema("a", "UInt16"));
    assert_ne!(schema("a", "UInt8"), schema("aU", "Int8"));
}
