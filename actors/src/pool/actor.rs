//! The ShardPool actor: probes a group's replicas, resolves their names and closes stale connections.

use std::sync::Arc;
use std::time::Duration;

use actix::{
    Actor, ActorContext, AsyncContext, Context, Handler, Message, ResponseFuture, Supervised, WrapFuture,
};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, timeout};

use super::probe::Prober;
use super::{Member, Pool, Replica};
use crate::rules::Rules;
use crate::settings::GroupSettings;
use crate::shared::Shared;
use crate::supervision::child;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct ShardPool {
    shared: Arc<Shared>,
    group: String,
    pool: Arc<Pool>,
    /// Replacing it ends the probe and look-up loops at their next pause. A probe that was cut short would
    /// leave an error in the server's log.
    term: watch::Sender<()>,
    /// At the first start, the node says when to begin probing.
    is_restart: bool,
}

child!(ShardPool, "shard_pool");

impl ShardPool {
    pub fn new(shared: Arc<Shared>, group: String, pool: Arc<Pool>) -> Self {
        Self { shared, group, pool, term: watch::Sender::new(()), is_restart: false }
    }

    /// Watches each replica by the current rules. The receiver closes once each has been probed.
    fn watch_replicas(&mut self, ctx: &mut Context<Self>) -> mpsc::Receiver<()> {
        self.term = watch::Sender::new(());
        let (unprobed, all_probed) = mpsc::channel(1);
        let rules = self.shared.rules();
        let Some(group) = self.shared.groups.get(&self.group) else { return all_probed };
        for member in self.pool.members().iter() {
            let probes = keep_probing(
                Arc::clone(&member.replica),
                Arc::clone(&rules),
                Arc::clone(&group.settings),
                unprobed.clone(),
                self.term.subscribe(),
            );
            let look_ups = keep_resolving(
                Arc::clone(&member.replica),
                Arc::clone(&group.settings),
                self.term.subscribe(),
            );
            ctx.spawn(probes.into_actor(self));
            ctx.spawn(look_ups.into_actor(self));
        }
        all_probed
    }
}

impl Actor for ShardPool {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        if self.is_restart {
            self.watch_replicas(ctx);
        }
        ctx.run_interval(SWEEP_INTERVAL, |this, ctx| {
            // Its group has been removed.
            if !ctx.connected() {
                return ctx.stop();
            }
            let pool = &this.pool;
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
        (self.term, self.is_restart) = (watch::Sender::new(()), true);
        for member in self.pool.members().iter() {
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

/// Waits for `interval`, and says whether the loop's term still runs.
async fn pause(interval: Duration, term: &mut watch::Receiver<()>) -> bool {
    timeout(interval, term.changed()).await.is_err()
}

async fn keep_probing(
    replica: Arc<Replica>,
    rules: Arc<Rules>,
    group: Arc<GroupSettings>,
    unprobed: mpsc::Sender<()>,
    mut term: watch::Receiver<()>,
) {
    let mut prober = Prober::default();
    prober.probe(&replica, &rules, &group).await;
    drop(unprobed);
    while pause(group.health_check.interval, &mut term).await {
        prober.probe(&replica, &rules, &group).await;
    }
}

async fn keep_resolving(replica: Arc<Replica>, group: Arc<GroupSettings>, mut term: watch::Receiver<()>) {
    while pause(group.pool.resolve_interval, &mut term).await {
        let resolving = async {
            let mut addresses = replica.endpoint.resolve().await?.to_vec();
            if let Some(http) = &replica.http {
                addresses.extend_from_slice(&http.endpoint.resolve().await?);
            }
            std::io::Result::Ok(addresses)
        };
        match resolving.await {
            Ok(addresses) => replica.ledger.close_idle(|idle| !addresses.contains(&idle.address)),
            Err(error) => {
                tracing::warn!(replica = &*replica.name, %error, "cannot resolve the replica's name")
            }
        }
    }
}
