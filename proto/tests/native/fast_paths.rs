//! Hopping over frames and skipping blind runs find the very ends that the plain walker finds.

use std::collections::VecDeque;

use housegate_proto::{
    Exception, Keeper, Method, PacketWalker, Progress, Revision, ServerPacket, encode_frame,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::model::{Encoder, any_type};
use crate::support::{block, seeded, walk};

const CHECKSUM_BYTES: usize = 16;

/// A checksum, which is not verified, that looks as much like packets or like a frame's header as it can.
fn any_checksum() -> impl Strategy<Value = Vec<u8>> {
    let telling = select(vec![0_u8, 0, 0, 1, 1, 2, 3, 4, 5, 6, 9, 13, 14, 17, 0x82, 0x90]);
    prop_oneof![vec(telling, CHECKSUM_BYTES), vec(any::<u8>(), CHECKSUM_BYTES)]
}

fn any_block() -> impl Strategy<Value = Vec<u8>> {
    (vec(any_type(), 0..3), 0..60_usize, any::<u64>())
        .prop_map(|(types, rows, seed)| Encoder::block(&types, rows, Revision::LATEST, seed))
}

fn any_framed_packet() -> impl Strategy<Value = Vec<u8>> {
    let method = select(vec![Method::Lz4, Method::Zstd, Method::None]);
    (select(vec![1_u8, 7, 14]), any_block(), 5..400_usize, method, vec(any_checksum(), 1..5)).prop_map(
        |(code, block, frame_bytes, method, checksums)| {
            let mut packet = vec![code, 0];
            for (raw, checksum) in block.chunks(frame_bytes).zip(checksums.iter().cycle()) {
                let start = packet.len();
                encode_frame(method, raw, &mut packet);
                packet[start..start + CHECKSUM_BYTES].copy_from_slice(checksum);
            }
            packet
        },
    )
}

/// A result whose other packets put the bytes of a frame's header where one would be.
fn any_result() -> impl Strategy<Value = Vec<u8>> {
    let mut empty = Vec::new();
    Progress::default().encode(Revision::LATEST, &mut empty);
    let fields = empty.len() - 1;
    let progress =
        vec(select(vec![0_u8, 0, 2, 9, 25]), fields).prop_map(|fields| [&[3], &fields[..]].concat());
    let ending = prop_oneof![
        Just(vec![ServerPacket::EndOfStream.code()]),
        vec(select(vec!['\0', '\u{2}', '\t', 'x']), 0..30).prop_map(|text| {
            let (mut packet, name) = (Vec::new(), text.into_iter().collect());
            Exception { name, ..Exception::new(1, "") }.encode(&mut packet);
            packet
        }),
    ];
    (vec(prop_oneof![3 => any_framed_packet(), 2 => progress], 0..7), ending)
        .prop_map(|(packets, ending)| [packets.concat(), ending].concat())
}

fn walker(compressed: bool) -> PacketWalker {
    let mut walker = PacketWalker::from_server(Revision::LATEST, false);
    walker.begin_query(compressed);
    walker
}

fn plain_ends(stream: &[u8], compressed: bool) -> Vec<(usize, u8)> {
    let packets = walk(&mut walker(compressed), stream, &[usize::MAX]).unwrap();
    packets.into_iter().map(|(end, packet)| (end, packet.code)).collect()
}

#[derive(Default)]
struct Runs<'a>(VecDeque<&'a [u8]>);

impl Keeper for Runs<'_> {
    fn take_run(&mut self, length: usize) -> Option<&[u8]> {
        self.0.pop_front().inspect(|run| assert_eq!(run.len(), length))
    }
}

/// Walks as the relay does, and keeps up to `unseen` bytes of a frame at a time from the walker.
/// After each of the `reads`, the server may pause for long enough to force a decision.
/// Returns the ends, and how many blocks were never unpacked.
fn hopping_ends(
    stream: &[u8],
    reads: &[(usize, bool)],
    smallest: usize,
    unseen: usize,
) -> (Vec<(usize, u8)>, usize) {
    let (mut walker, mut ends, mut hopped) = (walker(true), Vec::new(), 0);
    walker.hop_frames_from(smallest);
    let (mut walked, mut arrived, mut runs) = (0, 0, Runs::default());
    for (size, pauses) in reads.iter().cycle() {
        arrived = stream.len().min(arrived + size);
        loop {
            let step = walker.walk_with(&stream[walked..arrived], &mut runs).unwrap();
            walked += step.consumed;
            let must_decide =
                step.packet.is_none() && walker.is_undecided() && (*pauses || arrived == stream.len());
            match if must_decide { walker.decide(&mut runs).unwrap() } else { step.packet } {
                Some(packet) => {
                    hopped += usize::from(packet.code == 1 && packet.block.is_none());
                    ends.push((walked, packet.code));
                }
                None if must_decide => {}
                None => break,
            }
        }
        assert!(walked == arrived || walker.is_undecided());
        if arrived == stream.len() {
            break;
        }
        if !walker.needs_kept() {
            runs.0.clear();
        }
        let count = walker.keepable_bytes().min(unseen);
        if count > 0 {
            walker.pass_kept(count);
            runs.0.push_back(&stream[walked..walked + count]);
            (walked, arrived) = (walked + count, walked + count);
        }
    }
    (ends, hopped)
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn hopping_agrees_with_the_plain_walker(
        stream in any_result(),
        reads in vec((prop_oneof![1..30_usize, 30..3000_usize], prop::bool::weighted(0.1)), 1..6),
        smallest in select(vec![0, 0, 20, 100]),
        unseen in select(vec![0, 1, 40, usize::MAX]),
    ) {
        prop_assert_eq!(hopping_ends(&stream, &reads, smallest, unseen).0, plain_ends(&stream, true));
    }

    #[test]
    fn skipping_agrees_with_the_plain_walker(blocks in vec(any_block(), 1..4), steps in vec((1..20_usize, 0..500_u64), 1..6)) {
        let stream: Vec<u8> = blocks.iter().flat_map(|block| [&[1, 0], &block[..]].concat()).collect();
        let (mut walker, mut ends, mut at) = (walker(false), Vec::new(), 0);
        for (seen, unseen) in steps.iter().cycle() {
            let step = walker.walk(&stream[at..stream.len().min(at + seen)]).unwrap();
            at += step.consumed;
            ends.extend(step.packet.map(|packet| (at, packet.code)));
            let count = walker.blind_bytes().min(*unseen);
            at += count as usize;
            ends.extend(walker.pass_blind(count).unwrap().map(|packet| (at, packet.code)));
            if at == stream.len() {
                break;
            }
        }
        prop_assert_eq!(ends, plain_ends(&stream, false));
    }
}

/// Three Data packets with `rows` numbers each, in frames of a MiB as servers send them.
fn numbers(rows: usize) -> Vec<u8> {
    let mut packet = vec![1, 0];
    block("UInt64", rows as u64, &vec![0; 1 + 8 * rows])
        .chunks(1 << 20)
        .for_each(|raw| encode_frame(Method::None, raw, &mut packet));
    [packet.repeat(3), vec![ServerPacket::EndOfStream.code()]].concat()
}

#[test]
fn only_the_last_block_is_unpacked_even_past_what_can_be_kept() {
    for (rows, unseen) in [(300_000, 0), (1_300_000, 0), (1_300_000, usize::MAX)] {
        let stream = numbers(rows);
        assert_eq!(hopping_ends(&stream, &[(100_000, false)], 0, unseen), (plain_ends(&stream, true), 2));
    }
}

#[test]
fn a_clients_frames_are_never_hopped() {
    let mut walker = PacketWalker::from_client(Revision::LATEST, false);
    walker.begin_query(true);
    walker.hop_frames();
    let mut stream = numbers(300_000);
    stream[0] = 2;
    assert_eq!(
        walker.walk(&stream).unwrap().packet.and_then(|packet| packet.block).map(|block| block.rows),
        Some(300_000)
    );
}
