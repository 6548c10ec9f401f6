//! `housegate mcp`: the process that a desktop client starts. Standard output carries only the protocol.

use anyhow::{Context, Error, Result};
use housegate_proto::Secret;
use tokio::signal::unix::{SignalKind, signal};

use super::logging::Log;
use crate::Gateway;
use crate::config::{ConfigSource, Environment, Flags};
use crate::mcp::{Desktop, TOKEN_VARIABLE};

pub(super) fn serve(flags: Flags, cluster: Option<String>, environment: Environment) -> Result<()> {
    let token = environment.get(TOKEN_VARIABLE).map_err(Error::msg)?.map(str::trim);
    let client = Desktop { cluster, token: token.filter(|token| !token.is_empty()).map(Secret::new) };
    let config = ConfigSource::new(flags, environment).load()?;
    let _log = Log::install(&config.logging)?;
    config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start the runtime")?;
    let outcome = runtime.block_on(async {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        let (mut interrupt, mut terminate) =
            (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
        let shutdown = async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        };
        Ok(Gateway::new(config)?.run_on_stdio(client, shutdown).await?)
    });
    // A read of standard input cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
