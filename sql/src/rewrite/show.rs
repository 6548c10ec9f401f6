//! SHOW and EXISTS.

use super::analysis::{Action, Refused, StatementType};
use super::listing::Listing;
use super::query::Start;
use super::splice::{Piece, Role};
use super::system::is_system_database;
use super::walker::{Place, Walked, Walker};
use crate::token::TokenKind;

impl Walker<'_, '_> {
    pub(super) fn show(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let mut at = 1;
        tokens.eat(&mut at, &["EXTENDED"]);
        let is_full = tokens.eat(&mut at, &["FULL"]);
        if tokens.eat(&mut at, &["DATABASES"]) {
            self.plan.needs_visible_databases = true;
            self.list(Listing::Databases, at).map(|()| StatementType::ShowDatabases)
        } else if tokens.eat(&mut at, &["TABLES"]) {
            self.show_tables(at, is_full).map(|()| StatementType::ShowTables)
        } else if tokens.eat(&mut at, &["TEMPORARY", "TABLES"]) {
            self.finish(self.after_limit(self.after_pattern(at))).map(|()| StatementType::ShowTables)
        } else if tokens.is_any(at, &["COLUMNS", "FIELDS"]) && tokens.is_any(at + 1, &["FROM", "IN"]) {
            self.show_columns(at + 2).map(|()| StatementType::ShowColumns)
        } else if tokens.eat(&mut at, &["CREATE", "DATABASE"]) {
            let database = self.database_at(at)?;
            self.access_database(&database, Action::Read);
            self.replace(0, at + 1, Piece::Listing(Listing::CreateDatabase(database)));
            self.finish(at + 1).map(|()| StatementType::ShowCreateDatabase)
        } else if tokens.eat(&mut at, &["CREATE"]) || tokens.is_any(at, &["TABLE", "VIEW"]) {
            self.about_table(at, Listing::CreateTable).map(|()| StatementType::ShowCreateTable)
        } else if tokens.eat(&mut at, &["SETTINGS"]) || tokens.eat(&mut at, &["CHANGED", "SETTINGS"]) {
            self.finish(self.after_pattern(at)).map(|()| StatementType::ShowSettings)
        } else {
            Err(self.unsupported(at))
        }
    }

    pub(super) fn exists(&mut self) -> Walked<StatementType> {
        if self.tokens.is(1, "DATABASE") && self.tokens.is_name(2) {
            let database = self.tokens.text(2)?.into_owned();
            self.replace(0, 3, Piece::Listing(Listing::DatabaseExists(database)));
            return self.finish(3).map(|()| StatementType::ExistsDatabase);
        }
        let listing = if self.tokens.is(1, "VIEW") { Listing::ViewExists } else { Listing::TableExists };
        self.about_table(1, listing).map(|()| StatementType::ExistsTable)
    }

    /// SHOW CREATE or EXISTS, with `[TEMPORARY] [TABLE | VIEW] name` at `at`.
    fn about_table(&mut self, mut at: usize, listing: fn(usize) -> Listing) -> Walked {
        let tokens = self.tokens;
        let is_temporary = tokens.is_name(at + 1) && tokens.eat(&mut at, &["TEMPORARY"]);
        at += usize::from(tokens.is_any(at, &["TABLE", "VIEW"]) && self.may_start_table(at + 1));
        let name = self.table_name(at)?;
        if tokens.is_name(name.end) && !tokens.is_any(name.end, &["FORMAT", "SETTINGS"]) {
            return Err(self.unsupported(at));
        }
        if self.names_temporary(&name) || (is_temporary && name.database.is_none()) {
            self.check_local_name(&name.table)?;
        } else {
            let index = self.record_table(&name, Action::Read, Role::Described, 0)?;
            self.replace(0, name.end, Piece::Listing(listing(index)));
        }
        self.finish(name.end)
    }

    fn show_tables(&mut self, mut at: usize, is_full: bool) -> Walked {
        let database = if self.tokens.is_any(at, &["FROM", "IN"]) {
            at += 2;
            self.database_at(at - 1)?
        } else {
            self.plan.has_unqualified = true;
            self.current_database()?.into_owned()
        };
        self.check_database(&database)?;
        if !is_system_database(&database) {
            self.access_database(&database, Action::Read);
        }
        self.list(Listing::Tables { database, is_full }, at)
    }

    /// Turns the words before `at` into a SELECT of names, to which the filter and the limit there apply.
    fn list(&mut self, listing: Listing, mut at: usize) -> Walked {
        let tokens = self.tokens;
        self.replace(0, at, Piece::Listing(listing));
        if tokens.eat(&mut at, &["WHERE"]) {
            let is_clause = |at: &usize| {
                tokens.is_any(*at, &["LIMIT", "FORMAT", "SETTINGS", "INTO", "UNION", "EXCEPT", "INTERSECT"])
            };
            let end = tokens.level(at, tokens.len()).find(is_clause).unwrap_or(tokens.len());
            // In brackets it can only be an expression.
            self.insert(at, Piece::text(" ("));
            self.walk(at, end, Place::default(), Start::Any)?;
            self.insert(end, Piece::text(")"));
            at = end;
        } else if self.after_pattern(at) > at {
            self.insert(at, Piece::text(" WHERE name "));
            at = self.after_pattern(at);
        }
        self.insert(at, Piece::text(" ORDER BY name "));
        self.finish(self.after_limit(at))
    }

    fn show_columns(&mut self, at: usize) -> Walked {
        let tokens = self.tokens;
        let mut name = self.table_name(at)?;
        if name.database.is_none() && tokens.is_any(name.end, &["FROM", "IN"]) {
            name.database = Some(self.database_at(name.end + 1)?.into());
            name.end += 2;
        }
        self.add_table(&name, Action::Read, Role::Lookup, 0)?;
        if tokens.is(name.end, "WHERE") {
            // The server would try the condition on the columns of every table.
            return Err(Refused::forbidden("SHOW COLUMNS with WHERE"));
        }
        self.finish(self.after_limit(self.after_pattern(name.end)))
    }

    /// The index after `[NOT] [I]LIKE 'pattern'`, or `at` if there is none.
    fn after_pattern(&self, at: usize) -> usize {
        let like = at + usize::from(self.tokens.is(at, "NOT"));
        if self.tokens.is_any(like, &["LIKE", "ILIKE"]) && self.tokens.is_string(like + 1) {
            like + 2
        } else {
            at
        }
    }

    fn after_limit(&self, at: usize) -> usize {
        if self.tokens.is(at, "LIMIT") && self.tokens.at(at + 1).kind == TokenKind::Number {
            at + 2
        } else {
            at
        }
    }
}
