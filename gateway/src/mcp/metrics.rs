//! The metrics of the MCP endpoint and its catalog cache.

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

#[derive(Clone)]
pub(super) struct Metrics {
    pub requests: IntCounterVec,
    pub tool_calls: IntCounterVec,
    pub truncations: IntCounterVec,
    pub lookups: IntCounterVec,
    pub discoveries: IntCounterVec,
    pub entries: IntGauge,
    pub template_pools: IntGauge,
    pub full_drops: IntCounter,
    pub tools_left_out: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let labelled = |name: &str, help: &str, label: &str, values: &[&str]| {
            let counters = register(registry, IntCounterVec::new(Opts::new(name, help), &[label]))?;
            for value in values {
                counters.with_label_values(&[value]);
            }
            Ok::<_, prometheus::Error>(counters)
        };
        let counter = |name: &str, help: &str| register(registry, IntCounter::new(name, help));
        Ok(Self {
            requests: labelled(
                "housegate_mcp_requests_total",
                "Requests to mcp.listen.",
                "status",
                &["200"],
            )?,
            tool_calls: labelled(
                "housegate_mcp_tool_calls_total",
                "MCP tool calls.",
                "outcome",
                &["ok", "error", "cancelled"],
            )?,
            truncations: labelled(
                "housegate_mcp_truncated_results_total",
                "Results of MCP tools that were cut at a cap.",
                "reason",
                &["max_result_rows", "max_result_bytes"],
            )?,
            lookups: labelled(
                "housegate_mcp_catalog_lookups_total",
                "Look-ups in the cache of MCP tool catalogs.",
                "outcome",
                &["hit", "miss"],
            )?,
            discoveries: labelled(
                "housegate_mcp_catalog_discoveries_total",
                "Searches of a cluster for views and tables to make MCP tools of.",
                "outcome",
                &["ok", "partial", "failed"],
            )?,
            entries: register(
                registry,
                IntGauge::new("housegate_mcp_catalog_entries", "MCP tool catalogs in the cache."),
            )?,
            template_pools: register(
                registry,
                IntGauge::new("housegate_mcp_template_pools", "Pools made from mcp.clickhouse.host."),
            )?,
            full_drops: counter(
                "housegate_mcp_catalog_full_drops_total",
                "MCP tool catalogs that were not kept because the cache was full.",
            )?,
            tools_left_out: counter(
                "housegate_mcp_tools_left_out_total",
                "Views and tables that matched a rule and gave no MCP tool, as when names clash.",
            )?,
        })
    }
}

fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> prometheus::Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
