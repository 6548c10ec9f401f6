//! Statements that name queries by their ids: KILL QUERY, and look-ups in `system`.
//!
//! Where clients share one login, the server knows each id behind a prefix that names its owner.

use super::analysis::Refused;
use super::tokens::Tokens;
use crate::cursor::Cursor;
use crate::quote::quote_string;
use crate::token::TokenKind;

const ID_COLUMNS: &[&str] = &["query_id", "initial_query_id"];
const MODES: &[&str] = &["SYNC", "ASYNC", "TEST"];
/// All that a condition may hold besides ids and literals, if it must not see others' queries.
const PLAIN_WORDS: &[&str] = &[
    "AND", "OR", "NOT", "LIKE", "ILIKE", "elapsed", "(", ")", ",", "=", "==", "!=", "<>", "<", ">", "<=",
    ">=",
];

/// `KILL QUERY [ON CLUSTER c] WHERE condition [SYNC | ASYNC | TEST] [FORMAT f] [SETTINGS …]`.
pub struct KillQuery<'a> {
    sql: &'a str,
    tokens: Tokens<'a>,
    /// Where the condition begins, where it ends, and where the clauses about the result begin.
    condition: usize,
    mode: usize,
    output: usize,
}

impl<'a> KillQuery<'a> {
    /// `None` for any other statement.
    pub fn parse(sql: &'a [u8]) -> Option<Self> {
        Cursor::new(sql).eat(&["KILL", "QUERY"]).then_some(())?;
        let (sql, tokens) = (str::from_utf8(sql).ok()?, Tokens::read(sql).ok()?);
        let condition = 1 + tokens.level(2, tokens.len()).find(|at| tokens.is(*at, "WHERE"))?;
        let ends_condition = |at: &usize| {
            (tokens.is_any(*at, MODES) || tokens.is_any(*at, &["FORMAT", "SETTINGS", "INTO", "PARALLEL"]))
                && tokens.follows_operand(*at)
        };
        let mode = tokens.level(condition, tokens.len()).find(ends_condition).unwrap_or(tokens.len());
        let output = mode + usize::from(tokens.is_any(mode, MODES));
        let is_alone = tokens.level(output, tokens.len()).all(|at| !tokens.is(at, "PARALLEL"));
        (condition < mode && is_alone).then_some(Self { sql, tokens, condition, mode, output })
    }

    /// Whether `sql` holds a KILL QUERY, be that one which [`KillQuery::parse`] cannot read.
    pub fn is_in(sql: &[u8]) -> bool {
        let mut cursor = Cursor::new(sql);
        if cursor.eat(&["KILL", "QUERY"]) {
            return true;
        }
        if !cursor.may_hold("PARALLEL") {
            return false;
        }
        while let Some(token) = cursor.next() {
            if token.is("PARALLEL") && cursor.eat(&["WITH", "KILL", "QUERY"]) {
                return true;
            }
        }
        false
    }

    /// The clauses that shape its result.
    pub fn output(&self) -> &'a str {
        self.text(self.output, self.tokens.len())
    }

    /// The statement for one server, without its `output`: narrowed to the queries of its own login whose ids
    /// have `prefix`. If it `is_walled`, it may look at nothing else. `parameter` gives a `{name:String}`.
    pub fn narrowed(
        &self,
        prefix: &str,
        is_walled: bool,
        parameter: &dyn Fn(&str) -> Option<String>,
    ) -> Result<String, Refused> {
        let tokens = &self.tokens;
        let refusal = || Refused::forbidden("KILL QUERY by more than query_id and elapsed");
        let has_plain_output = self.output == tokens.len()
            || tokens.is(self.output, "FORMAT") && self.output + 2 == tokens.len();
        if is_walled && !has_plain_output {
            return Err(refusal());
        }
        let (mut condition, mut at) = (Vec::new(), self.condition);
        while at < self.mode {
            let is_parameter = tokens.is(at, "{") && tokens.are(at + 2, &[":", "String", "}"]);
            let value = is_parameter.then(|| parameter(&tokens.text(at + 1).ok()?)).flatten();
            let next = if value.is_some() { tokens.skip(at) } else { at + 1 };
            condition.push(match value {
                Some(value) => quote_string(&value),
                None if tokens.is_any(at, ID_COLUMNS) => {
                    format!("substring({}, {})", self.text(at, next), prefix.len() + 1)
                }
                None if is_walled && !self.is_plain(at) => return Err(refusal()),
                None => self.text(at, next).to_owned(),
            });
            at = next;
        }
        Ok(format!(
            "KILL QUERY WHERE ({}) AND user = currentUser() AND startsWith(query_id, {}) {}",
            condition.join(" "),
            quote_string(prefix),
            self.text(self.mode, self.output),
        ))
    }

    fn is_plain(&self, at: usize) -> bool {
        let tokens = &self.tokens;
        // A name after IN would be a table.
        let is_list = || tokens.is(at + 1, "(") && literals(tokens, at + 1).is_some();
        matches!(tokens.at(at).kind, TokenKind::String | TokenKind::Number)
            || tokens.is_any(at, PLAIN_WORDS)
            || tokens.is(at, "IN") && is_list()
    }

    fn text(&self, start: usize, end: usize) -> &'a str {
        let range = (start < end).then(|| self.tokens.at(start).start..self.tokens.end_of(end - 1));
        range.and_then(|range| self.sql.get(range)).unwrap_or_default()
    }
}

/// The arguments in the brackets at `open`, if each is a string or a parameter.
fn literals(tokens: &Tokens<'_>, open: usize) -> Option<Vec<(usize, usize)>> {
    let arguments = tokens.arguments(open);
    arguments
        .iter()
        .all(|(start, end)| is_literal(tokens, *start) && tokens.skip(*start) == *end)
        .then_some(arguments)
}

fn is_literal(tokens: &Tokens<'_>, at: usize) -> bool {
    tokens.is_string(at) || tokens.is(at, "{") && tokens.are(at + 2, &[":", "String", "}"])
}

/// A query of `system` in which `query_id = 'x'` and `query_id IN ('x', …)` also find ids behind `prefix`.
/// `None` if it has no such comparison.
pub fn finding_prefixed_ids(sql: &[u8], prefix: &str) -> Option<Vec<u8>> {
    memchr::memmem::find(sql, b"query_id")?;
    let tokens = Tokens::read(sql).ok()?;
    (0..tokens.len()).find(|at| tokens.at(*at).identifier().is_some_and(|name| *name == *b"system"))?;
    let (mut output, mut copied) = (Vec::new(), 0);
    for at in (0..tokens.len()).filter(|at| tokens.is_any(*at, ID_COLUMNS)) {
        let after = tokens.skip(at + 2);
        let goes_on = tokens.at(after).kind == TokenKind::Symbol && !tokens.is(after, ",");
        let ids = if tokens.is_any(at + 1, &["=", "=="]) && is_literal(&tokens, at + 2) && !goes_on {
            Some(vec![(at + 2, after)])
        } else {
            (tokens.are(at + 1, &["IN", "("])).then(|| literals(&tokens, at + 2)).flatten()
        };
        let Some(ids) = ids.filter(|ids| !ids.is_empty()) else { continue };
        output.extend_from_slice(sql.get(copied..tokens.at(at + 1).start)?);
        for (index, (start, end)) in ids.into_iter().enumerate() {
            let id = &sql[tokens.at(start).start..tokens.end_of(end - 1)];
            let (lead, prefixed) = (if index == 0 { " IN (" } else { ", " }, quote_string(prefix));
            output.extend([lead.as_bytes(), id, b", concat(", prefixed.as_bytes(), b", ", id, b")"].concat());
        }
        output.push(b')');
        copied = tokens.end_of(after - 1);
    }
    (copied > 0).then(|| [&output, &sql[copied..]].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn narrowed(sql: &str, is_walled: bool) -> Result<String, Refused> {
        let parameter = |name: &str| (name == "id").then(|| "a'b".into());
        KillQuery::parse(sql.as_bytes()).unwrap().narrowed("me:", is_walled, &parameter)
    }

    #[test]
    fn a_kill_is_narrowed_to_its_owner() {
        let sql = "kill query on cluster c where query_id = {id:String} or 1 -- all\n SYNC FORMAT JSON;";
        assert_eq!(KillQuery::parse(sql.as_bytes()).unwrap().output(), "FORMAT JSON");
        assert_eq!(
            narrowed(sql, true).unwrap(),
            "KILL QUERY WHERE (substring(query_id, 4) = 'a\\'b' or 1) AND user = currentUser() \
             AND startsWith(query_id, 'me:') SYNC"
        );
    }

    #[test]
    fn a_tenants_kill_sees_nothing_else() {
        for rest in [
            "WHERE query LIKE '%x%'",
            "WHERE query_id IN (SELECT a FROM t)",
            "WHERE query_id IN elapsed",
            "WHERE in('a', elapsed)",
            "WHERE throwIf(query_id = 'a')",
            "WHERE 1 SETTINGS a = 1",
        ] {
            let sql = format!("KILL QUERY {rest}");
            assert!(narrowed(&sql, true).is_err() && narrowed(&sql, false).is_ok(), "{rest}");
        }
    }

    #[test]
    fn a_kill_that_cannot_be_narrowed_is_still_seen() {
        for sql in [
            "KILL QUERY WHERE 0) OR (1",
            "KILL QUERY WHERE 0 PARALLEL WITH KILL QUERY WHERE 1",
            "DROP TABLE t parallel with kill query WHERE 1",
        ] {
            assert!(KillQuery::parse(sql.as_bytes()).is_none() && KillQuery::is_in(sql.as_bytes()), "{sql}");
        }
        assert!(!KillQuery::is_in(b"KILL MUTATION WHERE 1"));
    }

    #[test]
    fn a_look_up_finds_the_prefixed_id() {
        let found =
            |sql: &str| finding_prefixed_ids(sql.as_bytes(), "p:").map(|sql| String::from_utf8(sql).unwrap());
        assert_eq!(
            found("SELECT 1 FROM system.processes WHERE query_id='a' LIMIT 1").unwrap(),
            "SELECT 1 FROM system.processes WHERE query_id IN ('a', concat('p:', 'a')) LIMIT 1"
        );
        assert_eq!(found("SELECT 1 FROM t WHERE query_id = 'a'"), None);
        assert_eq!(found("SELECT 1 FROM system.query_log WHERE query_id = 'a' || 'b'"), None);
    }
}
