//! The benchmark's load client. It runs one query, drops the rows, and reports as JSON how much arrived and when.

mod drain;

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use clap::Parser;
use housegate_proto::{BlockHeader, Query, Revision, Setting, put_string};
use housegate_tests::{Call, Client, HttpClient, Login};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::drain::Drain;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const LOGIN: (&str, &str) = ("svc", "s3cret");
/// ClickHouse's own size for a block.
const BLOCK_ROWS: u64 = 65_409;
/// Fewer than one address has ports.
const SESSIONS_PER_ADDRESS: usize = 10_000;

#[derive(Parser)]
#[command(name = "housegate-load")]
struct Options {
    address: SocketAddr,
    sql: String,
    #[arg(long, default_value_t = 1)]
    repeat: u64,
    #[arg(long, default_value_t = Revision::LATEST.0)]
    revision: u64,
    #[arg(long, default_value = "")]
    database: String,
    /// Ask for results in frames of this method: LZ4 or ZSTD
    #[arg(long)]
    compress: Option<String>,
    /// Speak HTTP, and ask for RowBinary
    #[arg(long)]
    http: bool,
    /// Upload so many blocks of the UInt64 column `n`
    #[arg(long)]
    upload_blocks: Option<u64>,
    /// Connect and log in for each query
    #[arg(long)]
    reconnect: bool,
    /// Open so many sessions, run the query on each, report, and keep them until standard input ends
    #[arg(long)]
    hold: Option<usize>,
    /// Read no faster than this
    #[arg(long)]
    mib_per_second: Option<f64>,
}

#[derive(Default)]
struct Tally {
    rows: u64,
    wire_bytes: u64,
    latencies: Vec<Duration>,
}

impl Tally {
    fn repeat(&mut self, times: u64, mut query: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        for _ in 0..times {
            let started = Instant::now();
            query(self)?;
            self.latencies.push(started.elapsed());
        }
        Ok(())
    }

    fn report(mut self) {
        self.latencies.sort_unstable();
        let at = |percent: usize| {
            self.latencies.get(self.latencies.len() * percent / 100).map(Duration::as_secs_f64)
        };
        let (queries, p50, p99) = (self.latencies.len(), at(50), at(99));
        println!(
            "{}",
            json!({ "queries": queries, "rows": self.rows, "wire_bytes": self.wire_bytes, "p50": p50, "p99": p99 })
        );
    }
}

impl Options {
    fn login(&self) -> Login {
        Login::default().user(LOGIN.0).password(LOGIN.1).database(&self.database).revision(self.revision)
    }

    fn query(&self) -> Query {
        let settings =
            self.compress.iter().map(|method| Setting::new("network_compression_method", method)).collect();
        Query { compression: self.compress.is_some(), settings, ..Query::new(self.sql.clone()) }
    }
}

fn select(options: &Options, tally: &mut Tally) -> Result<()> {
    let (login, query, mut drain) = (options.login(), options.query(), Drain::new(options.mib_per_second));
    if options.reconnect {
        return tally.repeat(options.repeat, |tally| {
            drain.run(&mut Client::connect(options.address, &login)?, &query, tally)
        });
    }
    let mut client = Client::connect(options.address, &login)?;
    tally.repeat(options.repeat, |tally| drain.run(&mut client, &query, tally))
}

fn upload(options: &Options, blocks: u64, tally: &mut Tally) -> Result<()> {
    let (mut client, mut block) = (Client::connect(options.address, &options.login())?, Vec::new());
    BlockHeader { columns: 1, rows: BLOCK_ROWS }.encode(&mut block);
    ["n", "UInt64"].into_iter().for_each(|text| put_string(text, &mut block));
    block.extend([0].into_iter().chain((0..BLOCK_ROWS).flat_map(u64::to_le_bytes)));
    tally.repeat(options.repeat, |tally| {
        client.begin_insert(&options.query())?;
        let packet = client.data_packet("", &block);
        (0..blocks).try_for_each(|_| client.send_raw(&packet))?;
        (tally.rows, tally.wire_bytes) =
            (tally.rows + blocks * BLOCK_ROWS, tally.wire_bytes + blocks * packet.len() as u64);
        client.end_upload()?;
        Ok(client.finish().map(drop)?)
    })
}

/// Its rows are the bytes of content, in eights.
fn over_http(options: &Options, tally: &mut Tally) -> Result<()> {
    let mut client = HttpClient::connect(options.address)?;
    let call = Call::post(&options.sql).param("default_format", "RowBinary").login(LOGIN.0, LOGIN.1);
    tally.repeat(options.repeat, |tally| {
        client.send(&call)?;
        let head = client.head()?;
        client.read_body(&head, &mut |piece| tally.wire_bytes += piece.len() as u64)?;
        tally.rows = tally.wire_bytes / 8;
        if head.status == 200 { Ok(()) } else { Err(format!("the status is {}", head.status).into()) }
    })
}

fn hold(options: &Options, count: usize) -> Result<()> {
    let (login, query, mut drain, mut tally) =
        (options.login(), options.query(), Drain::new(None), Tally::default());
    let mut sessions = Vec::new();
    for index in 0..count {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        let own = Ipv4Addr::new(127, 0, 1, 1 + u8::try_from(index / SESSIONS_PER_ADDRESS)?);
        socket.bind(&SocketAddr::from((own, 0)).into())?;
        socket.connect(&options.address.into())?;
        let mut client = Client::log_in(socket.into(), &login)?;
        tally.repeat(1, |tally| drain.run(&mut client, &query, tally))?;
        sessions.push(client.socket().try_clone()?);
    }
    tally.report();
    Ok(std::io::stdin().read_to_end(&mut Vec::new()).map(drop)?)
}

fn main() -> Result<()> {
    let (options, mut tally) = (Options::parse(), Tally::default());
    match (options.hold, options.upload_blocks) {
        (Some(count), _) => return hold(&options, count),
        (_, Some(blocks)) => upload(&options, blocks, &mut tally)?,
        _ if options.http => over_http(&options, &mut tally)?,
        _ => select(&options, &mut tally)?,
    }
    tally.report();
    Ok(())
}
