//! The pool of one cluster group: which replica serves a session, and over which connection.
//!
//! Leasing is on every query's path, so sessions do it themselves, under a short lock, and hold guards
//! that return what they took. The ShardPool actor does everything that takes time: probes, name
//! look-ups and closing what has been idle too long.

mod actor;
mod choice;
mod http;
mod lease;
mod ledger;
mod pause;
mod probe;
mod replica;
mod sticky;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use housegate_proto::Revision;

pub(crate) use actor::{ProbeNow, ShardPool};
pub(crate) use choice::Affinity;
pub(crate) use lease::{Pooled, Wanted};
pub(crate) use ledger::Owner;
pub use pause::PoolRefusal;
pub(crate) use replica::Replica;
pub use replica::ReplicaStatus;
pub(crate) use sticky::{bid, tag_in_host};

use self::ledger::Key;
use crate::metrics::PoolMetrics;
use crate::settings::{GroupSettings, ReplicaSettings};

/// A replica as the config lists it now. The replica itself outlives reloads.
#[derive(Clone)]
pub(crate) struct Member {
    pub replica: Arc<Replica>,
    weight: usize,
    is_backup: bool,
}

/// The two ways into a ClickHouse server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Interface {
    Native,
    Http,
}

pub(crate) struct Pool {
    members: ArcSwap<Vec<Member>>,
    /// Counts draws, for the strategies that take turns.
    turn: AtomicUsize,
    next_replica_id: AtomicU64,
    metrics: PoolMetrics,
    pub pause: pause::Pause,
}

impl Pool {
    pub fn new(metrics: PoolMetrics) -> Self {
        Self {
            members: ArcSwap::default(),
            turn: AtomicUsize::new(0),
            next_replica_id: AtomicU64::new(0),
            metrics,
            pause: Default::default(),
        }
    }

    /// Applies a group's settings. Replicas that stay keep their health and their connections; running
    /// queries on those that go are left to finish.
    pub fn configure(&self, group: Option<&GroupSettings>) {
        let before = self.members.load_full();
        let member = |group: &GroupSettings, listed: &ReplicaSettings| {
            let kept = before.iter().map(|member| &member.replica).find(|replica| {
                replica.is(group, listed) && replica.member().cluster == listed.member.cluster
            });
            let replica = kept.cloned().unwrap_or_else(|| {
                let id = self.next_replica_id.fetch_add(1, Ordering::Relaxed);
                Arc::new(Replica::new(id, group, listed, &self.metrics))
            });
            replica.configure(group, listed);
            Member { replica, weight: listed.weight.max(1) as usize, is_backup: listed.is_backup }
        };
        let members: Vec<_> = group
            .into_iter()
            .flat_map(|group| group.shard.replicas.iter().map(move |listed| member(group, listed)))
            .collect();
        // First, so that those who wait for a retired replica find its successors.
        let members = Arc::new(members);
        self.members.store(Arc::clone(&members));
        for Member { replica, .. } in before.iter() {
            if !members.iter().any(|member| member.replica.id == replica.id) {
                replica.ledger.retire();
                if members.iter().all(|member| member.replica.name != replica.name) {
                    self.metrics.forget(&replica.group, &replica.name);
                }
            }
        }
    }

    pub fn members(&self) -> Arc<Vec<Member>> {
        self.members.load_full()
    }

    /// `tried`, and the members that lack `interface`. `None` if all of them lack it.
    pub fn unfit_for<'a>(&self, interface: Interface, tried: &'a [u64]) -> Option<Cow<'a, [u64]>> {
        let (members, mut unfit) = (self.members.load(), Cow::Borrowed(tried));
        let lacks_it = |member: &&Member| match interface {
            Interface::Native => !member.replica.has_native,
            Interface::Http => member.replica.http.is_none(),
        };
        for member in members.iter().filter(lacks_it) {
            unfit.to_mut().push(member.replica.id);
        }
        (members.is_empty() || unfit.len() - tried.len() < members.len()).then_some(unfit)
    }

    /// The lowest revision that any replica was seen to speak.
    pub fn lowest_revision(&self) -> Option<Revision> {
        self.members.load().iter().filter_map(|member| member.replica.revision()).min()
    }

    pub fn has_healthy_replica_besides(&self, replica: &Replica) -> bool {
        self.members
            .load()
            .iter()
            .filter(|member| member.replica.is_enabled())
            .any(|member| member.replica.id != replica.id && member.replica.is_healthy())
    }

    /// Closes the idle connections that only this session could use.
    pub fn close_owned_by(&self, session: u64) {
        for member in self.members.load().iter() {
            member.replica.ledger.close_idle(
                |idle| matches!(idle.key, Key::Native { owner: Some(owner), .. } if owner.session == session),
            );
        }
    }

    pub fn status(&self) -> Vec<ReplicaStatus> {
        self.members.load().iter().map(|member| member.replica.status()).collect()
    }
}

impl PoolMetrics {
    /// Drops the counters of a replica that has gone.
    fn forget(&self, group: &str, replica: &str) {
        for counters in [&self.leases, &self.dials] {
            let _ = counters.remove_label_values(&[group, replica]);
        }
    }

    /// Brings the gauges up to date; they are not touched on the data path.
    pub fn refresh_gauges(&self, replicas: &[ReplicaStatus]) {
        let Self { connections, waiting, healthy, writable, running, max_running, .. } = self;
        for gauges in [connections, waiting, healthy, writable, running, max_running] {
            gauges.reset();
        }
        let gauge = |count: usize| i64::try_from(count).unwrap_or(i64::MAX);
        for status in replicas {
            let (group, replica) = (status.group.as_str(), status.address.as_str());
            for (state, count) in
                [("idle", status.idle), ("leased", status.leased), ("pinned", status.pinned)]
            {
                connections.with_label_values(&[group, replica, state]).set(gauge(count));
            }
            waiting.with_label_values(&[group, replica]).set(gauge(status.waiting));
            running.with_label_values(&[group, replica]).set(gauge(status.running_queries));
            if let Some(limit) = status.max_running_queries {
                max_running.with_label_values(&[group, replica]).set(limit.into());
            }
            healthy.with_label_values(&[group, replica]).set(status.healthy.into());
            writable.with_label_values(&[group, replica]).set(status.writable.into());
        }
    }
}
