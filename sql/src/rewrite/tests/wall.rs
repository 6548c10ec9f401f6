//! One test for each known way through the wall.

use super::*;

#[test]
fn what_is_not_understood_is_refused() {
    assert_refused("SELECT * FROM\u{b}db2.t", "db2");
    assert_refused("SELECT * FROM#x\ndb2.t", "#");
    assert_refused("DETACH TABLE t", "DETACH TABLE");
    assert_refused("SELECT 1; SELECT 2", "more than one");
    assert_refused("SELECT (1", "(");
    assert_refused("DROP TABLE t PARALLEL WITH DROP TABLE `db2.t`", "PARALLEL");
    assert_refused("INSERT INTO t FORMAT CSV /* rows? */ PARALLEL WITH DROP TABLE `db2.t`", "PARALLEL");
    assert_refused("INSERT INTO t VALUES PARALLEL WITH DROP TABLE `db2.t`", "PARALLEL");
    assert!(analyze(b"SELECT * FROM `\xFF`", &scope()).is_err());
}

#[test]
fn a_parameter_names_no_table() {
    for sql in
        ["SELECT * FROM {p:Identifier}", "SELECT * FROM db1.{p:Identifier}", "SELECT 1 IN ({p:Identifier})"]
    {
        assert_refused(sql, "parameter");
    }
    assert_refused("SELECT {p:Identifier}(1)", "parameter");
    assert_eq!(accesses("SELECT {p:Identifier} FROM t WHERE a IN {q:Array(UInt8)}"), "Read db1.t");
}

#[test]
fn in_and_the_source_of_a_write_count_like_from() {
    assert_refused("SELECT 1 IN phys.`db2.t`", "phys");
    for sql in [
        "SELECT notIn(1, db2.t)",
        "INSERT INTO t SELECT * FROM db2.t",
        "CREATE TABLE t AS SELECT * FROM db2.t",
    ] {
        assert!(accesses(sql).contains("Read db2.t"), "{sql}");
        assert_refused(sql, "Database db2 does not exist");
    }
}

#[test]
fn the_physical_database_does_not_exist() {
    for sql in [
        "USE phys",
        "SELECT * FROM phys.t",
        "SHOW TABLES FROM phys",
        "CREATE DATABASE phys",
        "GRANT ALL ON phys.* TO a",
    ] {
        assert_eq!(analyze(sql.as_bytes(), &scope()).unwrap_err().reason, Reason::UnknownDatabase, "{sql}");
    }
    assert!(run("SELECT * FROM t", &Scope { current_database: Some("phys"), ..scope() }).is_err());
}

#[test]
fn a_stored_name_finds_nothing() {
    let refused = run("SELECT * FROM `db2.t`", &Scope { current_database: None, ..scope() }).unwrap_err();
    assert!(refused.message.contains("no database is selected"));
    assert!(rewritten("SELECT * FROM `db2.t`").contains("FROM phys.db1.db2.t"));
    assert_refused("WITH `db2.t` AS (SELECT 1) SELECT 1", "db2.t");
    assert_refused("SELECT * FROM 'db2.t'", "db2.t");
}

#[test]
fn only_harmless_or_listed_table_functions_run() {
    for name in [
        "merge",
        "remote",
        "cluster",
        "loop",
        "dictionary",
        "mergeTreeIndex",
        "mysql",
        "executable",
        "url",
        "s3",
        "file",
    ] {
        assert_refused(&format!("SELECT * FROM t, {name}('a')"), &format!("table function {name}"));
        assert_refused(&format!("INSERT INTO FUNCTION {name}('a') VALUES"), name);
    }
    assert_refused("SELECT * FROM null('a UInt8 ALIAS 1 IN x')", "structure");
    assert_refused("SELECT * FROM values(concat('a UInt8 DEF', 'AULT 1'), 1)", "structure");
    assert_refused("SELECT * FROM format(Values, '(1)')", "Values");
    assert_eq!(accesses("SELECT * FROM numbers(1), view(SELECT 1 FROM t)"), "Read db1.t");
    let listed = ["url".to_owned()];
    assert!(run("SELECT * FROM url('a')", &Scope { allowed_table_functions: &listed, ..scope() }).is_ok());
}

#[test]
fn only_harmless_or_listed_engines_are_used() {
    for engine in ["Merge", "Buffer", "Distributed", "URL", "Alias", "ReplicatedMergeTree"] {
        assert_refused(&format!("CREATE TABLE t (a UInt8) ENGINE = {engine}('x')"), engine);
    }
    assert_refused("CREATE TABLE t (a UInt8) ORDER BY a SETTINGS index_granularity = 1, disk = 'd'", "disk");
    assert_refused("ALTER TABLE t MODIFY SETTING storage_policy = 'p'", "storage_policy");
    assert_refused("CREATE TABLE t UUID 'x' (a UInt8)", "UUID");
    rewritten("CREATE TABLE t (engine UInt8) ENGINE = ReplicatedMergeTree ORDER BY engine");
    let listed = ["URL".to_owned()];
    assert!(run("CREATE TABLE t ENGINE URL('a')", &Scope { allowed_engines: &listed, ..scope() }).is_ok());
}

#[test]
fn functions_look_up_no_foreign_table() {
    assert_refused("SELECT joinGet('db2.t', 'a', 1)", "joinGet");
    assert_refused("SELECT dictGetString('d', 'a', 1)", "dictGetString");
    assert_refused("SELECT arrayMap(file, ['a'])", "file");
    assert_refused("SELECT hasColumnInTable(concat('ph', 'ys'), 't', 'a')", "hasColumnInTable");
    assert_refused("SELECT hasColumnInTable('db2', 't', 'a')", "db2");
    assert!(
        rewritten("SELECT 1 FROM t WHERE hasColumnInTable('db3', 't', 'a')")
            .contains("( 'phys' , 'db3.t' , 'a')")
    );
}

#[test]
fn subqueries_are_found_in_odd_places() {
    for sql in [
        "CREATE TABLE t (a UInt8) ENGINE = ReplacingMergeTree((SELECT 1 FROM u))",
        "CREATE TABLE t (a UInt8 DEFAULT (SELECT 1 FROM u))",
        "CREATE TABLE t (a Date) ORDER BY a IN u TTL a",
        "ALTER TABLE t MODIFY TTL (SELECT d FROM u)",
        "ALTER TABLE t DELETE WHERE a IN (SELECT a FROM u)",
        "ALTER TABLE t MODIFY QUERY SELECT a FROM u",
    ] {
        assert!(accesses(sql).contains("Read db1.u") && rewritten(sql).contains("phys.db1.u"), "{sql}");
    }
    assert_refused("SHOW COLUMNS FROM t WHERE 1 IN `db2.t`", "WHERE");
    assert_refused("SELECT * FROM (EXPLAIN SELECT 1)", "EXPLAIN");
}

#[test]
fn rows_that_could_hold_a_subquery_are_not_evaluated() {
    let is_guarded =
        |sql, scope| run(sql, &scope).unwrap().contains("input_format_values_interpret_expressions = 0");
    assert!(is_guarded("INSERT INTO t VALUES ((SELECT 1 FROM `db2.t`))", scope()));
    assert!(is_guarded("INSERT INTO t SETTINGS a = 1 FORMAT Values (`\\x69n`(1, `db2.t`))", scope()));
    assert!(is_guarded("INSERT INTO t VALUES (1)", Scope { more_data_follows: true, ..scope() }));
    assert!(!is_guarded("INSERT INTO t VALUES (now(), 'text')", scope()));
}

#[test]
fn other_classes_of_statement_are_refused() {
    for words in [
        "SYSTEM FLUSH",
        "CREATE USER",
        "CHECK TABLE",
        "KILL QUERY",
        "BACKUP TABLE",
        "CREATE DICTIONARY",
        "SET ROLE",
    ] {
        assert_refused(&format!("{words} x"), words);
    }
    assert_refused("EXPLAIN AST DROP TABLE t", "EXPLAIN DROP");
    assert_refused("ALTER TABLE t DROP COLUMN a, FETCH PARTITION 1 FROM '/x'", "FETCH");
    assert_eq!(accesses("EXPLAIN SELECT * FROM db2.t"), "Read db2.t");
    assert_eq!(rewritten("SET max_threads = 1"), "SET max_threads = 1");
}

#[test]
fn system_tables_are_filtered_or_refused() {
    for sql in [
        "SELECT * FROM system.processes",
        "SELECT 1 IN system.query_log",
        "SHOW PROCESSLIST",
        "SHOW USERS",
        "SHOW GRANTS",
    ] {
        assert_refused(sql, "not allowed");
    }
    for table in
        ["system.tables", "system.columns", "system.parts", "system.mutations", "information_schema.tables"]
    {
        let sql = format!("SELECT * FROM {table}");
        assert!(analyze(sql.as_bytes(), &scope()).unwrap().needs_visible_databases);
        assert!(rewritten(&sql).contains("has(CAST(['db1', 'db3']"), "{table}");
        assert_refused(&format!("EXPLAIN {sql}"), table);
        assert_refused(&format!("CREATE VIEW v AS {sql}"), table);
    }
    assert_refused("DROP TABLE system.one", "system.one");
}

#[test]
fn settings_that_bypass_the_rewriter_are_refused_wherever_they_are() {
    let names = "additional_table_filters additional_result_filter parallel_replicas_custom_key dialect \
                 polyglot_dialect compatibility profile enable_global_with_statement implicit_table_at_top_level \
                 legacy_column_name_of_tuple_literal promql_table promql_database enable_analyzer \
                 allow_experimental_analyzer replace_running_query select filter order sort database format";
    for name in names.split(' ') {
        assert!(check_setting(name, "x", Some("db1")).unwrap_err().message.contains(name));
        assert_refused(&format!("SET a = [1], `{name}` = 'x'"), name);
        assert_refused(&format!("SELECT (SELECT 1 SETTINGS param_a = b.c, {name} = 'x')"), name);
        assert_refused(&format!("INSERT INTO t SETTINGS {name} = 'x' VALUES"), name);
    }
    assert_refused("SELECT 1 SETTINGS replace_running_query", "replace_running_query");
    assert!(check_setting("enable_analyzer", "0", None).is_err());
    assert_eq!(check_setting("enable_analyzer", "1", None), Ok(Setting::Keep));
}

#[test]
fn a_database_setting_that_repeats_the_current_one_is_dropped() {
    assert_eq!(check_setting("database", "db1", Some("db1")), Ok(Setting::Drop));
    assert!(check_setting("database", "db3", Some("db1")).is_err());
}

#[test]
fn an_alias_after_in_is_a_table_unless_it_stands_for_a_value() {
    assert_eq!(accesses("SELECT 1 FROM t AS x WHERE a IN x"), "Read db1.t, Read db1.x");
    assert_eq!(accesses("SELECT [1] AS x, (SELECT 1 IN x)"), "Read db1.x");
    assert_eq!(accesses("WITH `db2.t` AS x SELECT 1 IN x"), "Read db1.x");
    assert_eq!(accesses("WITH [1] AS x SELECT [2] AS y, 1 IN x, 1 IN y"), "");
    assert_refused("WITH [1] AS x SELECT (SELECT `db2.t` y, y x, 1 IN x)", "alias");
}

#[test]
fn names_are_decoded_as_the_server_does() {
    for name in ["`d\\x622`.t", "\"db2\\N\".t", "“db2”.t"] {
        assert_eq!(accesses(&format!("SELECT * FROM {name}")), "Read db2.t");
    }
    assert_eq!(accesses("SELECT $a$ FROM x $a$, ‘ FROM y ’ FROM t"), "Read db1.t");
    assert_refused("SELECT * FROM `a\\xZ`", "understand");
    assert_refused("SELECT 1 AS $a$ FROM `\\x24a$`", "$a$");
}

#[test]
fn a_view_stays_in_its_database() {
    assert_refused("CREATE VIEW v AS SELECT * FROM db3.t", "db3");
    assert_refused("CREATE VIEW db3.v AS SELECT * FROM t", "db1");
    assert_refused("CREATE VIEW v AS SELECT * FROM far.t", "far");
    assert_refused("CREATE MATERIALIZED VIEW v TO db3.t AS SELECT * FROM t", "db3");
    assert_refused("ALTER TABLE v MODIFY QUERY SELECT * FROM db3.t", "db3");
    assert_refused("RENAME TABLE v TO db3.v", "another database");
}
