//! Reads native responses into one buffer, where [`Client`] would keep every packet.

use std::io::Read;
use std::thread;
use std::time::{Duration, Instant};

use housegate_proto::{PacketWalker, Query, ServerPacket};
use housegate_tests::Client;

use crate::{Result, Tally};

const READ_BYTES: usize = 256 << 10;

pub struct Drain {
    buffer: Vec<u8>,
    started: Instant,
    mib_per_second: Option<f64>,
}

impl Drain {
    pub fn new(mib_per_second: Option<f64>) -> Self {
        Self { buffer: vec![0; READ_BYTES], started: Instant::now(), mib_per_second }
    }

    pub fn run(&mut self, client: &mut Client, query: &Query, tally: &mut Tally) -> Result<()> {
        client.send_query(query)?;
        let mut walker = PacketWalker::from_server(client.revision(), false);
        walker.begin_query(query.compression);
        loop {
            self.keep_pace(tally.wire_bytes);
            let length = client.socket().read(&mut self.buffer)?;
            if length == 0 {
                return Err("the connection was closed".into());
            }
            tally.wire_bytes += length as u64;
            let mut unwalked = &self.buffer[..length];
            while !unwalked.is_empty() {
                let walked = walker.walk(unwalked)?;
                let (piece, rest) = unwalked.split_at(walked.consumed);
                unwalked = rest;
                let Some(packet) = walked.packet else { continue };
                match ServerPacket::from_code(packet.code.into()) {
                    Some(ServerPacket::Data) => tally.rows += packet.block.map_or(0, |block| block.rows),
                    Some(ServerPacket::Exception) => return Err(String::from_utf8_lossy(piece).into()),
                    Some(ServerPacket::EndOfStream) => return Ok(()),
                    _ => {}
                }
            }
        }
    }

    fn keep_pace(&self, wire_bytes: u64) {
        if let Some(rate) = self.mib_per_second {
            let due = Duration::from_secs_f64(wire_bytes as f64 / f64::from(1 << 20) / rate);
            thread::sleep(due.saturating_sub(self.started.elapsed()));
        }
    }
}
