//! The ShardPool actor: probes a group's replicas, resolves their names and closes stale connections.

use std::sync::Arc;
use std::time::Duration;

use actix::{
    Actor, AsyncContext, Context, Handler, Message, ResponseFuture, SpawnHandle, Supervised, WrapFuture,
};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::probe::Prober;
use super::{Member, Replica};
use crate::rules::Rules;
use crate::shared::Shared;
use crate::supervision::child;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct ShardPool {
    shared: Arc<Shared>,
    /// The probe and look-up loops of the current replicas.
    watchers: Vec<SpawnHandle>,
}

child!(ShardPool, "shard_pool");

impl ShardPool {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, watchers: Vec::new() }
    }

    /// Watches each replica by the current rules. The receiver closes once each has been probed.
    fn watch_replicas(&mut self, ctx: &mut Context<Self>) -> mpsc::Receiver<()> {
        for watcher in self.watchers.drain(..) {
            ctx.cancel_future(watcher);
        }
        let (unprobed, all_probed) = mpsc::channel(1);
        let rules = self.shared.rules();
        for member in self.shared.pool.members().iter() {
            let probes = probe_for_ever(Arc::clone(&member.replica), Arc::clone(&rules), unprobed.clone());
            let look_ups = resolve_for_ever(Arc::clone(&member.replica), Arc::clone(&rules));
            let watchers = [ctx.spawn(probes.into_actor(self)), ctx.spawn(look_ups.into_actor(self))];
            self.watchers.extend(watchers);
        }
        all_probed
    }
}

impl Actor for ShardPool {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.watch_replicas(ctx);
        ctx.run_interval(SWEEP_INTERVAL, |this, _| {
            let pool = &this.shared.pool;
            for Member { replica, .. } in pool.members().iter() {
                replica.ledger.sweep(Instant::now());
                // Its seats may be held by writes that hang, and each free one leads to a dial that fails.
                if !replica.is_healthy() && pool.has_healthy_replica_besides(replica) {
                    replica.ledger.dismiss_waiters();
                }
            }
        });
    }
}

impl Supervised for ShardPool {
    /// Leases that are out stay counted: each returns itself.
    fn restarting(&mut self, _: &mut Context<Self>) {
        *self = Self::new(Arc::clone(&self.shared));
        for member in self.shared.pool.members().iter() {
            member.replica.start_afresh();
        }
    }
}

/// Takes up the current rules, and answers once every replica has been probed under them.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct ProbeNow;

impl Handler<ProbeNow> for ShardPool {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: ProbeNow, ctx: &mut Context<Self>) -> Self::Result {
        let mut all_probed = self.watch_replicas(ctx);
        Box::pin(async move {
            all_probed.recv().await;
        })
    }
}

async fn probe_for_ever(replica: Arc<Replica>, rules: Arc<Rules>, unprobed: mpsc::Sender<()>) {
    let Some(group) = &rules.group else { return };
    let mut prober = Prober::default();
    prober.probe(&replica, &rules, group).await;
    drop(unprobed);
    loop {
        sleep(group.health_check.interval).await;
        prober.probe(&replica, &rules, group).await;
    }
}

async fn resolve_for_ever(replica: Arc<Replica>, rules: Arc<Rules>) {
    let Some(group) = &rules.group else { return };
    loop {
        sleep(group.pool.resolve_interval).await;
        match replica.endpoint.resolve().await {
            Ok(addresses) => replica.ledger.close_idle(|idle| !addresses.contains(&idle.address)),
            Err(error) => {
                tracing::warn!(replica = &*replica.name, %error, "cannot resolve the replica's name")
            }
        }
    }
}
