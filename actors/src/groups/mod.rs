//! The cluster groups of a node: each with its settings, its pool and its queue.
//!
//! A [`Group`] is a snapshot, which a query keeps to its end. Its pool and its queue outlive reloads.

mod attribution;
mod login;
mod queue;
mod slot;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use actix::Addr;
use arc_swap::ArcSwap;
use housegate_policy::{Changes, GroupStore};
use housegate_proto::Revision;
use parking_lot::Mutex;
use tokio::sync::watch;

use self::queue::Queue;
pub(crate) use self::slot::{Choice, Slot, Wish};
use crate::error::GateError;
use crate::pipeline::Caller;
use crate::pool::{Interface, Pool, Replica, ShardPool};
use crate::settings::GroupSettings;
use crate::shared::Shared;

pub(crate) struct Group {
    pub settings: Arc<GroupSettings>,
    pub pool: Arc<Pool>,
    queue: Arc<Queue>,
}

impl Group {
    pub fn name(&self) -> &str {
        self.settings.name()
    }

    /// How many queries wait for a slot on this node.
    pub fn queued(&self) -> usize {
        self.queue.queued()
    }
}

#[derive(Clone, Default)]
struct Table {
    /// As the config has them.
    listed: Vec<Arc<GroupSettings>>,
    changes: Arc<Changes>,
    /// What is listed, in its order, with the changes laid over it.
    configured: Vec<Arc<Group>>,
    /// Made at run time. They serve only callers that name them, and gossip does not hear of them.
    added: BTreeMap<String, Arc<Group>>,
}

impl Table {
    fn get(&self, name: &str) -> Option<&Arc<Group>> {
        self.configured.iter().find(|group| group.name() == name).or_else(|| self.added.get(name))
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Group>> {
        self.configured.iter().chain(self.added.values())
    }
}

#[derive(Default)]
pub(crate) struct Groups {
    table: ArcSwap<Table>,
    /// By group. Changes to the table take turns under this lock.
    actors: Mutex<BTreeMap<String, Addr<ShardPool>>>,
    /// Has a receiver for each abandoned query that is yet to be killed.
    pub kills: watch::Sender<()>,
    pub store: Option<GroupStore>,
}

impl Groups {
    pub fn new(store: Option<GroupStore>) -> Self {
        Self { store, ..Self::default() }
    }

    pub fn get(&self, name: &str) -> Option<Arc<Group>> {
        self.table.load().get(name).cloned()
    }

    /// The group `name`, or the error for a client that was sent to it.
    pub fn find(&self, name: &str) -> Result<Arc<Group>, GateError> {
        self.get(name).ok_or_else(|| GateError::NoNode(format!("there is no cluster group {name:?}")))
    }

    /// The first enabled group of the config, or else its first.
    pub fn first(&self) -> Option<Arc<Group>> {
        let configured = &self.table.load().configured;
        configured.iter().find(|group| !group.settings.is_disabled).or(configured.first()).cloned()
    }

    /// Those of the config, in its order.
    pub fn configured(&self) -> Vec<Arc<Group>> {
        self.table.load().configured.clone()
    }

    /// What administrators have changed of them.
    pub fn changes(&self) -> Arc<Changes> {
        Arc::clone(&self.table.load().changes)
    }

    /// The first enabled group that has an HTTP interface, or else [`Groups::first`].
    pub fn first_with_http(&self) -> Option<Arc<Group>> {
        let is_fit = |group: &&Arc<Group>| {
            !group.settings.is_disabled && group.pool.unfit_for(Interface::Http, &[]).is_some()
        };
        self.table.load().configured.iter().find(is_fit).cloned().or_else(|| self.first())
    }

    /// Those of the config in its order, and then the added ones.
    pub fn all(&self) -> Vec<Arc<Group>> {
        self.table.load().all().cloned().collect()
    }

    pub fn is_configured(&self, name: &str) -> bool {
        self.table.load().configured.iter().any(|group| group.name() == name)
    }

    /// Whether `caller` has named a group that was added, whose servers are no part of the cluster.
    pub fn is_outside(&self, caller: &Caller) -> bool {
        caller.group.as_ref().is_some_and(|name| self.table.load().added.contains_key(name))
    }

    /// Each server of the config once, with the first group that lists it.
    pub fn servers(&self) -> Vec<(Arc<Group>, Arc<Replica>)> {
        let (mut servers, mut seen) = (Vec::new(), HashSet::new());
        for group in &self.table.load().configured {
            for member in group.pool.members().iter() {
                if seen.insert(Arc::clone(&member.replica.name)) {
                    servers.push((Arc::clone(group), Arc::clone(&member.replica)));
                }
            }
        }
        servers
    }

    pub fn has_replicas(&self) -> bool {
        !self.table.load().configured.is_empty()
    }

    /// The lowest revision of any replica, since any query may take its session to another group.
    pub fn lowest_revision(&self) -> Option<Revision> {
        self.table.load().configured.iter().filter_map(|group| group.pool.lowest_revision()).min()
    }

    /// The actor of the group `name`, or of every group.
    pub fn actors(&self, name: Option<&str>) -> Vec<Addr<ShardPool>> {
        let actors = self.actors.lock();
        let named = actors.iter().filter(|(group, _)| name.is_none_or(|name| name == *group));
        named.map(|(_, actor)| actor.clone()).collect()
    }
}

impl Shared {
    /// Makes `listed` the groups of the config.
    pub fn configure_groups(self: &Arc<Self>, listed: &[Arc<GroupSettings>]) {
        self.change_groups(|table| {
            table.listed = listed.to_vec();
            self.rebuild(table);
            table.added.retain(|name, _| listed.iter().all(|settings| settings.name() != name));
        });
    }

    /// Lays `changes` over the groups of the config.
    pub fn adjust_groups(self: &Arc<Self>, changes: Changes) {
        self.change_groups(|table| {
            table.changes = Arc::new(changes);
            self.rebuild(table);
        });
    }

    fn rebuild(&self, table: &mut Table) {
        let adjusted = table.listed.iter().map(|settings| Arc::new(settings.adjusted(&table.changes)));
        table.configured = adjusted.map(|settings| self.group_from(settings, table)).collect();
    }

    /// Adds a group, or changes one that was added. False if the config has one of that name.
    pub fn add_group(self: &Arc<Self>, settings: GroupSettings) -> bool {
        self.change_groups(|table| {
            let is_free = table.configured.iter().all(|group| group.name() != settings.name());
            if is_free {
                let group = self.group_from(Arc::new(settings), table);
                table.added.insert(group.name().to_owned(), group);
            }
            is_free
        })
    }

    /// Removes a group that was added. Its running queries finish.
    pub fn remove_group(self: &Arc<Self>, name: &str) {
        self.change_groups(|table| table.added.remove(name));
    }

    /// A group with these settings, which takes over the pool and the queue of its namesake in `table`.
    fn group_from(&self, settings: Arc<GroupSettings>, table: &Table) -> Arc<Group> {
        let (pool, queue) = match table.get(settings.name()) {
            Some(before) => (Arc::clone(&before.pool), Arc::clone(&before.queue)),
            None => {
                let queue = Queue::new(settings.name(), self.groups.store.clone(), &self.metrics.queue);
                (Arc::new(Pool::new(self.metrics.pool.clone())), Arc::new(queue))
            }
        };
        pool.configure(Some(&settings));
        Arc::new(Group { settings, pool, queue })
    }

    fn change_groups<T>(self: &Arc<Self>, change: impl FnOnce(&mut Table) -> T) -> T {
        let mut actors = self.groups.actors.lock();
        let before = self.groups.table.load_full();
        let mut table = Table::clone(&before);
        let outcome = change(&mut table);
        let table = Arc::new(table);
        self.groups.table.store(Arc::clone(&table));
        for gone in before.all().filter(|group| table.get(group.name()).is_none()) {
            actors.remove(gone.name());
            gone.pool.configure(None);
            gone.pool.set_paused(false);
            self.metrics.queue.forget(gone.name());
        }
        for new in table.all().filter(|group| before.get(group.name()).is_none()) {
            let (name, pool) = (new.name().to_owned(), Arc::clone(&new.pool));
            actors.insert(name.clone(), self.keep(|shared| ShardPool::new(shared, name, pool)));
        }
        outcome
    }
}
