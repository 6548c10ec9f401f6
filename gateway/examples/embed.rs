//! Two gateways inside one program: a server that bills each signed query, and a sidecar that signs.
//!
//! Run `cargo run --example embed -- 127.0.0.1:9000` beside a ClickHouse, connect any client to the address
//! that it prints, and end it with Ctrl+C.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use housegate::{
    Address, Config, Gateway, KeySigner, Replica, Signer, UsageClient, UsageError, Verdict, async_trait,
};
use tokio::sync::oneshot;

/// Counts queries, in place of the usage service.
#[derive(Default)]
struct Tally(AtomicU64);

#[async_trait]
impl UsageClient for Tally {
    async fn check(&self, _payer: &str, _signer: Address) -> Result<Verdict, UsageError> {
        Ok(Verdict::Allowed)
    }

    async fn report(&self, payer: &str, _signer: Address) -> Result<(), UsageError> {
        println!("query {} is billed to {payer}", self.0.fetch_add(1, Relaxed) + 1);
        Ok(())
    }
}

/// Serves clients on `listener` until `shutdown`, and returns how many queries were billed.
pub async fn serve(
    clickhouse: SocketAddr,
    listener: &TcpListener,
    shutdown: impl Future<Output = ()>,
) -> Result<u64> {
    let (key, tally) = (Arc::new(KeySigner::from_seed(rand::random())), Arc::new(Tally::default()));
    let config = format!(
        "{{listen: '127.0.0.1:0', metrics_listen: '', auth: {{enabled: true, allowed_addresses: [{}]}}}}",
        key.address()
    );
    let server = Gateway::builder(Config::from_yaml(&config)?)
        .replicas(Arc::new(vec![Replica::new(clickhouse.ip().to_string(), clickhouse.port())]))
        .usage_client(tally.clone())
        .build()?;

    // The server outlives the sidecar, so that the sidecar's sessions can finish.
    let (sidecar_is_running, sidecar_has_ended) = oneshot::channel::<()>();
    let serving = async { Ok(server.run(async { drop(sidecar_has_ended.await) }).await?) };
    let signing = async {
        let _until_the_end = sidecar_is_running;
        let config =
            format!("{{metrics_listen: '', sidecar: {{mode: true, upstream: '{}'}}}}", server.bound().await);
        let sidecar = Gateway::builder(Config::from_yaml(&config)?).signer(key).build()?;
        anyhow::Ok(sidecar.run_with(listener, shutdown).await?)
    };
    tokio::try_join!(serving, signing)?;
    Ok(tally.0.load(Relaxed))
}

#[tokio::main]
async fn main() -> Result<()> {
    let clickhouse = std::env::args().nth(1).and_then(|address| address.parse().ok());
    let clickhouse = clickhouse.context("give ClickHouse's native address, such as 127.0.0.1:9000")?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    println!("connect to {}", listener.local_addr()?);
    let billed = serve(clickhouse, &listener, async { tokio::signal::ctrl_c().await.unwrap_or(()) }).await?;
    println!("{billed} queries were billed");
    Ok(())
}
