//! The groups of `clusters` and `cluster_groups`, as an administrator sees and changes them.

use housegate_policy::{Adjustment, Changes, GroupStore};
use serde::Serialize;
use utoipa::ToSchema;

use super::Node;
use crate::settings::Strategy;

/// A cluster group on one node.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct GroupStatus {
    pub name: String,
    pub enabled: bool,
    #[schema(value_type = String)]
    pub strategy: Strategy,
    /// Queries that wait for a slot on this node.
    pub queued_queries: usize,
    pub max_queued_queries: Option<u32>,
    pub members: Vec<MemberStatus>,
}

/// A cluster, as one group uses it.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct MemberStatus {
    pub cluster: String,
    pub address: String,
    pub enabled: bool,
    pub healthy: bool,
    /// Through this node.
    pub running_queries: usize,
    pub max_running_queries: Option<u32>,
    /// The settings in which a change made through the API beats the config.
    pub changed: Vec<String>,
}

impl Node {
    /// The groups whose members have names. Those of `upstream` and `shard` are only in [`Self::pools`].
    pub fn cluster_groups(&self) -> Vec<GroupStatus> {
        let changes = self.shared.groups.changes();
        let mut groups = self.shared.groups.configured();
        groups.retain(|group| {
            group.settings.shard.replicas.iter().all(|listed| !listed.member.cluster.is_empty())
        });
        let status = groups.iter().map(|group| {
            let members = group.pool.status().into_iter().map(|replica| MemberStatus {
                changed: changes
                    .of(group.name(), &replica.cluster)
                    .map(Adjustment::name)
                    .map(Into::into)
                    .collect(),
                cluster: replica.cluster,
                address: replica.address,
                enabled: replica.enabled,
                healthy: replica.healthy,
                running_queries: replica.running_queries,
                max_running_queries: replica.max_running_queries,
            });
            GroupStatus {
                name: group.name().to_owned(),
                enabled: !group.settings.is_disabled,
                strategy: group.settings.routing.strategy,
                queued_queries: group.queued(),
                max_queued_queries: group.settings.queue.max_queued,
                members: members.collect(),
            }
        });
        status.collect()
    }

    /// Lays `changes` over the config's groups, in place of any earlier ones. They last through reloads.
    pub fn adjust_groups(&self, changes: Changes) {
        self.shared.adjust_groups(changes);
    }

    /// The Redis in which gateways share the state of their groups.
    pub fn group_store(&self) -> Option<&GroupStore> {
        self.shared.groups.store.as_ref()
    }
}
