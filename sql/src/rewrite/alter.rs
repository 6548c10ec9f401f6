//! ALTER TABLE.

use super::analysis::{Action, Refused, StatementType};
use super::query::Start;
use super::splice::Role;
use super::walker::{Place, Walked, Walker};

const COMMANDS: &[&str] = &[
    "ADD",
    "DROP",
    "MODIFY",
    "ALTER",
    "RENAME",
    "CLEAR",
    "COMMENT",
    "MATERIALIZE",
    "UPDATE",
    "DELETE",
    "ATTACH",
    "DETACH",
    "REPLACE",
    "MOVE",
    "REMOVE",
    "RESET",
    "APPLY",
];
/// Commands that reach files, Keeper or other users, or whose grammar we do not know.
const BANNED_COMMANDS: &[&str] = &["FETCH", "FREEZE", "UNFREEZE", "EXECUTE", "UNLOCK", "FORGET", "EXPORT"];

impl Walker<'_, '_> {
    pub(super) fn alter(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let mut at = 1;
        tokens.eat(&mut at, &["TEMPORARY"]);
        self.expect(&mut at, &["TABLE"])?;
        self.plan.keeps_text = Some("ALTER");
        let name = self.table_name(at)?;
        let home = (!self.names_temporary(&name)).then(|| self.database_of(&name)).transpose()?;
        at = self.target(at, Action::Admin)?;
        self.check_no_cluster(at)?;
        let mut ranges = Vec::new();
        while tokens.is(at, "(") {
            ranges.push((at + 1, tokens.partner(at)));
            at = tokens.skip(at);
            tokens.eat(&mut at, &[","]);
        }
        if ranges.is_empty() {
            ranges.push((at, tokens.len()));
        } else {
            self.finish(at)?;
        }
        for (start, end) in ranges {
            if !tokens.is_any(start, COMMANDS) {
                return Err(Refused::forbidden(format_args!("ALTER TABLE {}", tokens.excerpt(start))));
            }
            self.confined_to = None;
            let query = self.alter_commands(start, end)?;
            // A mutation runs once. What ADD and MODIFY define is kept.
            if tokens.level(start, end).any(|at| tokens.is_any(at, &["ADD", "MODIFY", "ALTER"])) {
                self.confined_to = home.clone();
            }
            self.walk(start, query, Place::default(), Start::Definition)?;
            self.walk(query, end, Place::default(), Start::Any)?;
        }
        Ok(StatementType::AlterTable)
    }

    /// Finds the tables and the banned words among commands. Returns where MODIFY QUERY's query starts, or
    /// `end`.
    fn alter_commands(&mut self, start: usize, end: usize) -> Walked<usize> {
        let tokens = self.tokens;
        let mut query = end;
        let mut takes_source = false;
        for at in tokens.level(start, end) {
            let begins_command = at == start || tokens.before(at, 1).is(",");
            let is_banned = (begins_command && tokens.is_any(at, BANNED_COMMANDS) && !tokens.is(at + 1, "="))
                || (tokens.is(at, "MODIFY")
                    && tokens.is_any(at + 1, &["DEFINER", "SQL", "REFRESH", "ENGINE"]))
                || tokens.are(at, &["TO", "SHARD"])
                || (query < end && tokens.are(at, &["TO", "TABLE"]));
            if is_banned {
                let words = format!("{} {}", tokens.excerpt(at), tokens.excerpt(at + 1));
                return Err(Refused::forbidden(format_args!("{words} in ALTER TABLE")));
            }
            if begins_command && tokens.is(at, "(") && tokens.is_name(at + 1) && tokens.is_name(at + 2) {
                // Commands in brackets after one without: the walk would not see their tables.
                if tokens.is_any(at + 1, COMMANDS) || tokens.is_any(at + 1, BANNED_COMMANDS) {
                    return Err(tokens.unexpected(at));
                }
            }
            takes_source |=
                tokens.is_any(at, &["ATTACH", "REPLACE"]) && tokens.is_any(at + 1, &["PART", "PARTITION"]);
            if query < end {
                continue;
            } else if tokens.are(at, &["MODIFY", "QUERY"]) {
                query = at + 2;
            } else if tokens.are(at, &["TO", "TABLE"]) {
                let after = self.target(at + 2, Action::Write)?;
                self.claim(at + 2, after);
            } else if takes_source && tokens.is(at, "FROM") {
                let name = self.table_name(at + 1)?;
                self.add_table(&name, Action::Read, Role::Lookup, 0)?;
                self.claim(at + 1, name.end);
            }
        }
        if query < end && !tokens.starts_query(query) {
            return Err(tokens.unexpected(query));
        }
        Ok(query)
    }
}
