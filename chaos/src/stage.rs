//! The course of a scenario: load, fault, detection, healing, recovery, and the look at what is left.

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::Scenario;
use crate::cluster::{Cluster, DATABASES, ENTRIES, GATEWAYS, Node, ROUTER, SIDECAR};
use crate::history::{History, Timeline, View, views_agree};
use crate::load::{self, Driver, Journal, ROLES, Role};

/// Longer than a client's timeout, so that the checker hears of a hang before the scenario gives up.
const PATIENCE: Duration = Duration::from_secs(150);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Even a fault that every client gets past at once lasts this long.
const SHORTEST_HOLD: Duration = Duration::from_secs(2);

/// What a scenario acts on.
pub(crate) struct Stage<'a> {
    pub cluster: &'a Cluster,
    pub random: StdRng,
    journal: &'a Journal,
    timeline: Timeline,
    views: BTreeMap<String, View>,
    /// The time that it took to put the latest fault in place.
    strike: Option<Range<Duration>>,
}

impl Scenario {
    /// Runs the scenario. `seed` decides the load and the victims, but not the timing.
    pub fn run(&self, cluster: &Cluster, seed: u64) -> Result<History> {
        cluster.reset_rows()?;
        let journal = Journal::new();
        let random = StdRng::seed_from_u64(
            self.name.bytes().fold(seed, |seed, byte| seed.rotate_left(7) ^ u64::from(byte)),
        );
        let mut stage = Stage {
            cluster,
            random,
            journal: &journal,
            timeline: Timeline::default(),
            views: BTreeMap::new(),
            strike: None,
        };
        stage.wait_until_whole()?;
        thread::scope(|scope| {
            for role in &ROLES {
                let (journal, seed) = (&journal, stage.random.random());
                scope.spawn(move || load::work(cluster, journal, role, seed));
            }
            let played = stage
                .let_all_succeed()
                .and_then(|()| (self.play)(&mut stage))
                .and_then(|()| stage.let_all_succeed());
            journal.close();
            played
        })?;

        let Stage { timeline, views, .. } = stage;
        let was_limiter_hit = timeline.victims.iter().any(|victim| victim == ROUTER.name);
        // If the wait fails, the checker says what is wrong.
        let mut held = BTreeMap::new();
        let _ = wait_for("everything is released", || {
            held = cluster.held(was_limiter_hit)?;
            Ok(held.values().all(|count| *count == 0))
        });
        if held.is_empty() {
            held = cluster.held(was_limiter_hit)?;
        }
        let (stored, operations) = (cluster.stored_rows()?, journal.into_operations());
        Ok(History { tolerance: self.tolerance, timeline, operations, stored, held, views })
    }
}

impl<'a> Stage<'a> {
    /// A connected client of the scenario's own, with which to aim a fault. It is judged like the others.
    pub fn client(&self, entry: Node, database: &'static str) -> Result<Driver<'a>> {
        let mut driver = Driver::new(self.cluster, self.journal, "aimed", &[entry], database);
        driver.connect().then_some(driver).ok_or_else(|| anyhow!("cannot log in at {}", entry.name))
    }

    /// Injects a fault that hits the containers `victims`.
    pub fn strike<T>(&mut self, victims: &[&str], fault: impl FnOnce(&Cluster) -> Result<T>) -> Result<T> {
        let began_at = self.journal.now();
        if self.strike.is_none() {
            self.timeline.injected_at = began_at;
        }
        self.timeline.victims.extend(victims.iter().map(|victim| (*victim).to_owned()));
        // The sidecar passes on whatever befalls its only gateway.
        if victims.contains(&ROUTER.name) {
            self.timeline.victims.push(SIDECAR.name.to_owned());
        }
        let outcome = fault(self.cluster)?;
        self.strike = Some(began_at..self.journal.now());
        Ok(outcome)
    }

    /// Waits until the cluster shows that it knows of the fault.
    pub fn detect(&mut self, what: &str, mut knows: impl FnMut(&Cluster) -> Result<bool>) -> Result<()> {
        wait_for(what, || knows(self.cluster))?;
        let time = self.journal.now() - self.strike.clone().unwrap_or_default().start;
        self.timeline.detection = self.timeline.detection.max(Some(time));
        Ok(())
    }

    /// Keeps the fault in place until each client has got through a whole new operation, well or badly.
    /// Healing any sooner would free a client that hangs.
    pub fn hold(&self) -> Result<()> {
        self.hold_except(|_| false)
    }

    pub fn hold_except(&self, is_exempt: impl Fn(&Role) -> bool) -> Result<()> {
        let since = self.strike.clone().unwrap_or_default().end;
        for role in ROLES.iter().filter(|role| !is_exempt(role)) {
            wait_for(&format!("the client `{}` gets an answer", role.name), || {
                Ok(self.journal.progress(role.name, since).0 > 0)
            })?;
        }
        sleep((since + SHORTEST_HOLD).saturating_sub(self.journal.now()));
        Ok(())
    }

    /// Ends the fault, and waits until the cluster is whole. Of several healings the slowest counts.
    pub fn heal(&mut self, remedy: impl FnOnce(&Cluster) -> Result<()>) -> Result<()> {
        remedy(self.cluster)?;
        let healed_at = self.journal.now();
        let agreed_at = self.wait_until_whole()?;
        self.timeline.recovered_at = self.journal.now();
        self.timeline.agreement = self.timeline.agreement.max(agreed_at - healed_at);
        self.timeline.recovery = self.timeline.recovery.max(self.timeline.recovered_at - healed_at);
        Ok(())
    }

    /// Returns when the views came to agree.
    fn wait_until_whole(&mut self) -> Result<Duration> {
        let cluster = self.cluster;
        // If the wait fails, the checker says what is wrong.
        let _ = wait_for("the views agree", || {
            let view = |node: Node| (node.name.to_owned(), cluster.view(node).unwrap_or_default());
            self.views = GATEWAYS.map(view).into();
            Ok(views_agree(&self.views))
        });
        let agreed_at = self.journal.now();
        wait_for("every node is healthy", || cluster.have_status(&ENTRIES, "ok"))?;
        thread::scope(|scope| {
            let reach_all = |node: Node| {
                DATABASES.iter().try_for_each(|database| {
                    wait_for(&format!("{} serves {database}", node.name), || {
                        cluster.server_behind(node, database).map(|_| true)
                    })
                })
            };
            let probes = ENTRIES.map(|node| scope.spawn(move || reach_all(node)));
            probes.into_iter().try_for_each(|probe| probe.join().map_err(|_| anyhow!("a probe panicked"))?)
        })?;
        Ok(agreed_at)
    }

    fn let_all_succeed(&self) -> Result<()> {
        let since = self.journal.now();
        ROLES.iter().try_for_each(|role| {
            wait_for(&format!("the client `{}` succeeds", role.name), || {
                Ok(self.journal.progress(role.name, since).1 >= 3)
            })
        })
    }
}

/// Polls until `holds`. An error only means "not yet", and the last one is reported if patience runs out.
pub(crate) fn wait_for(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let started_at = Instant::now();
    loop {
        let cause = match holds() {
            Ok(true) => return Ok(()),
            Ok(false) => anyhow!("it is still not so"),
            Err(error) => error,
        };
        if started_at.elapsed() > PATIENCE {
            return Err(cause.context(format!("waited {PATIENCE:?} until {what}")));
        }
        sleep(POLL_INTERVAL);
    }
}
