//! Replica-aware routing: one key means one replica, on every gateway and with no shared state.
//!
//! This is weighted rendezvous hashing. Each replica bids for a key by its own name alone, so one that
//! comes or goes changes no other's bid. Gateways of different versions must agree: the hash never changes.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::choice::fittest;
use super::{Pool, Replica};

/// The tag in a name of the form `<tag>.sticky.<domain>`.
pub(crate) fn tag_in_host(host: &[u8]) -> Option<&[u8]> {
    const MARK: &[u8] = b".sticky.";
    let end = host.windows(MARK.len()).position(|window| window.eq_ignore_ascii_case(MARK))?;
    (end > 0).then(|| &host[..end])
}

/// What `name` bids for `key`. The highest bid wins. Case does not count, since a key may come in a DNS name.
pub(crate) fn bid(key: &[u8], name: &str, weight: usize) -> f64 {
    let digest =
        Sha256::new().chain_update(name).chain_update([0]).chain_update(key.to_ascii_lowercase()).finalize();
    let bits = digest.iter().take(6).fold(0, |bits, byte| bits << 8 | u64::from(*byte));
    let uniform = (bits as f64 + 0.5) / (1_u64 << 48) as f64;
    weight as f64 / -uniform.ln()
}

impl Pool {
    /// The fittest replica outside `tried` that bids most for `key`.
    pub fn choose_by_key(&self, key: &[u8], write: bool, tried: &[u64]) -> Option<Arc<Replica>> {
        let members = self.members.load();
        let fit = fittest(members.iter().filter(|member| !tried.contains(&member.replica.id)), write);
        let bids = fit.into_iter().map(|member| (bid(key, &member.replica.cluster(), member.weight), member));
        bids.max_by(|(one, _), (other, _)| one.total_cmp(other))
            .map(|(_, member)| Arc::clone(&member.replica))
    }

    pub fn replica_named(&self, name: &str) -> Option<Arc<Replica>> {
        self.members
            .load()
            .iter()
            .map(|member| &member.replica)
            .find(|replica| *replica.name == *name)
            .cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: usize = 6000;

    fn winners(replicas: &[(&'static str, usize)]) -> Vec<&'static str> {
        let winner = |key: usize| {
            let bid = |(name, weight): &&(&str, usize)| bid(format!("key-{key}").as_bytes(), name, *weight);
            replicas.iter().max_by(|one, other| bid(one).total_cmp(&bid(other))).unwrap().0
        };
        (0..KEYS).map(winner).collect()
    }

    fn share(winners: &[&str], name: &str) -> f64 {
        winners.iter().filter(|winner| **winner == name).count() as f64 / KEYS as f64
    }

    #[test]
    fn a_new_replica_takes_its_share_of_the_keys_and_moves_no_other() {
        let five = ["a:9000", "b:9000", "c:9000", "d:9000", "e:9000"].map(|name| (name, 1));
        let (before, after) = (winners(&five[..4]), winners(&five));
        assert!((share(&after, "e:9000") - 0.2).abs() < 0.02);
        assert!(before.iter().zip(&after).all(|(old, new)| old == new || *new == "e:9000"));
    }

    #[test]
    fn weights_count() {
        assert!((share(&winners(&[("a", 1), ("b", 3)]), "b") - 0.75).abs() < 0.02);
    }

    #[test]
    fn bids_are_the_same_in_every_version() {
        assert!((bid(b"My-Tag", "ch-1:9000", 2) - 1.8882910229).abs() < 1e-9);
    }

    #[test]
    fn a_tag_is_found_in_a_name() {
        assert_eq!(tag_in_host(b"etl.Sticky.example.com:8124"), Some(&b"etl"[..]));
        for name in ["sticky.example.com", ".sticky.example.com", "etl.sticky", "localhost"] {
            assert_eq!(tag_in_host(name.as_bytes()), None);
        }
    }
}
