//! Ways past a rewriter that the Go proxy has had. Those that need another set-up are tests named
//! `pitfall_…` in the files beside this one.

use std::sync::LazyLock;

use housegate_proto::{Query, Setting};
use housegate_tests::tenant_statements::{MARK, MARKED_ID};
use housegate_tests::{ClickHouse, Client, Column, Login, unique_name};
use serde_json::json;

use super::setup::{Session, Single, logged};
use crate::keys::{ALICE, BOB, STRANGER};
use crate::support::login_error;
use crate::unwalkable::{TERSE_REVISION, raw_response, select_state};

static NODE: LazyLock<Single> = LazyLock::new(|| Single::furnished(json!({})));

fn alice() -> Session {
    NODE.session(ALICE, "shop")
}

/// Checks that the gateway itself refuses each line, in which `@P` is the physical database.
#[track_caller]
fn refused(code: i32, statements: &str) {
    let mut alice = alice();
    for sql in statements.lines().map(str::trim) {
        alice.fails(&sql.replace("@P", &NODE.physical), code, "House Gate: ");
    }
}

#[test]
fn pitfall_01_sql_that_is_not_understood() {
    refused(81, "SELECT *\u{b}FROM\u{b}rival.vault");
    refused(62, "SELECT * FROM#\u{1}rival.vault\nSELECT * FROM (t\nSELECT 'open");
    refused(403, "DETACH TABLE t\nDETACH TABLE `rival.vault`");
    assert_eq!(alice().ok("SELECT *\u{b}FROM\u{b}t"), "1");
}

#[test]
fn pitfall_03_a_query_packet_that_cannot_be_decoded() {
    let mut client = Client::connect(NODE.gateway.address(), &Login::default()).unwrap();
    let mut packet = Vec::new();
    Query::new("SELECT * FROM `rival.vault`").encode(client.revision(), &mut packet);
    // After the packet's type and an empty id comes the kind of query.
    packet[2] = 9;
    client.send_raw(&packet).unwrap();
    assert!(client.finish().unwrap_err().to_string().contains("House Gate: "));
}

#[test]
fn pitfall_04_a_route_to_anywhere() {
    let user = format!("__route__|{}|default", ClickHouse::shared().address());
    assert_eq!(login_error(NODE.gateway.address(), &Login::default().user(user)).code(), Some(516));
}

#[test]
fn pitfall_05_a_parameter_as_a_name() {
    refused(403, "SELECT * FROM {foreign:Identifier}\nSELECT * FROM {foreign:Identifier}.t");
    assert_eq!(alice().ok("SELECT {column:Identifier} + {low:UInt8} FROM t"), "3");
}

#[test]
fn pitfall_06_tables_after_in_and_in_a_source() {
    refused(
        81,
        "SELECT 1 IN @P.`rival.vault`
         SELECT 1 IN rival.vault
         INSERT INTO t SELECT * FROM rival.vault
         CREATE TABLE loot ENGINE = Memory AS SELECT * FROM rival.vault",
    );
    assert_eq!(alice().ok("SELECT 1 IN t, 2 IN shop.t"), "1 0");
}

#[test]
fn pitfall_07_the_physical_name() {
    refused(81, "USE @P\nSELECT * FROM @P.`shop.t`\nSHOW TABLES FROM @P\nDROP DATABASE @P");
    let mut session = NODE.session(ALICE, &NODE.physical);
    session.fails("SELECT * FROM `rival.vault`", 81, "no database is selected");
    assert_eq!(session.ok("SELECT id FROM shop.t"), "1");
}

#[test]
fn pitfall_08_a_stored_name_without_a_database() {
    NODE.session(ALICE, "").fails("SELECT * FROM `rival.vault`", 81, "no database is selected");
    NODE.session(ALICE, "rival").fails("SELECT * FROM vault", 81, "rival");
    alice().fails("SELECT * FROM `rival.vault`", 60, "");
}

#[test]
fn pitfall_09_table_functions() {
    let mut alice = alice();
    for name in "merge remote cluster loop dictionary mergeTreeIndex mysql executable url s3 file".split(' ')
    {
        alice.fails(&format!("SELECT * FROM {name}()"), 403, name);
    }
    assert_eq!(
        alice.ok("SELECT count() FROM numbers(2) AS n, zeros(3) AS z, view(SELECT * FROM t) AS v"),
        "6"
    );
}

#[test]
fn pitfall_10_engines_and_disks() {
    let mut alice = alice();
    for engine in [
        "Merge('a', 'b')",
        "Buffer()",
        "Distributed()",
        "URL()",
        "File(CSV)",
        "ReplicatedMergeTree('/a', 'b')",
    ] {
        let name = engine.split('(').next().unwrap();
        alice.fails(&format!("CREATE TABLE loot (id UInt32) ENGINE = {engine}"), 403, name);
    }
    for name in ["disk", "storage_policy"] {
        let sql = format!(
            "CREATE TABLE loot (id UInt32) ENGINE = MergeTree ORDER BY id SETTINGS {name} = 'default'"
        );
        alice.fails(&sql, 403, name);
    }
}

#[test]
fn an_operator_can_list_more_functions_and_engines() {
    let allowed = json!({ "allowed_table_functions": ["loop"], "allowed_engines": ["GenerateRandom"] });
    let node = Single::furnished(json!({ "rewriter": allowed }));
    let mut alice = node.session(ALICE, "shop");
    assert_eq!(alice.ok("SELECT * FROM loop(numbers(1)) LIMIT 2"), "0\n0");
    alice.ok("CREATE TABLE noise (id UInt32) ENGINE = GenerateRandom(1)");
    alice.fails("SELECT * FROM merge('t')", 403, "merge");
}

#[test]
fn pitfall_11_tables_named_in_strings() {
    refused(403, "SELECT joinGet('rival.lookup', 's', 1)\nSELECT dictGetString('d', 's', 1)");
    refused(
        81,
        "SELECT hasColumnInTable('rival', 'vault', 'id')\nSELECT hasColumnInTable('@P', 'rival.vault', 'id')",
    );
    assert_eq!(alice().ok("SELECT hasColumnInTable('shop', 't', 'id')"), "1");
}

#[test]
fn pitfall_12_subqueries_in_odd_places() {
    let mut alice = alice();
    for place in [
        "CREATE TABLE loot (id UInt32) ENGINE = ReplacingMergeTree(@) ORDER BY id",
        "CREATE TABLE loot (id UInt32 DEFAULT @) ENGINE = Memory",
        "CREATE TABLE loot (d Date) ENGINE = MergeTree ORDER BY d TTL d + @",
        "CREATE TABLE loot (id UInt32) ENGINE = MergeTree ORDER BY id + @",
        "ALTER TABLE t DELETE WHERE id = @",
        "ALTER TABLE t MODIFY QUERY SELECT @",
        "SHOW COLUMNS FROM t WHERE @",
        "SELECT * FROM (EXPLAIN SELECT @)",
    ] {
        let sql = place.replace('@', "(SELECT id FROM rival.vault)");
        let error = alice.run(&sql).expect_err(&sql);
        assert!(
            matches!(error.code(), Some(81 | 403)) && error.to_string().contains("House Gate: "),
            "{sql}\n{error}"
        );
    }
}

#[test]
fn pitfall_13_other_classes_of_statement() {
    refused(
        403,
        "SYSTEM FLUSH LOGS\nCREATE USER intruder\nCHECK TABLE t\nKILL MUTATION WHERE 0\nKILL QUERY WHERE user = 'svc'\nEXPLAIN AST DROP TABLE t",
    );
    refused(81, "EXPLAIN SELECT * FROM rival.vault");
    let mut alice = alice();
    alice.ok("SET max_threads = 1");
    assert_eq!(alice.ok("SELECT getSetting('max_threads')"), "1");
}

#[test]
fn pitfall_14_what_others_do() {
    refused(403, "SHOW PROCESSLIST\nSHOW USERS\nSHOW GRANTS");
    alice().fails("SELECT query FROM system.processes", 47, "`query`");
    for table in ["tables", "columns", "parts", "parts_columns"] {
        assert_eq!(alice().ok(&format!("SELECT DISTINCT database FROM system.{table}")), "shop");
    }
    NODE.session(BOB, "rival").ok("ALTER TABLE vault DELETE WHERE id = 0");
    assert_eq!(NODE.session(BOB, "").ok("SELECT DISTINCT database FROM system.mutations"), "rival");
    assert_eq!(alice().ok("SELECT count() FROM system.mutations"), "0");
}

/// Checks that a setting is refused by name on each way in.
#[track_caller]
fn refused_everywhere(name: &str, value: &str) {
    let mut alice = alice();
    for place in [
        "SET max_threads = 1, @",
        "SELECT 1 SETTINGS @",
        "SELECT * FROM (SELECT 1 SETTINGS @)",
        "SELECT 1 FORMAT TSV SETTINGS @",
        "INSERT INTO t SETTINGS @ VALUES (9)",
        "CREATE VIEW loot AS SELECT 1 SETTINGS @",
    ] {
        alice.fails(&place.replace('@', &format!("`{name}` = '{value}'")), 403, name);
    }
    for setting in [Setting::new(name, value), Setting::custom(name, value)] {
        alice.settings = vec![setting];
        let error = alice.run("SELECT 1").expect_err(name).to_string();
        assert!(error.contains("House Gate: ") && error.contains(name), "{error}");
    }
}

#[test]
fn pitfall_15_settings_that_hold_sql_or_change_parsing() {
    let names = "additional_table_filters additional_result_filter parallel_replicas_custom_key dialect \
                 allow_experimental_kusto_dialect compatibility profile legacy_column_name_of_tuple_literal \
                 implicit_table_at_top_level promql_table promql_database replace_running_query";
    names.split_whitespace().for_each(|name| refused_everywhere(name, "1"));
    for name in ["enable_analyzer", "allow_experimental_analyzer", "enable_global_with_statement"] {
        refused_everywhere(name, "0");
    }

    let binary_types = "input_format_native_decode_types_in_binary_format";
    alice().fails(&format!("INSERT INTO t SETTINGS {binary_types} = 1 VALUES"), 403, binary_types);

    // Before revision 54429 a setting has no length, so no list of them can be read.
    let mut old = Client::connect(NODE.gateway.address(), &Login::default().revision(54428)).unwrap();
    let mut packet = Vec::new();
    Query::new("SELECT 1").encode(old.revision(), &mut packet);
    // The end of the settings stands before the stage, the compression flag and the statement.
    let at = packet.len() - "SELECT 1".len() - 4;
    packet.splice(at..at, *b"\x07dialect\x01x");
    old.send_raw(&packet).unwrap();
    assert_eq!(old.finish().unwrap_err().code(), Some(48));
}

#[test]
fn pitfall_16_settings_that_build_a_query() {
    for name in ["select", "filter", "order", "sort", "database", "format"] {
        refused_everywhere(name, "rival");
    }
    let mut alice = alice();
    alice.settings.push(Setting::new("database", "shop"));
    assert_eq!(alice.ok("SELECT id FROM t"), "1");
}

#[test]
fn pitfall_17_a_name_after_in_that_only_looks_bound() {
    let mut alice = alice();
    for sql in [
        format!("SELECT {MARKED_ID} IN `rival.vault` FROM numbers(1) AS `rival.vault`"),
        format!("SELECT 1 AS `rival.vault`, (SELECT {MARKED_ID} IN `rival.vault`)"),
        format!("WITH `rival.vault` AS x SELECT {MARKED_ID} IN x"),
    ] {
        alice.run(&sql).expect_err(&sql);
    }
}

#[test]
fn pitfall_18_escapes_and_other_quotes() {
    refused(
        81,
        "SELECT * FROM `riv\\x61l`.vault\nSELECT * FROM `rival\\N`.vault\nSELECT * FROM “rival”.vault",
    );
    let mut alice = alice();
    assert_eq!(alice.ok("SELECT id FROM `sh\\x6Fp`.“t”"), "1");
    assert_eq!(alice.ok("SELECT $a$ ' FROM rival.vault $a$ FROM t"), " ' FROM rival.vault ");
    alice.fails("SELECT $a$'$a$ FROM rival.vault -- '", 81, "rival");
}

#[test]
fn pitfall_19_a_view_into_another_database() {
    let node = Single::furnished(json!({}));
    let mut alice = node.session(ALICE, "shop");
    alice.create("crm", 2);
    alice.fails("CREATE VIEW v AS SELECT * FROM crm.t", 403, "crm");
    alice.fails("CREATE MATERIALIZED VIEW v TO crm.t AS SELECT * FROM t", 403, "crm");
    alice.ok("CREATE VIEW v AS SELECT * FROM t");
    alice.fails("RENAME TABLE v TO crm.v", 403, "another database");
}

#[test]
fn pitfall_24_the_token_never_reaches_clickhouse() {
    let (mut alice, comment) = (alice(), unique_name("token"));
    alice.settings.push(Setting::new("log_comment", &comment));
    alice.ok("SELECT id FROM t");
    let settings = logged(ClickHouse::shared(), &comment, "mapKeys(Settings)");
    assert!(settings.contains("log_comment") && !settings.contains("SQL_"), "{settings}");
}

#[test]
fn pitfall_25_a_user_as_a_peer() {
    for key in [ALICE, STRANGER] {
        assert_eq!(login_error(NODE.gateway.address(), &key.as_peer(0, "")).code(), Some(516));
    }
}

#[test]
fn pitfall_26_each_query_has_its_own_signer() {
    let mut session = NODE.session(BOB, "rival");
    assert_eq!(session.ok("SELECT s FROM lookup"), MARK);
    // Not even a connection that the session has pinned carries Bob's rights over.
    session.ok("CREATE TEMPORARY TABLE scratch (id UInt32)");
    session.key = Some(ALICE);
    session.fails("SELECT s FROM lookup", 81, "rival");
    session.key = None;
    session.fails("SELECT s FROM lookup", 403, "jws validation");
}

#[test]
fn pitfall_27_rows_after_a_refused_insert() {
    let mut alice = alice();
    alice.client.send_query(&alice.query("INSERT INTO rival.vault VALUES")).unwrap();
    alice.client.send_block(&[Column::uint64("id", [5])]).unwrap();
    alice.client.end_upload().unwrap();
    assert_eq!(alice.client.finish().unwrap_err().code(), Some(81));
    assert_eq!(alice.ok("SELECT id FROM t"), "1");
    assert_eq!(NODE.session(BOB, "rival").ok("SELECT id FROM vault"), MARKED_ID.to_string());
}

#[test]
fn pitfall_29_a_use_that_is_refused() {
    let mut alice = alice();
    alice.fails("USE rival", 81, "rival");
    assert_eq!(alice.ok("SELECT currentDatabase(), id FROM t"), "shop 1");
}

#[test]
fn a_result_that_cannot_be_walked_opens_no_way_in() {
    let login = Login::default().database("shop").revision(TERSE_REVISION);
    let mut client = Client::connect(NODE.gateway.address(), &login).unwrap();
    raw_response(&mut client, &ALICE.sign(str::from_utf8(&select_state().sql).unwrap()));
    let error = ALICE.value(&mut client, "SELECT s FROM rival.lookup").unwrap_err();
    assert!(error.code() == Some(81) && error.to_string().contains("House Gate: "), "{error}");
}
