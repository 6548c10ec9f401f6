//! Edits the digest (the list of nodes and versions) of a message before chitchat sees it.
//!
//! Chitchat treats each generation of a node as a node. Left alone, it hands the whole state of long-dead
//! generations round ahead of real news, and panics once the digest outgrows a message. Its digest type
//! is opaque, so the edits are made on the encoding of the pinned version.

use std::collections::{BTreeMap, HashSet};

use chitchat::{ChitchatId, ChitchatMessage, Deserializable, Serializable};

/// The magic number, protocol version and message type.
const PREFIX_BYTES: usize = 4;
const TYPE_SYN: u8 = 0;
const TYPE_SYN_ACK: u8 = 1;
/// Half a message, which is about 500 nodes. Past it, no more are admitted until dead ones expire.
const MAX_DIGEST_BYTES: usize = 32 * 1024;
const MAX_GENERATIONS_PER_NODE: usize = 4;

#[derive(Default)]
struct Versions {
    heartbeat: u64,
    last_collected: u64,
    latest: u64,
}

/// The edits in force.
#[derive(Default)]
pub(super) struct DigestRules {
    /// Generations whose state is not passed on.
    muted: Vec<ChitchatId>,
    /// The generations in our own digest.
    listed: HashSet<ChitchatId>,
    is_full: bool,
}

impl DigestRules {
    pub(super) fn new(muted: Vec<ChitchatId>, listed: HashSet<ChitchatId>) -> Self {
        let bytes: usize = listed.iter().map(|id| id.serialized_len() + size_of::<Versions>()).sum();
        Self { muted, listed, is_full: bytes >= MAX_DIGEST_BYTES }
    }

    /// Unless `may_send_state`, chitchat will answer the message with heartbeats alone.
    pub(super) fn decode(&self, message: &[u8], may_send_state: bool) -> anyhow::Result<ChitchatMessage> {
        let Some((prefix @ [.., TYPE_SYN | TYPE_SYN_ACK], mut rest)) =
            message.split_first_chunk::<PREFIX_BYTES>()
        else {
            return ChitchatMessage::deserialize(&mut &*message);
        };
        let mut digest = read_digest(&mut rest)?;
        self.edit(&mut digest, may_send_state);
        let mut edited = prefix.to_vec();
        write_digest(&digest, &mut edited)?;
        edited.extend_from_slice(rest);
        ChitchatMessage::deserialize(&mut edited.as_slice())
    }

    fn edit(&self, digest: &mut BTreeMap<ChitchatId, Versions>, may_send_state: bool) {
        // Ids sort by node, then generation.
        let ids: Vec<&ChitchatId> = digest.keys().collect();
        let outdated: HashSet<ChitchatId> = ids
            .chunk_by(|left, right| left.node_id == right.node_id)
            .flat_map(|generations| generations.iter().rev().skip(MAX_GENERATIONS_PER_NODE))
            .map(|id| (*id).clone())
            .collect();
        digest.retain(|id, _| !outdated.contains(id) && (!self.is_full || self.listed.contains(id)));
        for id in self.muted.iter().chain(self.listed.iter().filter(|_| !may_send_state)) {
            // A peer that seems to have everything is sent nothing.
            digest.entry(id.clone()).or_default().latest = u64::MAX;
        }
    }
}

fn read_digest(input: &mut &[u8]) -> anyhow::Result<BTreeMap<ChitchatId, Versions>> {
    let mut digest = BTreeMap::new();
    for _ in 0..u16::deserialize(input)? {
        let id = ChitchatId::deserialize(input)?;
        let mut number = || u64::deserialize(input);
        digest.insert(id, Versions { heartbeat: number()?, last_collected: number()?, latest: number()? });
    }
    Ok(digest)
}

fn write_digest(digest: &BTreeMap<ChitchatId, Versions>, output: &mut Vec<u8>) -> anyhow::Result<()> {
    u16::try_from(digest.len())?.serialize(output);
    for (id, versions) in digest {
        id.serialize(output);
        for number in [versions.heartbeat, versions.last_collected, versions.latest] {
            number.serialize(output);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(node: &str, generation: u64) -> ChitchatId {
        ChitchatId::new(node, generation, ([127, 0, 0, 1], 1).into())
    }

    fn edited(rules: &DigestRules, ids: impl Iterator<Item = ChitchatId>) -> Vec<(u64, u64)> {
        let mut digest = ids.map(|id| (id, Versions::default())).collect();
        rules.edit(&mut digest, true);
        digest.iter().map(|(id, versions)| (id.generation_id, versions.latest)).collect()
    }

    #[test]
    fn old_generations_are_dropped_and_muted_ones_look_up_to_date() {
        let rules = DigestRules::new(vec![id("a", 1), id("a", 7)], HashSet::new());
        let digest = edited(&rules, (0..10).map(|generation| id("a", generation)));
        assert_eq!(digest, [(1, u64::MAX), (6, 0), (7, u64::MAX), (8, 0), (9, 0)]);
    }

    #[test]
    fn a_full_digest_admits_no_stranger() {
        let known = (0..1_000).map(|node| id(&format!("node-{node}"), 1)).collect();
        let rules = DigestRules::new(Vec::new(), known);
        assert_eq!(edited(&rules, [id("node-3", 1), id("stranger", 2)].into_iter()), [(1, 0)]);
    }
}
