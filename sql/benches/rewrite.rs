//! Times the rewriter on a typical SELECT: `cargo bench -p housegate-sql --bench rewrite`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use housegate_sql::rewrite::{Catalog, Location, Scope, analyze, databases_named};

const QUERY: &str = "\
WITH recent AS (SELECT user_id, max(created_at) AS last_seen FROM events WHERE day >= today() - 7 GROUP BY user_id)
SELECT u.country, toStartOfHour(o.created_at) AS hour, count() AS orders, sum(o.amount * o.rate) AS revenue
FROM shop.orders AS o
INNER JOIN crm.users AS u ON u.id = o.user_id
LEFT JOIN recent AS r ON r.user_id = u.id
WHERE o.status IN ('paid', 'sent') AND u.id NOT IN (SELECT id FROM crm.blocked)
GROUP BY u.country, hour ORDER BY revenue DESC LIMIT 100 SETTINGS max_threads = 4";

const BATCHES: usize = 200;
const RUNS_PER_BATCH: u32 = 50;

struct AllHere;

impl Catalog for AllHere {
    fn visible_databases(&self) -> Vec<String> {
        vec!["shop".to_owned(), "crm".to_owned()]
    }

    fn locate(&self, _: &str) -> Option<Location> {
        Some(Location::Here)
    }
}

fn report(name: &str, work: impl Fn()) {
    let batch = |_| {
        let start = Instant::now();
        (0..RUNS_PER_BATCH).for_each(|_| work());
        start.elapsed() / RUNS_PER_BATCH
    };
    let mut times: Vec<Duration> = (0..BATCHES).map(batch).collect();
    times.sort();
    println!("{name}, {} bytes: median {:?}, best {:?}", QUERY.len(), times[BATCHES / 2], times[0]);
}

fn main() {
    let scope = Scope { physical_database: "phys", current_database: Some("shop"), ..Scope::default() };
    report("analyze and rewrite", || {
        let analysis = analyze(black_box(QUERY.as_bytes()), &scope).expect("the query is allowed");
        black_box(analysis.rewrite(&AllHere).expect("its databases exist"));
    });
    report("databases_named", || {
        black_box(
            databases_named(black_box(QUERY.as_bytes()), Some("shop")).expect("the query is understood"),
        );
    });
}
