use super::*;
use crate::metrics::Metrics;
use crate::settings::{GroupSettings, HealthCheckSettings, ReplicaSettings, ShardSettings};

fn group(replicas: &[(u32, bool)]) -> GroupSettings {
    let replica = |(port, &(weight, is_backup))| ReplicaSettings {
        host: "ch".into(),
        port,
        weight,
        is_backup,
        ..Default::default()
    };
    GroupSettings {
        shard: ShardSettings {
            replicas: (1..).zip(replicas).map(replica).collect(),
            ..ShardSettings::default()
        },
        health_check: HealthCheckSettings {
            failure_threshold: 1,
            recovery_threshold: 1,
            ..Default::default()
        },
        ..Default::default()
    }
}

struct Bench {
    pool: Pool,
    group: GroupSettings,
    sessions: Vec<Affinity>,
}

impl Bench {
    fn new(replicas: &[(u32, bool)], sessions: usize) -> Self {
        let (pool, group) = (Pool::new(Metrics::new(&Default::default()).unwrap().pool), group(replicas));
        pool.configure(Some(&group));
        Self { pool, group, sessions: (0..sessions).map(|_| Affinity::default()).collect() }
    }

    fn set_healthy(&self, index: usize, healthy: bool) {
        let replica = &self.pool.members()[index].replica;
        if healthy {
            replica.record_success(&self.group.health_check);
        } else {
            replica.record_failure(&self.group.health_check, &"down");
        }
    }

    /// How many sessions each replica serves in one round of queries.
    fn shares(&mut self, strategy: Strategy, write: bool) -> Vec<usize> {
        let mut shares = vec![0; self.pool.members().len()];
        for session in &mut self.sessions {
            shares[self.pool.choose(strategy, session, write, &[]).unwrap().id as usize] += 1;
        }
        shares
    }
}

#[test]
fn weights_interleave() {
    let mut bench = Bench::new(&[(300, false), (100, false)], 400);
    assert_eq!(bench.shares(Strategy::Weighted, false), [300, 100]);
    let few = Bench::new(&[(300, false), (100, false)], 8).shares(Strategy::Weighted, false);
    assert_eq!(few, [6, 2]);
}

#[test]
fn sessions_leave_a_failed_replica_and_come_back() {
    for strategy in [Strategy::RoundRobin, Strategy::LeastConn, Strategy::Weighted] {
        let mut bench = Bench::new(&[(1, false); 3], 60);
        assert_eq!(bench.shares(strategy, false), [20, 20, 20]);
        bench.set_healthy(1, false);
        assert_eq!(bench.shares(strategy, false)[1], 0);
        bench.set_healthy(1, true);
        assert_eq!(bench.shares(strategy, false), [20, 20, 20]);
    }
}

#[test]
fn a_replica_that_was_down_at_login_gets_its_share_later() {
    let mut bench = Bench::new(&[(1, false); 3], 60);
    bench.set_healthy(2, false);
    assert_eq!(bench.shares(Strategy::RoundRobin, false), [30, 30, 0]);
    bench.set_healthy(2, true);
    assert_eq!(bench.shares(Strategy::RoundRobin, false), [20, 20, 20]);
    assert_eq!(bench.shares(Strategy::RoundRobin, false), [20, 20, 20]);
}

#[test]
fn a_backup_serves_only_while_it_must() {
    let mut bench = Bench::new(&[(1, false), (1, true)], 4);
    bench.set_healthy(0, false);
    assert_eq!(bench.shares(Strategy::Random, false), [0, 4]);
    bench.set_healthy(0, true);
    assert_eq!(bench.shares(Strategy::Random, false), [4, 0]);
}

#[test]
fn a_session_reads_where_its_write_had_to_go() {
    let mut bench = Bench::new(&[(1, false); 2], 4);
    bench.pool.members()[0].replica.set_writable(false);
    assert_eq!(bench.shares(Strategy::RoundRobin, false), [2, 2]);
    assert_eq!(bench.shares(Strategy::RoundRobin, true), [0, 4]);
    assert_eq!(bench.shares(Strategy::RoundRobin, false), [0, 4]);
    bench.pool.members()[0].replica.set_writable(true);
    assert_eq!(bench.shares(Strategy::RoundRobin, false), [2, 2]);
}
