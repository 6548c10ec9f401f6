//! The NetworkState actor: mirrors a file or Redis in memory, and keeps the last good copy through outages.

use std::sync::Arc;

use actix::{Actor, AsyncContext, Context, Supervised, WrapFuture};
use housegate_membership::NetworkStateSource;
use tokio::time::Instant;

use crate::shared::Shared;
use crate::supervision::child;

pub(crate) struct NetworkState {
    shared: Arc<Shared>,
    source: Arc<dyn NetworkStateSource>,
}

child!(NetworkState, "network_state");

impl NetworkState {
    pub fn new(shared: Arc<Shared>, source: Arc<dyn NetworkStateSource>) -> Self {
        Self { shared, source }
    }
}

impl Actor for NetworkState {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.spawn(mirror(Arc::clone(&self.shared), Arc::clone(&self.source)).into_actor(self));
    }
}

impl Supervised for NetworkState {}

async fn mirror(shared: Arc<Shared>, source: Arc<dyn NetworkStateSource>) {
    loop {
        let reading = source.next().await;
        shared.cluster.update(|sources| {
            let mirror = sources.mirror.get_or_insert_default();
            let failing_since = mirror.failure.take().map(|(since, _)| since);
            match reading {
                Ok(snapshot) => {
                    if failing_since.is_some() {
                        tracing::info!("network state is readable again");
                    }
                    snapshot.map(|snapshot| mirror.snapshot = Some(snapshot)).is_some()
                }
                Err(error) => {
                    if failing_since.is_none() {
                        tracing::warn!(%error, "cannot read network state; what was last read stays in force");
                    }
                    mirror.failure = Some((failing_since.unwrap_or_else(Instant::now), error.to_string()));
                    false
                }
            }
        });
        // A source of the host's own may answer without ever waiting.
        tokio::task::yield_now().await;
    }
}
