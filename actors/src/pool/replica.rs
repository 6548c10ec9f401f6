//! One ClickHouse server of a group: its address, its health and its connections.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use housegate_proto::Revision;
use parking_lot::Mutex;
use prometheus::IntCounter;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::http::HttpInterface;
use super::ledger::Ledger;
use crate::metrics::PoolMetrics;
use crate::net::Endpoint;
use crate::settings::{GroupSettings, HealthCheckSettings, MemberSettings, ReplicaSettings};

const MAX_KILLS_AT_ONCE: usize = 4;

/// A replica as `/health` shows it.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct ReplicaStatus {
    pub group: String,
    /// Its name in `clusters`, or else its address.
    pub cluster: String,
    pub address: String,
    /// False while the config or an administrator has taken it out.
    pub enabled: bool,
    pub healthy: bool,
    pub writable: bool,
    pub idle: usize,
    pub leased: usize,
    pub pinned: usize,
    pub waiting: usize,
    /// Through this node.
    pub running_queries: usize,
    pub max_running_queries: Option<u32>,
}

#[derive(Default)]
struct Health {
    unhealthy: bool,
    /// Failures, or good probes, in a row.
    failures: u32,
    successes: u32,
}

pub(crate) struct Replica {
    pub id: u64,
    /// `host:port`, for errors and the admin API.
    pub name: Arc<str>,
    pub group: String,
    member: ArcSwap<MemberSettings>,
    /// Queries that hold a slot on it.
    pub running: AtomicUsize,
    /// The native port, or without one, the HTTP interface.
    pub endpoint: Endpoint,
    pub has_native: bool,
    pub http: Option<HttpInterface>,
    /// Bounds the connections that kill abandoned queries, which must not wait for the pool.
    pub killing: Semaphore,
    /// The same for the KILL QUERY statements of clients, which may take long.
    pub killing_for_clients: Semaphore,
    pub(super) ledger: Arc<Ledger>,
    health: Mutex<Health>,
    writable: AtomicBool,
    pub(super) enabled: AtomicBool,
    /// Zero until a Hello has been seen.
    revision: AtomicU64,
    /// Sessions whose home this replica is.
    pub(super) sessions: AtomicUsize,
    pub(super) leases: IntCounter,
    pub(super) dials: IntCounter,
}

impl Replica {
    pub(super) fn new(
        id: u64,
        group: &GroupSettings,
        listed: &ReplicaSettings,
        metrics: &PoolMetrics,
    ) -> Self {
        let name: Arc<str> = listed.address().to_string().into();
        let labels = [group.shard.name.as_str(), &name];
        Self {
            id,
            group: group.shard.name.clone(),
            member: ArcSwap::default(),
            running: AtomicUsize::new(0),
            endpoint: Endpoint::new(listed.address()),
            has_native: listed.port != 0,
            http: HttpInterface::of(listed),
            killing: Semaphore::new(MAX_KILLS_AT_ONCE),
            killing_for_clients: Semaphore::new(2 * MAX_KILLS_AT_ONCE),
            ledger: Arc::default(),
            health: Mutex::default(),
            writable: AtomicBool::new(true),
            enabled: AtomicBool::new(true),
            revision: AtomicU64::new(0),
            sessions: AtomicUsize::new(0),
            leases: metrics.leases.with_label_values(&labels),
            dials: metrics.dials.with_label_values(&labels),
            name,
        }
    }

    pub(super) fn is(&self, group: &GroupSettings, listed: &ReplicaSettings) -> bool {
        let has_same_http = match (&self.http, HttpInterface::of(listed)) {
            (Some(ours), Some(listed)) => ours.is(&listed),
            (ours, listed) => ours.is_none() && listed.is_none(),
        };
        self.group == group.shard.name && self.endpoint.address == listed.address() && has_same_http
    }

    pub(super) fn configure(&self, group: &GroupSettings, listed: &ReplicaSettings) {
        self.member.store(Arc::new(listed.member.clone()));
        self.ledger.configure(&group.pool, &group.shard.settings);
        if listed.member.is_disabled {
            self.ledger.close_idle(|_| true);
            self.ledger.dismiss_waiters();
        }
    }

    pub fn member(&self) -> Arc<MemberSettings> {
        self.member.load_full()
    }

    pub fn max_running(&self) -> Option<u32> {
        self.member.load().max_running
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed) && !self.member.load().is_disabled
    }

    pub fn is_healthy(&self) -> bool {
        !self.health.lock().unhealthy
    }

    /// Healthy, writable, and without a failure since its last success.
    pub(super) fn is_untroubled(&self) -> bool {
        let health = self.health.lock();
        !health.unhealthy && health.failures == 0 && self.is_writable()
    }

    pub(super) fn is_writable(&self) -> bool {
        self.writable.load(Relaxed)
    }

    pub(super) fn set_writable(&self, writable: bool) {
        if self.writable.swap(writable, Relaxed) != writable {
            tracing::warn!(replica = &*self.name, writable, "replica's fitness for writes changed");
        }
    }

    pub(super) fn revision(&self) -> Option<Revision> {
        Some(self.revision.load(Relaxed)).filter(|revision| *revision > 0).map(Revision)
    }

    pub(super) fn set_revision(&self, revision: Revision) {
        self.revision.store(revision.0, Relaxed);
    }

    /// Counts a failed probe or dial.
    pub(super) fn record_failure(&self, settings: &HealthCheckSettings, cause: &dyn Display) {
        let mut health = self.health.lock();
        health.successes = 0;
        health.failures = health.failures.saturating_add(1);
        if !health.unhealthy && health.failures >= settings.failure_threshold {
            health.unhealthy = true;
            tracing::warn!(replica = &*self.name, %cause, "replica is unhealthy");
        }
    }

    /// Counts a good probe.
    pub(super) fn record_success(&self, settings: &HealthCheckSettings) {
        let mut health = self.health.lock();
        health.failures = 0;
        health.successes = health.successes.saturating_add(1);
        if health.unhealthy && health.successes >= settings.recovery_threshold {
            health.unhealthy = false;
            tracing::info!(replica = &*self.name, "replica is healthy again");
        }
    }

    /// Forgets all that probes have learned, and every idle connection.
    pub(super) fn start_afresh(&self) {
        *self.health.lock() = Health::default();
        self.writable.store(true, Relaxed);
        self.ledger.close_idle(|_| true);
    }

    pub(super) fn status(&self) -> ReplicaStatus {
        let counts = self.ledger.counts();
        ReplicaStatus {
            group: self.group.clone(),
            cluster: self.cluster().into_owned(),
            address: self.name.to_string(),
            enabled: self.is_enabled(),
            healthy: self.is_healthy(),
            writable: self.is_writable(),
            idle: counts.idle,
            leased: counts.leased,
            pinned: counts.pinned,
            waiting: counts.waiting,
            running_queries: self.running.load(Relaxed),
            max_running_queries: self.max_running(),
        }
    }
}
