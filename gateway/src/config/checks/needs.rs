//! The parts that a config must name, unless a program that embeds the gateway supplies them.

use crate::config::Config;
use crate::config::load::Report;

/// What the embedding program supplies. The binary supplies nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Supplied {
    pub network_state: bool,
    pub replicas: bool,
    /// Stands in for `sidecar.private_key_hex`.
    pub signer: bool,
    pub usage_client: bool,
}

pub(in crate::config) fn check_needs(config: &Config, supplied: Supplied, report: &mut Report) {
    // A key that was written wrongly has had its message, and counts as present here.
    let was_tried = |report: &Report, paths: &[&str]| paths.iter().any(|path| report.is_doubted(path));
    let has_state = supplied.network_state
        || config.network_state_source().is_some()
        || was_tried(report, &["network_state.source", "redis_default_addr"]);

    if config.sidecar.mode {
        if config.sidecar.private_key_hex.is_empty() && !supplied.signer {
            report.mistake(
                "sidecar.private_key_hex",
                "a sidecar needs a key; set this or HOUSEGATE_SIDECAR_KEY",
            );
        }
        if config.sidecar.upstream.is_empty() && !has_state {
            let advice = "a sidecar needs a gateway; set this, or network_state.source to choose one from";
            report.mistake("sidecar.upstream", advice);
        }
        return;
    }

    let has_replicas = supplied.replicas || !config.groups().is_empty();
    let has_destination = has_replicas
        || !config.clusters.is_empty()
        || config.mcp.has_template()
        || has_state
        || config.membership.is_some();
    if !has_destination
        && !was_tried(
            report,
            &["upstream", "shard", "clusters", "membership", "sidecar.mode", "mcp.clickhouse.host"],
        )
    {
        report.mistake(
            "upstream",
            "there is nowhere to send queries; set `upstream` (for example -upstream localhost:9000, or \
             HOUSEGATE_UPSTREAM) or `shard`, or for a router-only node `membership` or `network_state.source`",
        );
    }
    if config.membership.is_some() && !config.rewriter.physical_database.is_empty() && !has_state {
        report.mistake(
            "network_state.source",
            "tenants in a cluster need network state, which lists their databases",
        );
    }
    // A supplied signer does not help: it cannot give its key to derive the secret from.
    if config.membership.as_ref().is_some_and(|membership| membership.secret.is_empty())
        && config.relay_private_key_hex.is_empty()
        && !was_tried(report, &["relay_private_key_hex"])
    {
        report
            .mistake("membership.secret", "gossip needs a shared secret; set this or relay_private_key_hex");
    }
    if config.usage.enabled && config.usage.sentio_node_addr.is_empty() && !supplied.usage_client {
        report.mistake("usage.sentio_node_addr", "this key is required when usage.enabled is true");
    }
}
