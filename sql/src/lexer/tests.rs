//! What holds for any input. Agreement with ClickHouse is tested in `tests/clickhouse.rs`.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{classify, quote_identifier, quote_string, redact};

fn only_token(sql: &str) -> Token<'_> {
    let tokens: Vec<_> = Lexer::new(sql.as_bytes()).collect();
    assert_eq!(tokens.len(), 1, "{sql}");
    tokens[0]
}

#[test]
fn malformed_hex_escapes_and_empty_names_have_no_value() {
    assert_eq!(only_token(r"'\x4'").string(), None);
    assert_eq!(only_token(r"`\xZZ`").identifier(), None);
    assert_eq!(only_token(r"`\N`").identifier(), None);
}

#[test]
fn too_many_unclosed_heredocs_leave_the_rest_unread() {
    let words = |count| (0..count).map(|index| format!("$t{index}$ ")).collect::<String>();
    let last_kind = |sql: String| Lexer::new(sql.as_bytes()).last().unwrap().kind;
    assert_eq!(last_kind(words(MAX_UNCLOSED_HEREDOCS)), TokenKind::Whitespace);
    assert_eq!(last_kind(words(100_000)), TokenKind::Unread);
}

#[test]
fn deep_nesting_needs_no_stack() {
    let comment = format!("{}{}", "/*".repeat(200_000), "*/ ".repeat(200_000));
    assert_eq!(only_token(comment.trim_end()).kind, TokenKind::Comment);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::with_cases(1000)
    })]

    #[test]
    fn any_bytes_are_covered_without_gaps(
        sql in prop::collection::vec(
            prop_oneof![any::<u8>(), prop::sample::select(&b"'\"`\\$/*-.0xe_ (\xE2\x80\x98\x99"[..])],
            0..60,
        ),
        max_bytes in 0..70_usize,
    ) {
        let mut end = 0;
        for token in Lexer::new(&sql) {
            prop_assert!(token.start == end && !token.text.is_empty());
            prop_assert!(token.string().is_none() || token.identifier().is_none());
            end += token.text.len();
        }
        prop_assert_eq!(end, sql.len());
        prop_assert!(redact(&sql, max_bytes).len() <= max_bytes + '…'.len_utf8());
        prop_assert!(!classify(&[b"SET ", &sql[..]].concat()).is_read());
    }

    #[test]
    fn quoting_round_trips(text in "[\\x00-\\x7f'`\\\\é’]{1,20}") {
        let (string, identifier) = (quote_string(&text), quote_identifier(&text));
        prop_assert_eq!(only_token(&string).string().unwrap(), text.as_bytes());
        prop_assert_eq!(only_token(&identifier).identifier().unwrap(), text.as_bytes());
    }
}
