//! Peak memory while many large HTTP inserts go to a server that is slower than its clients.

use std::thread;

use anyhow::{Result, anyhow, ensure};
use housegate_tests::{Call, HttpClient};
use serde_json::json;

use super::rig::Rig;
use super::verdict;
use crate::shell::step;

const CLIENTS: usize = 200;
const MEGABYTES: usize = 100;
const TARGET_RESIDENT_MIB: f64 = 256.0;
/// Small blocks bound the server's own memory, and the pause after each makes it slow.
const INSERT: &str = "INSERT INTO FUNCTION null('n UInt64') SELECT length(s) + sleep(0.02) FROM input('s String') \
    SETTINGS max_insert_block_size = 1000, max_block_size = 1000, min_insert_block_size_rows = 1000, \
    input_format_parallel_parsing = 0, async_insert = 0 FORMAT LineAsString";

pub fn measure(rig: &Rig) -> Result<()> {
    step("Measuring: memory with 200 inserts of 100 MB at once");
    let gateway = rig.start_gateway(json!({ "pool": { "max_open": CLIENTS } }));
    let megabyte = ("x".repeat(999) + "\n").repeat(1000);
    let call = Call::post("")
        .param("query", INSERT)
        .header("Content-Length", &(MEGABYTES * megabyte.len()).to_string());
    let upload = || {
        let mut client = HttpClient::connect(gateway.http_address())?;
        client.send(&call)?;
        (0..MEGABYTES).try_for_each(|_| client.send_raw(megabyte.as_bytes()))?;
        let reply = client.reply()?;
        ensure!(reply.status == 200 && reply.is_whole, "an insert failed: {}", reply.text());
        Ok(())
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|_| scope.spawn(upload)).collect();
        clients.into_iter().try_for_each(|client| client.join().map_err(|_| anyhow!("a client panicked"))?)
    })?;
    let peak = gateway.peak_resident_bytes() as f64 / f64::from(1 << 20);
    let outcome = verdict(peak < TARGET_RESIDENT_MIB);
    println!(
        "\nPeak resident memory under {CLIENTS} inserts of {MEGABYTES} MB: {peak:.1} MiB; target {TARGET_RESIDENT_MIB} MiB: {outcome}\n"
    );
    Ok(())
}
