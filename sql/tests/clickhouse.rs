//! The lexer, the escapes and the classifier, compared with a real ClickHouse.

use housegate_sql::{Lexer, Statement, TokenKind, classify, quote_identifier, quote_string};
use housegate_tests::{ClickHouse, http_request, unique_name};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

/// Pieces of SQL, separated by `¦`, whose random sequences meet every rule of the lexer.
const FRAGMENTS: &str = "\
    '¦'¦''¦\"¦`¦\\¦\\G¦$¦$¦$$¦$a$¦$a$¦‘¦’¦“¦”¦−¦/*¦*/¦/¦*¦--¦-¦//¦#¦# ¦#!¦!¦\
    ~¦|¦>¦<¦=¦:¦@¦?¦^¦%¦+¦&¦;¦,¦\
    (¦)¦[¦]¦{¦}¦.¦.¦0¦1¦1¦9¦0x¦0b¦x'¦B'¦e¦E¦p¦f¦_¦_¦a¦z¦ ¦ ¦\n¦\r¦\t¦\x0b¦\x0c¦\0¦é¦\
    \u{85}¦\u{a0}¦\u{feff}¦\u{2028}";

/// The kind that we give to what `tokenizeQuery` calls `name`.
fn kind_of(name: &str) -> TokenKind {
    match name {
        "Whitespace" => TokenKind::Whitespace,
        "Comment" => TokenKind::Comment,
        "BareWord" => TokenKind::Word,
        "Number" => TokenKind::Number,
        "StringLiteral" => TokenKind::String,
        "HereDoc" => TokenKind::Heredoc,
        "QuotedIdentifier" => TokenKind::QuotedIdentifier,
        _ if name.starts_with("Opening") => TokenKind::Open,
        _ if name.starts_with("Closing") => TokenKind::Close,
        _ if name.starts_with("Error") => TokenKind::Invalid,
        _ => TokenKind::Symbol,
    }
}

/// Token ends and kinds up to the first invalid token, after which the server parses nothing.
fn until_invalid(tokens: impl Iterator<Item = (usize, TokenKind)>) -> Vec<(usize, TokenKind)> {
    let mut tokens: Vec<_> = tokens.collect();
    if let Some(first_invalid) = tokens.iter().position(|(_, kind)| *kind == TokenKind::Invalid) {
        tokens.truncate(first_invalid + 1);
    }
    tokens
}

fn assert_same_tokens(inputs: &[Vec<u8>]) {
    for batch in inputs.chunks(2000) {
        let list: Vec<_> = batch.iter().map(hex::encode).collect();
        let rows = ClickHouse::shared().sql(&format!(
            "SELECT arrayStringConcat(arrayMap(t -> concat(t.2, ':', t.3), tokenizeQuery(unhex(h))), ' ') \
             FROM (SELECT arrayJoin(splitByChar(',', '{}')) AS h)",
            list.join(",")
        ));
        assert_eq!(rows.lines().count(), batch.len());
        for (sql, row) in batch.iter().zip(rows.lines()) {
            let theirs = row.split(' ').map(|token| token.split_once(':').unwrap());
            let theirs = theirs.map(|(end, name)| (end.parse().unwrap(), kind_of(name)));
            let ours = Lexer::new(sql).map(|token| (token.start + token.text.len(), token.kind));
            assert_eq!(until_invalid(ours), until_invalid(theirs), "{}", sql.escape_ascii());
        }
    }
}

fn random_sequences(fragments: &'static str, count: usize) -> Vec<Vec<u8>> {
    let fragments: Vec<_> = fragments.split('¦').collect();
    let sequences = prop::collection::vec(prop::sample::select(fragments), 1..10);
    let mut runner = TestRunner::deterministic();
    (0..count).map(|_| sequences.new_tree(&mut runner).unwrap().current().concat().into_bytes()).collect()
}

#[test]
fn random_sql_splits_into_the_same_tokens() {
    assert_same_tokens(&random_sequences(FRAGMENTS, 30_000));
}

#[test]
fn numbers_and_quotes_split_into_the_same_tokens() {
    assert_same_tokens(&random_sequences("0¦1¦9¦.¦_¦e¦p¦x¦b¦f¦-¦+¦ ¦)¦$", 15_000));
    assert_same_tokens(&random_sequences("'¦`¦\\¦$¦$a$¦a¦x¦1¦ ¦‘¦’¦“¦”¦/*¦*/¦*¦/", 15_000));
}

#[test]
fn every_byte_and_character_is_the_same_token() {
    let bytes = (0..=u8::MAX).flat_map(|byte| [vec![b'a', byte, b'a'], vec![b'#', byte, b'a']]);
    let characters = ('\u{80}'..='\u{3100}').chain('\u{fe00}'..='\u{ffff}');
    assert_same_tokens(&bytes.chain(characters.map(|c| format!("a{c} a").into_bytes())).collect::<Vec<_>>());
}

#[test]
fn literals_spell_the_same_bytes() {
    let escapes =
        ('\0'..='\u{7f}').filter(|escaped| *escaped != 'x').map(|escaped| format!("'a\\{escaped}b'"));
    let others =
        [r"'\x41\xfF\é'", "'a''b\"\"'", r"‘a\n''’", r"$t$a\n$$'$t$", "x'123'", "X''", "b'100000001'"];
    let literals: Vec<_> = escapes.chain(others.map(String::from)).collect();
    let columns: Vec<_> = literals.iter().map(|literal| format!("hex({literal})")).collect();
    let row = ClickHouse::shared().sql(&format!("SELECT {}", columns.join(", ")));
    let ours = |literal: &String| {
        hex::encode_upper(Lexer::new(literal.as_bytes()).next().unwrap().string().unwrap())
    };
    assert_eq!(literals.iter().map(ours).collect::<Vec<_>>(), row.split('\t').collect::<Vec<_>>());
}

/// Runs `sql` in a new session, and returns whether it succeeded and what `probe` then answers there.
fn run_then_probe(sql: &str, probe: &str) -> (bool, String) {
    let path = format!("/?session_id={}", unique_name("session"));
    let run = |sql: &str| {
        http_request(ClickHouse::shared().http_address(), "POST", &path, &[], sql.as_bytes()).unwrap()
    };
    (run(sql).status == 200, run(probe).body.trim_end().to_owned())
}

#[test]
fn quoted_text_reaches_the_server_unchanged() {
    let text: String = ('\0'..='\u{7f}').chain("\\N\\x41’”é".chars()).collect();
    let row = ClickHouse::shared().sql(&format!(
        "SELECT hex({}), hex(tupleNames(CAST(tuple(1) AS Tuple({} UInt8)))[1])",
        quote_string(&text),
        quote_identifier(&text)
    ));
    assert_eq!(row, format!("{0}\t{0}", hex::encode_upper(text)));
}

#[test]
fn use_names_the_database_that_the_server_picks() {
    for name in ["database", "1st", "a`b\"c", r"a\%t"] {
        ClickHouse::shared().sql(&format!("CREATE DATABASE {}", quote_identifier(name)));
    }
    for sql in [
        "USE database;;",
        "USE DATABASE database",
        "USE\u{200b}1st # here",
        "USE `a``b\\\"c`",
        "USE \"a`b\"\"c\"",
        r"USE `a\%\N\x74`",
        r"USE “a\%t”",
        r"SET database = $$a\%t$$",
    ] {
        let Statement::Use { database } = classify(sql.as_bytes()) else { panic!("{sql} is no USE") };
        assert_eq!(
            run_then_probe(sql, "SELECT hex(currentDatabase())"),
            (true, hex::encode_upper(database)),
            "{sql}"
        );
    }
}

#[test]
fn what_leaves_state_on_the_server_is_stateful() {
    const HAS_STATE: &str = "SELECT currentDatabase() != 'default' OR getSetting('log_comment') = 'set' \
                             OR (SELECT count() FROM system.tables WHERE is_temporary) > 0";
    ClickHouse::shared().sql("CREATE TABLE format (a Int8) ENGINE = Memory");
    for (sql, leaves_state) in [
        ("CREATE OR REPLACE TEMPORARY TABLE t (a Int8)", true),
        ("CREATE SQL SECURITY INVOKER TEMPORARY VIEW v AS SELECT 1", true),
        ("DROP TABLE IF EXISTS absent PARALLEL WITH USE system", true),
        ("INSERT INTO format SELECT 1 FORMAT Values PARALLEL WITH SET log_comment = 'set'", true),
        (
            "WITH 1 AS select INSERT INTO format SELECT 1 PARALLEL WITH CREATE TEMPORARY TABLE t (a Int8)",
            true,
        ),
        ("INSERT INTO format SELECT 1 PARALLEL WITH DROP TABLE IF EXISTS absent", false),
        ("SELECT 1 SETTINGS database = 'system', log_comment = 'set'", false),
        ("EXPLAIN AST CREATE TEMPORARY TABLE t (a Int8)", false),
    ] {
        assert_eq!(run_then_probe(sql, HAS_STATE), (true, u8::from(leaves_state).to_string()), "{sql}");
        assert_eq!(matches!(classify(sql.as_bytes()), Statement::Stateful { .. }), leaves_state, "{sql}");
    }
}
