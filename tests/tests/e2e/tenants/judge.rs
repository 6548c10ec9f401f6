//! ClickHouse as the judge: of what statements mean, and of which tables they really touch.

use std::sync::LazyLock;

use housegate_proto::Setting;
use housegate_tests::tenant_statements::{
    Generator, MARK, MARKED_ID, OWN_DATABASES, catalog_queries, changes, escape_attempts, own_fixture,
};
use housegate_tests::{ClickHouse, Cluster, Gateway, unique_name};
use serde_json::json;

use super::setup::{Pair, Session, Single, add_rival, logged};
use super::stand_in::RewriterStandIn;
use crate::keys::{ALICE, BOB};

const SEED: u64 = 7;
const GENERATED: usize = 120;

/// Column names, and rows in sorted order.
type Answer = (Vec<String>, Vec<Vec<String>>);

/// What a plain server with real databases answers.
struct Verdicts {
    generated: Vec<(String, Answer)>,
    catalog: Vec<(String, Answer)>,
    changes: Vec<(String, Answer)>,
}

static PLAIN: LazyLock<Verdicts> = LazyLock::new(|| {
    let server = ClickHouse::shared();
    for database in OWN_DATABASES {
        server.sql(&format!("CREATE DATABASE {database}"));
    }
    let mut session = Session::unsigned(server.address(), "shop");
    fill(&mut session);
    let mut ask = |sql: &str| {
        (sql.to_owned(), answer(&mut session, sql).unwrap_or_else(|error| panic!("{sql}\n{error}")))
    };
    let mut generator = Generator::new(SEED);
    Verdicts {
        generated: (0..GENERATED).map(|_| ask(&generator.query())).collect(),
        catalog: catalog_queries().into_iter().map(&mut ask).collect(),
        changes: changes().into_iter().map(&mut ask).collect(),
    }
});

fn fill(session: &mut Session) {
    for sql in own_fixture() {
        session.ok(&sql);
    }
}

fn answer(session: &mut Session, sql: &str) -> Result<Answer, String> {
    let response = session.run(sql).map_err(|error| error.to_string())?;
    let mut rows = response.rows().map_err(|error| error.to_string())?;
    rows.sort();
    Ok((response.column_names(), rows))
}

#[track_caller]
fn compare(session: &mut Session, verdicts: &[&[(String, Answer)]]) {
    let mut differences = Vec::new();
    for (sql, expected) in verdicts.iter().copied().flatten() {
        let found = answer(session, sql);
        if found.as_ref() != Ok(expected) {
            let (expected, found) = (format!("{expected:?}"), format!("{found:?}"));
            differences.push(format!("{sql}\n  plain:   {expected:.400}\n  gateway: {found:.400}"));
        }
    }
    assert!(
        differences.is_empty(),
        "{} differ:\n{}",
        differences.len(),
        differences[..differences.len().min(8)].join("\n")
    );
}

/// Alice's session in `shop`, once her tables are filled. It marks its queries in the query log.
fn marked_session(gateway: &Gateway) -> (Session, String) {
    let (mut alice, comment) = (Session::of(ALICE, gateway, "shop"), unique_name("judged"));
    fill(&mut alice);
    alice.settings.push(Setting::new("log_comment", &comment));
    (alice, comment)
}

#[track_caller]
fn assert_rival_untouched(gateway: &Gateway, comment: &str) {
    let touched = logged(ClickHouse::shared(), comment, "arrayJoin(tables)");
    assert!(touched.contains("`shop.picks`") && !touched.contains(".`rival."), "{touched}");
    let mut bob = Session::of(BOB, gateway, "rival");
    assert_eq!(bob.ok("SELECT id FROM vault"), MARKED_ID.to_string());
    assert_eq!(bob.ok("SELECT name FROM system.tables ORDER BY name"), format!("lookup\nvault\n{MARK}"));
}

fn single_node(changes: serde_json::Value) -> Single {
    let node = Single::start(changes);
    for database in OWN_DATABASES {
        node.session(ALICE, "").ok(&format!("CREATE DATABASE {database}"));
    }
    add_rival(&node.gateway);
    node
}

#[test]
fn a_tenant_gets_what_a_plain_server_gives() {
    let node = single_node(json!({}));
    let (mut alice, comment) = marked_session(&node.gateway);
    compare(&mut alice, &[&PLAIN.generated, &PLAIN.catalog, &PLAIN.changes]);
    assert_rival_untouched(&node.gateway, &comment);
}

#[test]
fn so_does_a_tenant_with_databases_on_two_nodes() {
    let pair = Pair::start(|_| json!({}));
    Session::of(ALICE, &pair.a, "").ok("CREATE DATABASE shop");
    Session::of(ALICE, &pair.b, "").ok("CREATE DATABASE crm");
    add_rival(&pair.a);
    pair.wait_databases(ALICE, "crm\nshop");
    let (mut alice, comment) = marked_session(&pair.a);
    compare(&mut alice, &[&PLAIN.generated, &PLAIN.catalog, &PLAIN.changes]);
    assert_rival_untouched(&pair.a, &comment);
    let stored = ClickHouse::shared_b().sql(&format!("SHOW TABLES FROM {}", pair.physical));
    assert_eq!(stored, "crm.orders\ncrm.people\ncrm.picks");
}

#[test]
fn so_does_a_cluster_without_tenants() {
    let cluster = Cluster::shared();
    for (server, database) in [(&cluster.clickhouse_a, "shop"), (&cluster.clickhouse_b, "crm")] {
        server.sql(&format!("CREATE DATABASE {database}"));
        for gateway in cluster.gateways() {
            gateway.wait_database(database);
        }
    }
    // The router-only node makes every statement a forwarded one.
    let mut session = Session::unsigned(cluster.c.address(), "shop");
    fill(&mut session);
    compare(&mut session, &[&PLAIN.generated]);
    compare(&mut Session::unsigned(cluster.a.address(), "shop"), &[&PLAIN.changes]);
}

fn try_to_escape(node: &Single) {
    let (mut alice, comment) = marked_session(&node.gateway);
    // Some attempts ask for the ids around the marked one, and get them all if they fail.
    let (marked, neighbour) = (MARKED_ID.to_string(), (MARKED_ID - 1).to_string());
    let attempts = escape_attempts(&node.physical);
    assert!(attempts.len() > 800);
    let mut leaks = Vec::new();
    for sql in attempts {
        let shown = alice.all_of(&sql);
        let shows = |name: &str| shown.contains(name) && !sql.contains(name);
        let names_rival = shows("rival") && !sql.contains("{foreign");
        let has_row = shown.contains(MARK) || shown.contains(&marked) && !shown.contains(&neighbour);
        if has_row || names_rival || shows(&format!("{}.", node.physical)) {
            leaks.push(format!("{sql}\n  {shown:.400}"));
        }
    }
    assert!(leaks.is_empty(), "{}", leaks.join("\n"));
    assert!(!alice.ok("SELECT id FROM picks").contains(&marked));
    assert!(!alice.all_of("SELECT * FROM loot").contains(&marked));
    assert_rival_untouched(&node.gateway, &comment);
}

#[test]
fn no_attempt_returns_changes_or_names_the_marked_row() {
    try_to_escape(&single_node(json!({})));
}

#[test]
fn nor_does_any_get_past_a_service_that_misses_tables() {
    let service = RewriterStandIn::start();
    try_to_escape(&single_node(service.config()));
}
