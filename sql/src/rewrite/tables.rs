//! Reads the names of tables, and keeps the columns that are qualified with them working.

use std::borrow::Cow;
use std::collections::HashMap;

use super::analysis::{Access, Action, Refused};
use super::query::Start;
use super::splice::{Piece, Role, Table};
use super::system;
use super::walker::{Binding, Place, Walked, Walker};
use crate::quote::quote_identifier;

/// Words that are no alias without AS before them.
pub(super) const NOT_ALIASES: &[&str] = &[
    "WHERE",
    "ON",
    "JOIN",
    "GROUP",
    "ORDER",
    "LEFT",
    "INNER",
    "FINAL",
    "LIMIT",
    "ALL",
    "AND",
    "ANTI",
    "ANY",
    "ARRAY",
    "AS",
    "ASOF",
    "BETWEEN",
    "CROSS",
    "EXCEPT",
    "FORMAT",
    "FROM",
    "FULL",
    "GLOBAL",
    "HAVING",
    "ILIKE",
    "INTERSECT",
    "INTO",
    "LIKE",
    "NATURAL",
    "NOT",
    "OFFSET",
    "ONLY",
    "PARALLEL",
    "PASTE",
    "PREWHERE",
    "QUALIFY",
    "RIGHT",
    "SAMPLE",
    "SEMI",
    "SETTINGS",
    "UNION",
    "USING",
    "WINDOW",
    "WITH",
];

/// `table` or `database.table`, and the tokens that spell it.
pub(super) struct TableName<'a> {
    pub(super) database: Option<Cow<'a, str>>,
    pub(super) table: Cow<'a, str>,
    pub(super) first: usize,
    pub(super) end: usize,
}

impl<'a> Walker<'a, '_> {
    pub(super) fn may_start_table(&self, at: usize) -> bool {
        self.tokens.is_name(at) || self.tokens.is_string(at) || self.tokens.is_any(at, &["(", "{"])
    }

    pub(super) fn table_name(&self, first: usize) -> Walked<TableName<'a>> {
        let tokens = self.tokens;
        let is_qualified = tokens.is(first + 1, ".");
        let last = if is_qualified { first + 2 } else { first };
        if tokens.is(first, "{") || tokens.is(last, "{") {
            return Err(Refused::forbidden("a parameter as the name of a database or table"));
        }
        if let Some(odd) = [first, last].into_iter().find(|at| !tokens.is_name(*at)) {
            return Err(tokens.unexpected(odd));
        }
        // The server would look a table up by its UUID, whatever its name.
        if tokens.is(last + 1, ".") || (tokens.is(last + 1, "UUID") && tokens.is_string(last + 2)) {
            return Err(tokens.unexpected(last + 1));
        }
        let database = is_qualified.then(|| tokens.text(first)).transpose()?;
        Ok(TableName { database, table: tokens.text(last)?, first, end: last + 1 })
    }

    /// Walks one table of a FROM clause, and returns the index after its alias.
    pub(super) fn table_expression(&mut self, mut at: usize, place: Place) -> Walked<usize> {
        let tokens = self.tokens;
        if tokens.are(at, &["LATERAL", "("]) {
            at += 1;
        }
        if tokens.is(at, "(") {
            self.walk(at + 1, tokens.partner(at), place, Start::Table)?;
            return Ok(self.after_alias(tokens.skip(at)));
        }
        let name = self.table_name(at)?;
        let mut end = name.end;
        let mut arguments = None;
        if tokens.is(end, "(") {
            let is_view = name.database.is_some();
            if !is_view {
                let end = self.table_function(at, place)?;
                return Ok(self.after_alias(end));
            }
            // The server splits the name of such a view at its dots, so it cannot find a stored one.
            self.forbid(format_args!("calling the parameterized view {}", name.table))?;
            arguments = Some(end);
            end = self.group(end, place)?;
        }
        let after = self.after_alias(end);
        if name.database.is_none() && arguments.is_none() && self.is_bound(Binding::Query, &name.table) {
            return Ok(after);
        }
        let role = if arguments.is_some() { Role::ViewCall } else { Role::Source };
        if let Some(index) = self.add_table(&name, Action::Read, role, place.select)? {
            let alias = (after > end).then(|| tokens.text(after - 1)).transpose()?;
            if alias.is_none() {
                self.insert(end, Piece::Alias(index));
            }
            if let Some(table) = self.plan.tables.get_mut(index) {
                table.alias = alias;
            }
        }
        Ok(after)
    }

    fn after_alias(&self, at: usize) -> usize {
        let tokens = self.tokens;
        let is_clause = tokens.is_any(at, NOT_ALIASES)
            || tokens.is(at, "SELECT")
            || (tokens.is(at, "LOCAL") && tokens.is_any(at + 1, &["JOIN", "INNER", "LEFT", "RIGHT", "FULL"]));
        if tokens.is(at, "AS") && tokens.is_name(at + 1) {
            at + 2
        } else {
            at + usize::from(tokens.is_name(at) && !is_clause)
        }
    }

    /// Reads the table at `first` that a statement acts on, and returns the index after it.
    pub(super) fn target(&mut self, first: usize, action: Action) -> Walked<usize> {
        let name = self.table_name(first)?;
        self.add_table(&name, action, Role::Target, 0)?;
        Ok(name.end)
    }

    pub(super) fn database_of(&self, name: &TableName<'a>) -> Walked<Cow<'a, str>> {
        let database = name.database.clone().map_or_else(|| self.current_database(), Ok)?;
        self.check_database(&database)?;
        Ok(database)
    }

    pub(super) fn names_temporary(&self, name: &TableName<'_>) -> bool {
        name.database.is_none() && self.is_temporary(&name.table)
    }

    /// Reports a table and has it renamed. Returns its index in the plan, unless it is temporary.
    pub(super) fn add_table(
        &mut self,
        name: &TableName<'a>,
        action: Action,
        role: Role,
        select: usize,
    ) -> Walked<Option<usize>> {
        if self.names_temporary(name) && role != Role::ViewCall {
            return Ok(None);
        }
        let index = self.record_table(name, action, role, select)?;
        self.replace(name.first, name.end, Piece::Table(index));
        Ok(Some(index))
    }

    /// Reports a table, and returns its index in the plan.
    pub(super) fn record_table(
        &mut self,
        name: &TableName<'a>,
        action: Action,
        role: Role,
        select: usize,
    ) -> Walked<usize> {
        let database = self.database_of(name)?;
        self.plan.has_unqualified |= name.database.is_none();
        if self.is_tenant && system::is_system_database(&database) {
            self.check_system_table(&database, &name.table, role)?;
        } else {
            if let Some(home) = self.confined_to.as_ref().filter(|home| **home != database) {
                self.forbid(format_args!("a definition in database {home} that uses database {database}"))?;
            }
            self.accesses.push(Access {
                database: database.to_string(),
                table: Some(name.table.to_string()),
                action,
                is_target: matches!(role, Role::Target | Role::Described),
            });
        }
        let table = name.table.clone();
        self.plan.tables.push(Table { database, name: table, role, select, alias: None, shares_name: false });
        Ok(self.plan.tables.len() - 1)
    }

    fn mark_shared_names(&mut self) {
        let mut tables: Vec<_> = self.plan.tables.iter_mut().filter(|table| table.has_columns()).collect();
        tables.sort_unstable_by(|a, b| (a.select, &a.name).cmp(&(b.select, &b.name)));
        for namesakes in tables.chunk_by_mut(|a, b| (a.select, &a.name) == (b.select, &b.name)) {
            let shares_name = namesakes.len() > 1;
            namesakes.iter_mut().for_each(|table| table.shares_name = shares_name);
        }
    }

    /// Points `database.table.column` at the alias that the table now has.
    pub(super) fn qualify_columns(&mut self) -> Walked {
        self.mark_shared_names();
        let has_long_path = self.column_paths.iter().any(|(first, _)| self.tokens.is(first + 3, "."));
        if !has_long_path && !self.plan.tables.iter().any(Table::loses_short_name) {
            return Ok(());
        }
        let tables = std::mem::take(&mut self.plan.tables);
        // Keyed by SELECT, database if it is written, and table. The first table without an alias wins.
        let mut sources = HashMap::new();
        let by_preference = [false, true].into_iter().flat_map(|has_alias| {
            tables.iter().enumerate().filter(move |(_, table)| table.alias.is_some() == has_alias)
        });
        for (index, table) in by_preference.filter(|(_, table)| table.has_columns()) {
            sources.entry((table.select, Some(&*table.database), &*table.name)).or_insert((index, table));
            let written = table.alias.as_deref().unwrap_or(&table.name);
            sources.entry((table.select, None, written)).or_insert((index, table));
        }
        for (first, mut select) in std::mem::take(&mut self.column_paths) {
            let tokens = self.tokens;
            let head = tokens.text(first)?;
            let has_three_parts = tokens.is_name(first + 2) && tokens.is(first + 3, ".");
            let second = has_three_parts.then(|| tokens.text(first + 2)).transpose()?;
            let found = loop {
                let long = second.as_deref().and_then(|table| sources.get(&(select, Some(&*head), table)));
                let found = long.map(|source| (source, 4));
                let found = found.or_else(|| sources.get(&(select, None, &*head)).map(|source| (source, 2)));
                if found.is_some() || select == 0 {
                    break found;
                }
                select = self.parents.get(select).copied().unwrap_or_default();
            };
            match found {
                Some(((index, table), length)) if length == 4 || table.loses_short_name() => {
                    self.replace(first, first + length, Piece::Qualifier(*index));
                }
                None if self.is_tenant && has_three_parts && head == self.scope.physical_database => {
                    return Err(Refused::unknown_database(&head));
                }
                _ => {}
            }
        }
        self.plan.tables = tables;
        Ok(())
    }
}

impl Table<'_> {
    /// Whether expressions may refer to its columns.
    fn has_columns(&self) -> bool {
        matches!(self.role, Role::Source | Role::ViewCall | Role::Target)
    }

    /// Whether `table.column` would no longer find it.
    fn loses_short_name(&self) -> bool {
        self.alias.is_none() && (self.shares_name || self.role == Role::Target)
    }

    /// The quoted name by which columns refer to it. As in ClickHouse's own column names, the database is
    /// part of it only where the table's name is not enough.
    pub(super) fn exposed_name(&self) -> String {
        match &self.alias {
            Some(alias) => quote_identifier(alias),
            None if self.shares_name => quote_identifier(&format!("{}.{}", self.database, self.name)),
            None => quote_identifier(&self.name),
        }
    }
}
