//! Who the clients are, and what each does.

use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::http::HttpDriver;
use super::{Driver, Journal, Stream};
use crate::cluster::{A1, A2, ARCHIVE, B1, B2, Cluster, DATABASES, Node, ROUTER, SHOP, SIDECAR, WEATHER};

pub(crate) struct Role {
    pub name: &'static str,
    pub entries: &'static [Node],
    database: &'static str,
    habit: Habit,
}

#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Stateless,
    /// It moves between databases and keeps state.
    Roaming,
    /// Stateless, on the HTTP port.
    Http,
}

const fn stateless(name: &'static str, entries: &'static [Node], database: &'static str) -> Role {
    Role { name, entries, database, habit: Habit::Stateless }
}

const fn over_http(name: &'static str, entries: &'static [Node], database: &'static str) -> Role {
    Role { name, entries, database, habit: Habit::Http }
}

pub(crate) const ROLES: [Role; 15] = [
    stateless("local shop", &[A1, A2], SHOP),
    stateless("local weather", &[B1, B2], WEATHER),
    stateless("shop from b", &[B2, B1], SHOP),
    stateless("weather from a", &[A2, A1], WEATHER),
    stateless("routed shop", &[ROUTER, B2], SHOP),
    stateless("routed weather", &[ROUTER, A1], WEATHER),
    stateless("archive from a", &[A1, ROUTER], ARCHIVE),
    stateless("archive from b", &[B1, A2], ARCHIVE),
    stateless("signed weather", &[SIDECAR], WEATHER),
    over_http("HTTP local shop", &[A1, A2], SHOP),
    over_http("HTTP shop from b", &[B1, ROUTER], SHOP),
    over_http("HTTP routed weather", &[ROUTER, A2], WEATHER),
    over_http("HTTP signed shop", &[SIDECAR], SHOP),
    Role { name: "roaming from the router", entries: &[ROUTER], database: SHOP, habit: Habit::Roaming },
    Role { name: "roaming from a", entries: &[A2], database: WEATHER, habit: Habit::Roaming },
];

/// Plays `role` until the journal closes.
pub(crate) fn work(cluster: &Cluster, journal: &Journal, role: &Role, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let mut driver = Driver::new(cluster, journal, role.name, role.entries, role.database);
    if role.habit == Habit::Http {
        return work_over_http(HttpDriver::new(driver), journal, &mut random);
    }
    while journal.is_open() {
        if driver.connect() {
            if role.habit == Habit::Roaming {
                roam(&mut driver, &mut random);
                driver.hang_up();
            } else {
                query(&mut driver, &mut random);
            }
        }
        sleep(Duration::from_millis(random.random_range(20..150)));
    }
}

fn work_over_http(mut driver: HttpDriver<'_>, journal: &Journal, random: &mut StdRng) {
    while journal.is_open() {
        if driver.connect() {
            match random.random_range(0..20) {
                0 => driver.abandon(),
                1 => driver.hang_up(),
                2..10 => driver.insert(|| sleep(Duration::from_millis(random.random_range(0..100)))),
                _ => driver.read(any_stream(random)),
            }
        }
        sleep(Duration::from_millis(random.random_range(20..150)));
    }
}

fn query(driver: &mut Driver<'_>, random: &mut StdRng) {
    match random.random_range(0..20) {
        0 => driver.abandon(),
        1 => {
            read_or_insert(driver, random);
            driver.hang_up();
        }
        _ => {
            read_or_insert(driver, random);
        }
    }
}

fn read_or_insert(driver: &mut Driver<'_>, random: &mut StdRng) -> bool {
    if random.random_bool(0.4) {
        let pause = Duration::from_millis(random.random_range(0..100));
        return driver.insert(|| sleep(pause));
    }
    driver.read(any_stream(random), || ())
}

fn any_stream(random: &mut StdRng) -> Stream {
    // Some blocks outgrow the relay's buffer, so that a cut can also fall inside a packet.
    let rows_per_block = *[1, 500, 500, 20_000].choose(random).unwrap_or(&1);
    Stream {
        blocks: random.random_range(1..8),
        rows_per_block,
        millis_per_block: random.random_range(0..60),
        salt: random.random::<u32>().into(),
        is_compressed: random.random(),
    }
}

/// One session, with a setting, a few databases and perhaps a temporary table. It ends at the first failure.
fn roam(driver: &mut Driver<'_>, random: &mut StdRng) -> Option<()> {
    let next = |driver: &mut Driver<'_>, succeeded: bool| (succeeded && driver.keeps_session()).then_some(());
    let setting = random.random_range(1_000..2_000);
    let succeeded = driver.execute(&format!("SET max_execution_time = {setting}"));
    next(driver, succeeded)?;
    for _ in 0..3 {
        let database = *DATABASES.choose(random)?;
        let succeeded = driver.use_database(database, || ());
        next(driver, succeeded)?;
        let succeeded = read_or_insert(driver, random);
        next(driver, succeeded)?;
        let state = "currentDatabase() || ' ' || toString(getSetting('max_execution_time'))";
        let succeeded = driver.probe(state, format!("{database} {setting}"));
        next(driver, succeeded)?;
    }
    if random.random_bool(0.5) {
        let succeeded = driver.execute("CREATE TEMPORARY TABLE notes (id UInt64)");
        next(driver, succeeded)?;
        sleep(Duration::from_millis(random.random_range(0..300)));
        next(driver, true)?;
        driver.probe(
            "(SELECT count() FROM system.tables WHERE is_temporary AND name = 'notes')",
            "1".to_owned(),
        );
    }
    Some(())
}
