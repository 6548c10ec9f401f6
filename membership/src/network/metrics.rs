//! The metrics of the network state sources.

use prometheus::{IntCounter, IntGauge, Registry};

/// Registered once, and shared by every source that is opened.
#[derive(Clone, Debug)]
pub struct NetworkStateMetrics {
    pub(super) databases: IntGauge,
    pub(super) malformed_records: IntCounter,
    pub(super) scans: IntCounter,
}

impl NetworkStateMetrics {
    /// Registers the metrics in `registry`.
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let metrics = Self {
            databases: IntGauge::new("housegate_network_state_databases", "Databases in the network state")?,
            malformed_records: IntCounter::new(
                "housegate_network_state_malformed_records_total",
                "Redis records skipped in whole or in part, counted once each time they are written",
            )?,
            scans: IntCounter::new("housegate_network_state_scans_total", "Redis hashes read in full")?,
        };
        registry.register(Box::new(metrics.databases.clone()))?;
        registry.register(Box::new(metrics.malformed_records.clone()))?;
        registry.register(Box::new(metrics.scans.clone()))?;
        Ok(metrics)
    }
}
