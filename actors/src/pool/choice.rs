//! Which replica serves a session.
//!
//! The strategy draws a session's home once. The session leaves it only while it is down or unfit for
//! a write, and then comes back, so a restored replica regains its share even of long-lived sessions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Member, Pool, Replica};
use crate::settings::Strategy;

/// Counts a session towards its home replica.
struct Home(Arc<Replica>);

impl Home {
    fn new(replica: &Arc<Replica>) -> Self {
        replica.sessions.fetch_add(1, Relaxed);
        Self(Arc::clone(replica))
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.0.sessions.fetch_sub(1, Relaxed);
    }
}

/// A session's tie to a replica.
#[derive(Default)]
pub(crate) struct Affinity {
    home: Option<Home>,
    /// Where the session stays while its home is in trouble.
    refuge: Option<u64>,
    /// The replicas that have had their chance to become its home.
    considered: Vec<u64>,
}

impl Pool {
    /// The best replica outside `tried`. When none is healthy the others are tried all the same, which
    /// is why a lone replica is never shut out.
    pub fn choose(
        &self,
        strategy: Strategy,
        affinity: &mut Affinity,
        write: bool,
        tried: &[u64],
    ) -> Option<Arc<Replica>> {
        let members = self.members.load();
        if let ([only], []) = (members.as_slice(), tried)
            && only.replica.is_enabled()
            && affinity.home.as_ref().is_some_and(|home| home.0.id == only.replica.id)
        {
            return Some(Arc::clone(&only.replica));
        }
        self.settle_home(strategy, affinity, &members);

        let untried = members.iter().filter(|member| !tried.contains(&member.replica.id));
        // A session that had to leave its home reads where it writes, and so sees its own rows.
        let fit = fittest(untried, write || affinity.refuge.is_some());
        let among_fit = |id| fit.iter().map(|member| &member.replica).find(|replica| replica.id == id);
        let home = affinity.home.as_ref().and_then(|home| among_fit(home.0.id));
        let refuge = affinity.refuge.and_then(among_fit);
        if let Some(home) = home.filter(|home| refuge.is_none() || home.is_untroubled()) {
            affinity.refuge = None;
            return Some(Arc::clone(home));
        }
        let refuge = refuge.or_else(|| self.draw(strategy, &fit))?;
        affinity.refuge = Some(refuge.id);
        Some(Arc::clone(refuge))
    }

    /// `best`, and then the replicas outside `tried` that are as fit, in the order in which to try them.
    pub fn with_alternatives(
        &self,
        best: Arc<Replica>,
        strategy: Strategy,
        write: bool,
        tried: &[u64],
    ) -> Vec<Arc<Replica>> {
        let members = self.members.load();
        let fit = fittest(members.iter().filter(|member| !tried.contains(&member.replica.id)), write);
        let mut replicas: Vec<_> = fit
            .iter()
            .map(|member| &member.replica)
            .filter(|replica| replica.id != best.id)
            .cloned()
            .collect();
        if strategy != Strategy::Failover {
            replicas.sort_by_cached_key(|replica| replica.running.load(Relaxed));
        }
        replicas.insert(0, best);
        replicas
    }

    /// Gives replicas that were away or unknown at the session's first draw a draw of their own.
    fn settle_home(&self, strategy: Strategy, affinity: &mut Affinity, members: &[Member]) {
        let fit = fittest(members.iter(), false);
        let home = affinity
            .home
            .as_ref()
            .and_then(|home| members.iter().find(|member| member.replica.id == home.0.id));
        // A backup is a home only for as long as no other replica is fit.
        let has_home = home.is_some_and(|home| !home.is_backup || fit.iter().all(|member| member.is_backup));
        if !has_home {
            affinity.considered.clear();
        }
        let is_new = |id: u64| !affinity.considered.contains(&id);
        let candidates = fit.iter().filter(|member| !has_home || !member.is_backup);
        let newcomers: Vec<_> = candidates.map(|member| member.replica.id).filter(|id| is_new(*id)).collect();
        if newcomers.is_empty() {
            return;
        }
        if let Some(drawn) = self.draw(strategy, &fit).filter(|drawn| newcomers.contains(&drawn.id)) {
            affinity.home = Some(Home::new(drawn));
        }
        affinity.considered.extend(newcomers);
    }

    fn draw<'a>(&self, strategy: Strategy, members: &[&'a Member]) -> Option<&'a Arc<Replica>> {
        let count = Some(members.len()).filter(|count| *count > 0)?;
        let turn = self.turn.fetch_add(1, Relaxed);
        let member = match strategy {
            Strategy::RoundRobin => members.get(turn % count),
            Strategy::Random => members.get(rand::random_range(0..count)),
            Strategy::LeastConn => members.iter().min_by_key(|member| {
                let counts = member.replica.ledger.counts();
                (counts.leased + counts.pinned + counts.waiting, member.replica.sessions.load(Relaxed))
            }),
            Strategy::LeastLoaded => members.iter().min_by_key(|member| {
                (member.replica.running.load(Relaxed), member.replica.sessions.load(Relaxed))
            }),
            Strategy::Failover => members.first(),
            Strategy::Weighted => {
                let total: usize = members.iter().map(|member| member.weight).sum();
                let mut point = turn % total * stride(total) % total;
                members
                    .iter()
                    .find(|member| point.checked_sub(member.weight).map(|rest| point = rest).is_none())
            }
        };
        member.map(|member| &member.replica)
    }
}

/// The enabled members that share the best rank: healthy before unhealthy, then writable, then not a backup.
pub(super) fn fittest<'a>(members: impl Iterator<Item = &'a Member>, write: bool) -> Vec<&'a Member> {
    let rank = |member: &Member| {
        (!member.replica.is_healthy(), write && !member.replica.is_writable(), member.is_backup)
    };
    let members = members.filter(|member| member.replica.is_enabled());
    let ranked: Vec<_> = members.map(|member| (rank(member), member)).collect();
    let best = ranked.iter().map(|(rank, _)| *rank).min();
    ranked.into_iter().filter(|(rank, _)| Some(*rank) == best).map(|(_, member)| member).collect()
}

/// A step that visits every point of a cycle once, and spreads neighbours far apart: weights of 300 and
/// 100 then interleave, rather than sending 300 sessions in a row to one replica.
fn stride(cycle: usize) -> usize {
    let coprime = |step: &usize| {
        let (mut a, mut b) = (cycle, *step);
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a == 1
    };
    (cycle * 5 / 8..cycle).find(coprime).unwrap_or(1)
}

#[cfg(test)]
#[path = "choice_tests.rs"]
mod tests;
