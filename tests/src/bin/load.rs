//! The benchmark's load client. It runs one query, drops the rows, and reports as JSON how much arrived.

use std::error::Error;
use std::io::Read;
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use housegate_proto::{PacketWalker, Query, Revision, ServerPacket, Setting};
use housegate_tests::{Call, Client, HttpClient, Login};
use serde_json::json;

const READ_BYTES: usize = 256 << 10;

#[derive(Parser)]
#[command(name = "housegate-load")]
struct Options {
    address: SocketAddr,
    sql: String,
    #[arg(long, default_value_t = 1)]
    repeat: u64,
    #[arg(long, default_value_t = Revision::LATEST.0)]
    revision: u64,
    /// Ask for results in LZ4 frames
    #[arg(long)]
    lz4: bool,
    /// Speak HTTP, and ask for RowBinary
    #[arg(long)]
    http: bool,
    /// Read no faster than this
    #[arg(long)]
    mib_per_second: Option<f64>,
}

/// Reads responses into one buffer, where [`Client`] would keep every packet.
struct Drain {
    walker: PacketWalker,
    buffer: Vec<u8>,
    started: Instant,
    mib_per_second: Option<f64>,
    rows: u64,
    wire_bytes: u64,
}

impl Drain {
    fn response(&mut self, client: &Client) -> Result<(), Box<dyn Error>> {
        loop {
            self.keep_pace();
            let length = client.socket().read(&mut self.buffer)?;
            if length == 0 {
                return Err("the connection was closed".into());
            }
            self.wire_bytes += length as u64;
            let mut unwalked = &self.buffer[..length];
            while !unwalked.is_empty() {
                let walked = self.walker.walk(unwalked)?;
                let (piece, rest) = unwalked.split_at(walked.consumed);
                unwalked = rest;
                let Some(packet) = walked.packet else { continue };
                match ServerPacket::from_code(packet.code.into()) {
                    Some(ServerPacket::Data) => self.rows += packet.block.map_or(0, |block| block.rows),
                    Some(ServerPacket::Exception) => return Err(String::from_utf8_lossy(piece).into()),
                    Some(ServerPacket::EndOfStream) => return Ok(()),
                    _ => {}
                }
            }
        }
    }

    fn keep_pace(&self) {
        if let Some(rate) = self.mib_per_second {
            let due = Duration::from_secs_f64(self.wire_bytes as f64 / f64::from(1 << 20) / rate);
            thread::sleep(due.saturating_sub(self.started.elapsed()));
        }
    }
}

/// Its rows are the bytes of content, in eights.
fn over_http(options: &Options) -> Result<(), Box<dyn Error>> {
    let (mut client, mut bytes) = (HttpClient::connect(options.address)?, 0);
    let call = Call::post(&options.sql).param("default_format", "RowBinary").login("svc", "s3cret");
    for _ in 0..options.repeat {
        client.send(&call)?;
        let head = client.head()?;
        client.read_body(&head, &mut |piece| bytes += piece.len())?;
        if head.status != 200 {
            return Err(format!("the status is {}", head.status).into());
        }
    }
    println!("{}", json!({ "queries": options.repeat, "rows": bytes / 8, "wire_bytes": bytes }));
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::parse();
    if options.http {
        return over_http(&options);
    }
    let mut client = Client::connect(options.address, &Login::default().revision(options.revision))?;
    let mut query = Query { compression: options.lz4, ..Query::new(options.sql) };
    if options.lz4 {
        query.settings.push(Setting::new("network_compression_method", "LZ4"));
    }
    let mut drain = Drain {
        walker: PacketWalker::from_server(client.revision(), false),
        buffer: vec![0; READ_BYTES],
        started: Instant::now(),
        mib_per_second: options.mib_per_second,
        rows: 0,
        wire_bytes: 0,
    };
    for _ in 0..options.repeat {
        client.send_query(&query)?;
        drain.walker.begin_query(query.compression);
        drain.response(&client)?;
    }
    println!("{}", json!({ "queries": options.repeat, "rows": drain.rows, "wire_bytes": drain.wire_bytes }));
    Ok(())
}
