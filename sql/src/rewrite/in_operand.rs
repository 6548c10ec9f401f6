//! The right side of IN, where a bare name reads a table.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use super::analysis::{Action, Refused};
use super::splice::{ANY_SELECT, Piece, Role};
use super::tables::NOT_ALIASES;
use super::walker::{Binding, Place, Walked, Walker};
use crate::quote::quote_identifier;

impl<'a> Walker<'a, '_> {
    /// Deals with the word IN at `at`, be it the operator or the function.
    pub(super) fn in_word(&mut self, at: usize, place: Place) -> Walked {
        let tokens = self.tokens;
        if self.separates_position_arguments(at) {
            return Ok(());
        }
        let mut first = at - usize::from(tokens.before(at, 1).is("NOT"));
        let is_global = tokens.before(first, 1).is("GLOBAL");
        first -= usize::from(is_global);
        let is_operator = tokens.follows_operand(first);
        if tokens.is(at + 1, "(") && !tokens.starts_query(at + 1) {
            if !is_operator {
                self.in_function(at + 1, place)?;
            } else if self.is_tenant && self.second_of_two(at + 1).and_then(|at| self.lone_name(at)).is_some()
            {
                // If it is the function after all, one more pair of brackets makes it fail.
                self.insert(at + 2, Piece::text("("));
                self.insert(tokens.partner(at + 1), Piece::text(")"));
                self.plan.has_guards = true;
            }
        }
        let reads_table = self.in_operand(at + 1, place)? || tokens.starts_query(at + 1);
        if reads_table && is_operator && !is_global {
            // The server pushes conditions into subqueries, and from there to other servers.
            let select = if place.names_column { place.select } else { ANY_SELECT };
            self.insert(first, Piece::global(select, " GLOBAL "));
        }
        Ok(())
    }

    /// Whether this is the IN of `position(needle IN haystack)`, with a simple needle.
    fn separates_position_arguments(&self, at: usize) -> bool {
        let tokens = self.tokens;
        let needle = if tokens.before(at, 2).is(".") { 3 } else { 1 };
        tokens.before(at, needle + 1).is("(")
            && tokens.before(at, needle + 2).is("position")
            && !tokens.before(at, needle + 3).is(".")
            && tokens.follows_operand(at)
            && !tokens.before(at, 1).is("GLOBAL")
    }

    /// Deals with the arguments of `in`, `notIn` and their kin.
    pub(super) fn in_function(&mut self, open: usize, place: Place) -> Walked {
        if let Some(second) = self.second_of_two(open) {
            self.in_operand(second, place)?;
        }
        Ok(())
    }

    fn second_of_two(&self, open: usize) -> Option<usize> {
        let (tokens, close) = (self.tokens, self.tokens.partner(open));
        let mut commas = tokens.level(open + 1, close).filter(|at| tokens.is(*at, ",") && at + 1 < close);
        commas.next().filter(|_| commas.next().is_none()).map(|comma| comma + 1)
    }

    /// Where the name or parameter is, if the operand at `at` is nothing more. The server looks through
    /// brackets, aliases and unary plus.
    fn lone_name(&self, mut at: usize) -> Option<usize> {
        let tokens = self.tokens;
        let mut open = 0_usize;
        while tokens.is_any(at, &["(", "+"]) {
            open += usize::from(tokens.is(at, "("));
            at += 1;
        }
        if self.is_identifier_parameter(at) {
            return Some(at);
        }
        let mut after = tokens.after_path(at);
        let is_literal = after == at + 1 && tokens.is_any(at, &["NULL", "TRUE", "FALSE", "INF", "NAN"]);
        if !tokens.is_name(at) || is_literal || tokens.is_any(after, &["(", "[", "::"]) {
            return None;
        }
        if tokens.is(after, ".") {
            return tokens.is(after + 1, "{").then_some(at);
        }
        if open > 0 && tokens.starts_query(at) && !tokens.is(after, "AS") {
            return None;
        }
        while open > 0 {
            if tokens.is(after, ")") {
                open -= 1;
            } else if tokens.is(after, "AS") {
                after = tokens.skip(after + 1) - 1;
            } else if !self.may_start_table(after)
                || tokens.is_string(after)
                || !tokens.is(tokens.skip(after), ")")
            {
                return None;
            } else {
                after = tokens.skip(after) - 1;
            }
            after += 1;
        }
        Some(at)
    }

    /// Renames the operand at `start` if it is a table. Says whether it is a name at all.
    fn in_operand(&mut self, start: usize, place: Place) -> Walked<bool> {
        let tokens = self.tokens;
        let Some(at) = self.lone_name(start) else { return Ok(false) };
        let name = self.table_name(at)?;
        if name.database.is_none() && !name.table.contains('.') {
            for (select, alias) in self.new_value_aliases.drain(..) {
                self.value_aliases.insert((select, tokens.text(alias)?));
            }
            let is_value = self.is_bound(Binding::Value, &name.table)
                || self.value_aliases.contains(&(place.select, name.table.clone()))
                || (place.select == 0 && tokens.is(at, "PARTITION"));
            if is_value || self.is_bound(Binding::Query, &name.table) || self.is_temporary(&name.table) {
                self.kept_in_operands.push(name.table);
                return Ok(!is_value);
            }
        }
        self.claim(at, name.end);
        let keeps_name = self.is_tenant && place.names_column && !tokens.is(name.end, "AS");
        if keeps_name {
            self.insert(at, Piece::text(" ("));
        }
        self.add_table(&name, Action::Read, Role::Set, place.select)?;
        if keeps_name {
            let written = name.database.iter().chain([&name.table]).map(|part| &**part).collect::<Vec<_>>();
            self.insert(name.end, Piece::text(format!(" AS {})", quote_identifier(&written.join(".")))));
        }
        Ok(true)
    }

    /// The last token of the name that the word at `alias` would be an alias of, if it is a name.
    pub(super) fn aliased_name(&self, alias: usize) -> Option<usize> {
        let tokens = self.tokens;
        let mut last = alias.checked_sub(1 + usize::from(tokens.before(alias, 1).is("AS")))?;
        while tokens.is(last, ")") {
            let open = tokens.partner(last);
            let is_subquery =
                tokens.is_any(open + 1, &["SELECT", "WITH"]) && !tokens.is_any(open + 2, &[")", ".", "AS"]);
            if is_subquery {
                return None;
            }
            last = last.checked_sub(1)?;
        }
        tokens.is_name(last).then_some(last)
    }

    /// The server follows aliases from a name after IN. Refuses the statement if any chain of aliases in it,
    /// whatever their scopes, leads from a name that we kept to one that could be somebody's table.
    pub(super) fn check_kept_in_operands(&self) -> Walked {
        let tokens = self.tokens;
        let Some(kept) = self.kept_in_operands.first().filter(|_| self.is_tenant) else { return Ok(()) };
        if self.has_identifier_parameter {
            return Err(Refused::forbidden(format_args!("IN {kept} together with an Identifier parameter")));
        }
        let mut aliases_of = HashMap::<Cow<'a, str>, Vec<_>>::new();
        let mut pending = Vec::new();
        for at in (0..tokens.len()).filter(|at| tokens.is_name(*at)) {
            let is_keyword = tokens.is_any(at, NOT_ALIASES) || tokens.is(at, "IN");
            if is_keyword && !tokens.before(at, 1).is("AS") {
                continue;
            }
            // A column may itself be called `as`.
            let sources = [self.aliased_name(at), tokens.before(at, 1).is("AS").then(|| at - 1)];
            for source in sources.into_iter().flatten() {
                let (name, alias) = (tokens.text(source)?, tokens.text(at)?);
                if name.contains('.') || tokens.before(source, 1).is(".") {
                    pending.push(alias.clone());
                }
                aliases_of.entry(name).or_default().push(alias);
            }
        }
        let mut tainted = HashSet::new();
        while let Some(name) = pending.pop() {
            pending.extend(aliases_of.remove(&name).unwrap_or_default());
            tainted.insert(name);
        }
        match self.kept_in_operands.iter().find(|name| tainted.contains(*name)) {
            Some(name) => {
                Err(Refused::forbidden(format_args!("IN {name}, while {name} is also an alias of a name,")))
            }
            None => Ok(()),
        }
    }
}
