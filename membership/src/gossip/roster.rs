//! Turns chitchat's heartbeats and keys into [`Members`].
//!
//! Silence is measured in time that this node spent listening, so its own pauses are not held against
//! the others. Chitchat's detector, which uses the wall clock, only chooses whom to gossip with.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use chitchat::ChitchatId;

use super::state::StateReader;
use crate::{Advertisement, Member, Members, NodeState};

/// Leaves time for the last heartbeat to spread, within the promised 3 s.
const SILENCE_LIMIT: Duration = Duration::from_secs(2);
/// The most that one observation adds to the listening time, however late it comes.
const MAX_STEP: Duration = Duration::from_millis(300);
const ALONE_AFTER: Duration = Duration::from_millis(1_500);
/// How long joining waits for a node that others list but that has not shown life.
const CONFIRMATION_WAIT: Duration = Duration::from_millis(600);
/// A live node whose state cannot be read must not keep this one from joining.
const MAX_JOIN_WAIT: Duration = Duration::from_secs(10);
const DEAD_RETENTION: Duration = Duration::from_secs(24 * 60 * 60);
/// Matters when nodes take a new id at each start.
const MAX_RETAINED_DEAD: usize = 256;

/// Ordered by how good a claim it gives to a node's id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Life {
    /// Listed by others, who list the dead too; its heartbeat has not been seen to rise yet.
    Unconfirmed,
    Dead,
    Alive,
}

#[derive(Default)]
struct Generation {
    heartbeat: u64,
    has_shown_life: bool,
    heard_at: Duration,
    /// Its life at the last observation.
    observed: Option<Life>,
    version: u64,
    reader: StateReader,
    advertisement: Option<Advertisement>,
}

impl Generation {
    fn life(&self, now: Duration) -> Life {
        match (now - self.heard_at >= SILENCE_LIMIT, self.has_shown_life) {
            (true, _) => Life::Dead,
            (false, true) => Life::Alive,
            (false, false) => Life::Unconfirmed,
        }
    }
}

pub(super) struct Roster {
    own_id: ChitchatId,
    listened: Duration,
    others: BTreeMap<ChitchatId, Generation>,
    joined: bool,
    /// Whether more than heartbeats has changed. Most observations find nothing else.
    has_changed: bool,
}

impl Roster {
    pub(super) fn new(own_id: ChitchatId) -> Self {
        Self { own_id, listened: Duration::ZERO, others: BTreeMap::new(), joined: false, has_changed: false }
    }

    pub(super) fn note_change(&mut self) {
        self.has_changed = true;
    }

    /// Whether [`Self::members`] or [`Self::muted`] may have changed since the last call.
    pub(super) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Takes in chitchat's view, `elapsed` after the last. Returns the nodes worth asking at once: those
    /// that are new, and those whose state is on its way.
    pub(super) fn observe(
        &mut self,
        states: &BTreeMap<ChitchatId, chitchat::NodeState>,
        elapsed: Duration,
    ) -> Vec<SocketAddr> {
        self.listened += elapsed.min(MAX_STEP);
        let now = self.listened;
        let mut to_ask = Vec::new();
        for (id, state) in states.iter().filter(|(id, _)| **id != self.own_id) {
            let heartbeat = u64::from(state.heartbeat());
            let generation = self.others.entry(id.clone()).or_insert_with(|| Generation {
                heartbeat,
                heard_at: now,
                ..Generation::default()
            });
            if heartbeat > generation.heartbeat {
                generation.heartbeat = heartbeat;
                generation.has_shown_life = true;
                generation.heard_at = now;
            }
            let mut is_awaited = generation.observed.is_none();
            let life = Some(generation.life(now));
            self.has_changed |= std::mem::replace(&mut generation.observed, life) != life;
            if state.max_version() != generation.version {
                self.has_changed = true;
                generation.version = state.max_version();
                match generation.reader.read(state) {
                    Some(advertisement) => generation.advertisement = Some(advertisement),
                    None => is_awaited = true,
                }
            }
            if is_awaited {
                to_ask.push(id.gossip_advertise_addr);
            }
        }
        self.forget(states);
        if !self.joined && self.has_first_view() {
            (self.joined, self.has_changed) = (true, true);
        }
        to_ask
    }

    /// The cluster now. Nodes that have not changed since `previous` share its entries.
    pub(super) fn members(&self, own: &Advertisement, previous: &Members) -> Members {
        let mut nodes = vec![member(&self.own_id, true, Life::Alive, own)];
        for id in self.current_generations().into_values().filter(|id| id.node_id != self.own_id.node_id) {
            if let Some(generation @ Generation { advertisement: Some(advertisement), .. }) =
                self.others.get(id)
            {
                nodes.push(member(id, false, generation.life(self.listened), advertisement));
            }
        }
        nodes.sort_by(|left, right| left.id.cmp(&right.id));
        let nodes = nodes.into_iter().map(|node| {
            let position = previous.nodes.binary_search_by(|known| known.id.cmp(&node.id)).ok();
            let unchanged =
                position.and_then(|position| previous.nodes.get(position)).filter(|known| ***known == node);
            unchanged.cloned().unwrap_or_else(|| Arc::new(node))
        });
        Members { nodes: nodes.collect(), joined: self.joined }
    }

    /// Generations whose state is not worth passing on: replaced ones, and dead ones known only by
    /// hearsay, which the witnesses may have stopped listing and would then be sent over and over.
    pub(super) fn muted(&self) -> impl Iterator<Item = &ChitchatId> {
        let current = self.current_generations();
        self.others.iter().filter_map(move |(id, generation)| {
            let successor = if id.node_id == self.own_id.node_id {
                Some(&self.own_id)
            } else {
                current.get(&*id.node_id).copied().filter(|current| *current != id)
            };
            let is_muted = match generation.life(self.listened) {
                Life::Dead => successor.is_some() || !generation.has_shown_life,
                _ => successor.is_some_and(|successor| successor.generation_id > id.generation_id),
            };
            is_muted.then_some(id)
        })
    }

    pub(super) fn is_alive_at(&self, address: SocketAddr) -> bool {
        self.alive().any(|(id, _)| id.gossip_advertise_addr == address)
    }

    /// Those of the nodes that are not known to be dead.
    pub(super) fn hopeful_addresses(&self) -> Vec<SocketAddr> {
        let hopeful =
            self.others.iter().filter(|(_, generation)| generation.life(self.listened) != Life::Dead);
        hopeful.map(|(id, _)| id.gossip_advertise_addr).collect()
    }

    pub(super) fn dead_addresses(&self) -> Vec<SocketAddr> {
        let dead = self.others.iter().filter(|(_, generation)| generation.life(self.listened) == Life::Dead);
        dead.map(|(id, _)| id.gossip_advertise_addr).collect()
    }

    /// The address of another node that runs under our id, and is not just an earlier run on its way out.
    pub(super) fn namesake(&self) -> Option<SocketAddr> {
        let is_staying =
            |other: &Generation| other.advertisement.as_ref().is_some_and(|other| !other.draining);
        self.alive()
            .find(|(id, other)| id.node_id == self.own_id.node_id && is_staying(other))
            .filter(|_| self.listened > 2 * SILENCE_LIMIT)
            .map(|(id, _)| id.gossip_advertise_addr)
    }

    fn alive(&self) -> impl Iterator<Item = (&ChitchatId, &Generation)> {
        self.others.iter().filter(|(_, generation)| generation.life(self.listened) == Life::Alive)
    }

    /// The generation that stands for each node: the highest whose state is complete. A live one beats a
    /// dead one, in case the node's clock was set back between them.
    fn current_generations(&self) -> HashMap<&str, &ChitchatId> {
        let mut candidates: Vec<_> = self
            .others
            .iter()
            .filter(|(_, generation)| generation.advertisement.is_some())
            .map(|(id, generation)| (generation.life(self.listened), id))
            .filter(|(life, _)| *life != Life::Unconfirmed)
            .collect();
        candidates.sort();
        candidates.into_iter().map(|(_, id)| (&*id.node_id, id)).collect()
    }

    /// Chitchat drops a dead node within minutes. Its last generation is kept for longer, so that its
    /// databases are reported as down rather than unknown.
    fn forget(&mut self, states: &BTreeMap<ChitchatId, chitchat::NodeState>) {
        let mut dropped: Vec<_> = self.others.iter().filter(|(id, _)| !states.contains_key(id)).collect();
        if dropped.is_empty() {
            return;
        }
        dropped.sort_by_key(|(_, generation)| std::cmp::Reverse(generation.heard_at));
        let current = self.current_generations();
        let mut retained = 0;
        let mut expired = Vec::new();
        for (id, generation) in dropped {
            let is_recent = self.listened - generation.heard_at < DEAD_RETENTION;
            if is_recent && retained < MAX_RETAINED_DEAD && current.get(&*id.node_id) == Some(&id) {
                retained += 1;
            } else {
                expired.push(id.clone());
            }
        }
        for id in expired {
            self.others.remove(&id);
            self.has_changed = true;
        }
    }

    fn has_first_view(&self) -> bool {
        let now = self.listened;
        let strangers = || self.others.iter().filter(|(id, _)| id.node_id != self.own_id.node_id);
        let is_waiting = strangers().any(|(_, generation)| match generation.life(now) {
            Life::Alive => generation.advertisement.is_none(),
            Life::Unconfirmed => now - generation.heard_at < CONFIRMATION_WAIT,
            Life::Dead => false,
        });
        let has_company = strangers().any(|(_, generation)| generation.life(now) == Life::Alive);
        now >= MAX_JOIN_WAIT || (!is_waiting && (has_company || now >= ALONE_AFTER))
    }
}

fn member(id: &ChitchatId, is_self: bool, life: Life, advertisement: &Advertisement) -> Member {
    let state = match life {
        Life::Alive if advertisement.draining => NodeState::Draining,
        Life::Alive => NodeState::Ready,
        Life::Dead | Life::Unconfirmed => NodeState::Dead,
    };
    Member {
        id: id.node_id.to_string(),
        generation: id.generation_id,
        is_self,
        state,
        advertisement: advertisement.clone(),
    }
}
