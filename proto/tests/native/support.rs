//! Builds packets, and walks them in pieces.

use housegate_proto::{
    BlockHeader, Method, Packet, PacketWalker, Revision, WalkError, encode_frame, put_string,
};
use proptest::test_runner::{Config, RngSeed};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(54495), failure_persistence: None, ..Config::default() }
}

pub fn string(text: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    put_string(text, &mut bytes);
    bytes
}

pub fn words(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

/// A block of one column. `rest` is all that follows the type, starting with the custom flag.
pub fn block(data_type: &str, rows: u64, rest: &[u8]) -> Vec<u8> {
    let mut block = Vec::new();
    BlockHeader { columns: 1, rows }.encode(&mut block);
    [&block, &string("c"), &string(data_type), rest].concat()
}

/// A packet whose body is cut into frames of `frame_bytes`, which use each method in turn.
pub fn framed(code: u8, block: &[u8], frame_bytes: usize) -> Vec<u8> {
    let mut packet = vec![code, 0];
    let methods = [Method::Lz4, Method::Zstd, Method::None].into_iter().cycle();
    block.chunks(frame_bytes).zip(methods).for_each(|(raw, method)| encode_frame(method, raw, &mut packet));
    packet
}

pub fn server_walker(compressed: bool) -> PacketWalker {
    let mut walker = PacketWalker::from_server(Revision::LATEST, true);
    walker.begin_query(compressed);
    walker
}

/// Each packet that ends in `stream`, with the position of its end. Pieces have the `sizes` in turn.
pub fn walk(
    walker: &mut PacketWalker,
    stream: &[u8],
    sizes: &[usize],
) -> Result<Vec<(usize, Packet)>, WalkError> {
    let mut packets = Vec::new();
    let mut position = 0;
    let mut promised_end = 0;
    for &size in sizes.iter().cycle() {
        if position == stream.len() {
            break;
        }
        let piece = &stream[position..stream.len().min(position.saturating_add(size))];
        let walked = walker.walk(piece)?;
        position += walked.consumed;
        assert_eq!(walker.at_boundary(), walked.packet.is_some());
        match walked.packet {
            Some(packet) => {
                assert!(position as u64 >= promised_end, "pending_bytes promised too much");
                packets.push((position, packet));
            }
            None => assert_eq!(walked.consumed, piece.len()),
        }
        promised_end = promised_end.max(position as u64 + walker.pending_bytes());
        // This must be harmless at any point.
        walker.release_buffers();
    }
    Ok(packets)
}
