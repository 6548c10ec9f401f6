//! Tells statements apart, and reads the short ones.

use super::analysis::{Action, Command, Refused, StatementType};
use super::listing::Listing;
use super::query::Start;
use super::splice::{Piece, Role};
use super::system::is_system_database;
use super::walker::{Place, Walked, Walker};

impl Walker<'_, '_> {
    pub(super) fn statement(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        if tokens.starts_query(0) {
            self.walk(0, tokens.len(), Place::default(), Start::Any)?;
            return Ok(StatementType::Select);
        }
        match tokens.excerpt(0).to_ascii_uppercase().as_str() {
            "INSERT" => self.insert_statement().map(|()| StatementType::Insert),
            "SET" => self.set(),
            "USE" => self.use_database(),
            "EXPLAIN" => self.explain(),
            "DESCRIBE" | "DESC" => self.describe(),
            "SHOW" => self.show(),
            "EXISTS" => self.exists(),
            "CREATE" | "DROP" if tokens.is(1, "DATABASE") => self.create_or_drop_database(),
            "CREATE" | "REPLACE" => self.create(),
            "DROP" => self.drop_tables(),
            "ALTER" if tokens.is(1, "TABLE") || tokens.is(1, "TEMPORARY") => self.alter(),
            "RENAME" | "EXCHANGE" => self.rename(),
            "TRUNCATE" => self.truncate(),
            "OPTIMIZE" if tokens.is(1, "TABLE") => self.change_rows(2, StatementType::Optimize),
            "DELETE" if tokens.is(1, "FROM") => self.change_rows(2, StatementType::Delete),
            "UPDATE" => self.change_rows(1, StatementType::Update),
            "GRANT" | "REVOKE" => self.grant(),
            _ => Err(self.unsupported(1)),
        }
    }

    /// Refuses the statement by its words up to `last`.
    pub(super) fn unsupported(&self, last: usize) -> Refused {
        let words: Vec<_> =
            (0..=last).filter(|at| self.tokens.is_name(*at)).map(|at| self.tokens.excerpt(at)).collect();
        if words.is_empty() { self.tokens.unexpected(0) } else { Refused::forbidden(words.join(" ")) }
    }

    pub(super) fn expect(&self, at: &mut usize, sequence: &[&str]) -> Walked {
        if self.tokens.eat(at, sequence) { Ok(()) } else { Err(self.tokens.unexpected(*at)) }
    }

    pub(super) fn check_no_cluster(&self, at: usize) -> Walked {
        if self.tokens.are(at, &["ON", "CLUSTER"]) { Err(Refused::forbidden("ON CLUSTER")) } else { Ok(()) }
    }

    /// Checks that nothing but SYNC, FORMAT and SETTINGS is left.
    pub(super) fn finish(&self, mut at: usize) -> Walked {
        let tokens = self.tokens;
        self.check_no_cluster(at)?;
        while at < tokens.len() {
            if tokens.is(at, "FORMAT") && tokens.is_name(at + 1) {
                at += 2;
            } else if tokens.eat(&mut at, &["SETTINGS"]) {
                at = self.check_settings(at)?;
            } else if !tokens.eat(&mut at, &["SYNC"]) && !tokens.eat(&mut at, &["NO", "DELAY"]) {
                return Err(tokens.unexpected(at));
            }
        }
        Ok(())
    }

    fn set(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let is_time_zone = tokens.are(1, &["TIME", "ZONE"]) && tokens.is_string(3);
        let end = if is_time_zone { 4 } else { self.check_settings(1)? };
        if end != tokens.len() || !(is_time_zone || tokens.is(tokens.after_path(1), "=")) {
            return Err(self.unsupported(1));
        }
        Ok(StatementType::Set)
    }

    fn use_database(&mut self) -> Walked<StatementType> {
        let at = 1 + usize::from(self.tokens.is(1, "DATABASE") && self.tokens.len() == 3);
        let database = self.database_at(at)?;
        self.finish(at + 1)?;
        if !is_system_database(&database) {
            self.access_database(&database, Action::Read);
        }
        self.command = Some(Command::Use { database });
        Ok(StatementType::Use)
    }

    fn create_or_drop_database(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let creates = tokens.is(0, "CREATE");
        let mut at = 2;
        let is_conditional =
            tokens.eat(&mut at, if creates { &["IF", "NOT", "EXISTS"] } else { &["IF", "EXISTS"] });
        let database = self.database_at(at)?;
        if is_system_database(&database) {
            self.forbid(format_args!("changing database {database}"))?;
        }
        at += 1;
        if creates && tokens.eat(&mut at, &["ENGINE"]) {
            tokens.eat(&mut at, &["="]);
            if !tokens.eat(&mut at, &["Atomic"]) {
                return Err(Refused::forbidden(format_args!("database engine {}", tokens.excerpt(at))));
            }
        }
        self.finish(at)?;
        if creates {
            self.command = Some(Command::CreateDatabase { database, if_not_exists: is_conditional });
            return Ok(StatementType::CreateDatabase);
        }
        self.access_database(&database, Action::Owner);
        self.command = Some(Command::DropDatabase { database, if_exists: is_conditional });
        Ok(StatementType::DropDatabase)
    }

    fn explain(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        self.plan.keeps_text = Some("EXPLAIN");
        let mut at = 1;
        let kinds = ["AST", "SYNTAX", "PLAN", "PIPELINE", "ESTIMATE"];
        if !tokens.eat(&mut at, &["QUERY", "TREE"]) && tokens.is_any(at, &kinds) {
            at += 1;
        }
        if tokens.is(at + 1, "=") {
            at = self.check_settings(at)?;
        }
        if !tokens.starts_query(at) {
            return Err(Refused::forbidden(format_args!("EXPLAIN {}", tokens.excerpt(at))));
        }
        self.walk(at, tokens.len(), Place::default(), Start::Any)?;
        if self.is_tenant {
            let is_format =
                |at: &usize| tokens.is(*at, "FORMAT") && tokens.is_name(at + 1) && self.finish(*at).is_ok();
            let last_format = tokens.level(at, tokens.len()).filter(|at| tokens.is(*at, "FORMAT")).last();
            let end = last_format.filter(is_format).unwrap_or(tokens.len());
            self.insert(0, Piece::Listing(Listing::Explain { is_estimate: tokens.is(1, "ESTIMATE") }));
            self.insert(end, Piece::text(") "));
        }
        Ok(StatementType::Explain)
    }

    fn describe(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let at = 1 + usize::from(tokens.is(1, "TABLE") && self.may_start_table(2));
        let end = if tokens.starts_query(at) && !tokens.is(at, "(") {
            self.walk(at, tokens.len(), Place::default(), Start::Any)?;
            tokens.len()
        } else if tokens.is(at, "(") {
            self.walk(at + 1, tokens.partner(at), Place::default(), Start::Table)?;
            tokens.skip(at)
        } else if tokens.is(at + 1, "(") {
            self.table_function(at, Place::default())?
        } else {
            let name = self.table_name(at)?;
            self.add_table(&name, Action::Read, Role::Described, 0)?;
            name.end
        };
        self.finish(end).map(|()| StatementType::Describe)
    }

    fn drop_tables(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        let mut at = 1;
        let is_temporary = tokens.eat(&mut at, &["TEMPORARY"]);
        let is_view = tokens.eat(&mut at, &["VIEW"]);
        if !is_view && !tokens.eat(&mut at, &["TABLE"]) {
            return Err(self.unsupported(at));
        }
        tokens.eat(&mut at, &["IF", "EXISTS"]);
        tokens.eat(&mut at, &["IF", "EMPTY"]);
        loop {
            let name = self.table_name(at)?;
            if self.names_temporary(&name) || (is_temporary && name.database.is_none()) {
                self.check_local_name(&name.table)?;
                self.drops_temporary.push(name.table.into_owned());
            } else {
                self.target(at, Action::Write)?;
            }
            at = name.end;
            if !tokens.eat(&mut at, &[","]) {
                break;
            }
        }
        self.finish(at)?;
        Ok(if is_view { StatementType::DropView } else { StatementType::DropTable })
    }

    fn truncate(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        if tokens.is_any(1, &["DATABASE", "ALL", "TABLES"]) && tokens.is_name(2) {
            return Err(self.unsupported(1));
        }
        let mut at = 1;
        tokens.eat(&mut at, &["TEMPORARY"]);
        tokens.eat(&mut at, &["TABLE"]);
        tokens.eat(&mut at, &["IF", "EXISTS"]);
        let end = self.target(at, Action::Write)?;
        self.finish(end).map(|()| StatementType::TruncateTable)
    }

    fn rename(&mut self) -> Walked<StatementType> {
        let tokens = self.tokens;
        if !tokens.is_any(1, &["TABLE", "TABLES"]) {
            return Err(self.unsupported(1));
        }
        let link = if tokens.is(0, "RENAME") { "TO" } else { "AND" };
        let mut at = 2;
        loop {
            tokens.eat(&mut at, &["IF", "EXISTS"]);
            let from = self.table_name(at)?;
            at = from.end;
            self.expect(&mut at, &[link])?;
            let to = self.table_name(at)?;
            at = to.end;
            // It may be a view, which would go on reading its old database for the new one's users.
            if self.database_of(&from)? != self.database_of(&to)? {
                self.forbid("moving a table to another database")?;
            }
            for name in [from, to] {
                let index = self.record_table(&name, Action::Admin, Role::Target, 0)?;
                self.replace(name.first, name.end, Piece::Table(index));
            }
            if !tokens.eat(&mut at, &[","]) {
                return self.finish(at).map(|()| StatementType::RenameTable);
            }
        }
    }

    /// DELETE, UPDATE or OPTIMIZE, with the table at `at`.
    fn change_rows(&mut self, at: usize, statement_type: StatementType) -> Walked<StatementType> {
        self.plan.keeps_text = Some("a mutation");
        let end = self.target(at, Action::Write)?;
        self.check_no_cluster(end)?;
        self.walk(end, self.tokens.len(), Place::default(), Start::Definition)?;
        Ok(statement_type)
    }
}
