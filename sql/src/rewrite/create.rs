//! CREATE TABLE, VIEW and MATERIALIZED VIEW.

use super::analysis::{Action, Refused, StatementType};
use super::query::Start;
use super::splice::{Piece, Role};
use super::walker::{Place, Walked, Walker};

const PLAIN_ENGINES: &[&str] = &["Memory", "Null", "Set", "Join", "Log", "TinyLog", "StripeLog"];
const MERGE_TREE_KINDS: &[&str] = &[
    "",
    "Replacing",
    "Summing",
    "Aggregating",
    "Collapsing",
    "VersionedCollapsing",
    "Coalescing",
    "Graphite",
];
/// What may follow a key on a column named `engine`.
const STORAGE_CLAUSES: &[&str] =
    &["ORDER", "PARTITION", "PRIMARY", "SAMPLE", "TTL", "SETTINGS", "COMMENT", "AS"];

impl Walker<'_, '_> {
    pub(super) fn create(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let mut at = 1;
        tokens.eat(&mut at, &["OR", "REPLACE"]);
        let is_temporary = tokens.eat(&mut at, &["TEMPORARY"]);
        let statement_type = if tokens.eat(&mut at, &["TABLE"]) {
            StatementType::CreateTable
        } else if !is_temporary && tokens.eat(&mut at, &["VIEW"]) {
            StatementType::CreateView
        } else if !is_temporary && tokens.eat(&mut at, &["MATERIALIZED", "VIEW"]) {
            StatementType::CreateMaterializedView
        } else {
            return Err(self.unsupported(at));
        };
        tokens.eat(&mut at, &["IF", "NOT", "EXISTS"]);
        let name = self.table_name(at)?;
        if is_temporary {
            if name.database.is_some() {
                return Err(tokens.unexpected(at + 1));
            }
            self.check_local_name(&name.table)?;
            self.creates_temporary = Some(name.table.to_string());
        } else {
            let index = self.record_table(&name, Action::Write, Role::Target, 0)?;
            self.replace(name.first, name.end, Piece::Table(index));
            self.confined_to = Some(self.database_of(&name)?);
        }
        self.check_no_cluster(name.end)?;
        self.plan.keeps_text = Some("a stored definition");
        let is_table = statement_type == StatementType::CreateTable;
        let mut end = self.storage_clauses(name.end, is_table)?;
        if is_table && end < tokens.len() && !tokens.starts_query(end + 1) {
            let after = self.copied_table(end + 1)?;
            end = self.storage_clauses(after, is_table)?;
        }
        if end < tokens.len() {
            if !tokens.starts_query(end + 1) {
                return Err(tokens.unexpected(end + 1));
            }
            if is_table {
                // The query fills the table once, and is not kept.
                self.confined_to = None;
                self.plan.one_off_from = self.plan.tables.len();
            }
            self.walk(end + 1, tokens.len(), Place::default(), Start::Any)?;
        }
        Ok(statement_type)
    }

    /// The table or table function of `CREATE TABLE a AS b`.
    fn copied_table(&mut self, at: usize) -> Walked<usize> {
        if self.tokens.is(at, "AS") {
            return Err(self.tokens.unexpected(at));
        }
        if self.tokens.is(at + 1, "(") {
            return self.table_function(at, Place::default());
        }
        let home = self.confined_to.take();
        let name = self.table_name(at)?;
        self.add_table(&name, Action::Read, Role::Lookup, 0)?;
        self.confined_to = home;
        Ok(name.end)
    }

    /// Walks columns, engine, keys and the like. Returns the index of the AS after them, or the end.
    fn storage_clauses(&mut self, start: usize, is_table: bool) -> Walked<usize> {
        let tokens = self.tokens;
        let end = tokens.level(start, tokens.len()).find(|at| tokens.is(*at, "AS")).unwrap_or(tokens.len());
        let mut columns = start;
        for at in tokens.level(start, end) {
            let next = at + 1;
            if tokens.is(at, "ENGINE") && !tokens.is_any(next, STORAGE_CLAUSES) && next < end {
                self.engine(next + usize::from(tokens.is(next, "=")))?;
            } else if tokens.is(at, "TO") && !is_table && !tokens.is_any(next, &["DISK", "VOLUME"]) {
                let name = self.table_name(next)?;
                let index = self.record_table(&name, Action::Write, Role::Target, 0)?;
                self.replace(next, name.end, Piece::Table(index));
                self.claim(next, name.end);
                columns = name.end;
            } else if at == columns && tokens.is(at, "(") {
                self.walk(next, tokens.partner(at), Place::default(), Start::Definition)?;
                self.claim(at, tokens.skip(at));
            } else if tokens.is_any(at, &["DEFINER", "DEPENDS", "FROM", "SELECT"])
                || tokens.are(at, &["SQL", "SECURITY"])
                || (tokens.is(at, "UUID") && tokens.is_string(next))
                || self.names_inner_table(at)
            {
                return Err(Refused::forbidden(format_args!("{} in CREATE", tokens.excerpt(at))));
            }
        }
        self.walk(start, end, Place::default(), Start::Definition)?;
        Ok(end)
    }

    /// The TimeSeries engine takes its tables after words of its own.
    fn names_inner_table(&self, at: usize) -> bool {
        let tokens = self.tokens;
        tokens.is_any(at, &["DATA", "SAMPLES", "TAGS", "METRICS"])
            && tokens.follows_operand(at)
            && !tokens.before(at, 1).is_any(&["KEY", "TTL", "TO"])
            && tokens.is_name(at + 1)
    }

    fn engine(&mut self, at: usize) -> Walked {
        let tokens = self.tokens;
        let name = tokens.text(at)?;
        self.claim(at, at + 1);
        let local = name.strip_prefix("Replicated");
        let is_harmless = PLAIN_ENGINES.contains(&&*name)
            || local
                .unwrap_or(&name)
                .strip_suffix("MergeTree")
                .is_some_and(|kind| MERGE_TREE_KINDS.contains(&kind));
        if self.scope.allowed_engines.iter().any(|allowed| *allowed == name) {
            Ok(())
        } else if !is_harmless {
            self.forbid(format_args!("table engine {name}"))
        } else if local.is_some() && tokens.is(at + 1, "(") && !tokens.is(at + 2, ")") {
            // The path in Keeper could be that of somebody else's table.
            self.forbid(format_args!("table engine {name} with arguments"))
        } else {
            Ok(())
        }
    }
}
