//! Names in expressions: functions that reach beyond their arguments, table functions and parameters.

use super::analysis::{Action, Refused};
use super::splice::{Piece, Role};
use super::tables::TableName;
use super::walker::{Place, Walked, Walker};
use crate::lexer::Lexer;
use crate::quote::{quote_identifier, quote_string};
use crate::token::TokenKind;

/// Table functions that only make rows out of their arguments.
const HARMLESS_TABLE_FUNCTIONS: &[&str] = &[
    "numbers",
    "numbers_mt",
    "zeros",
    "zeros_mt",
    "primes",
    "values",
    "format",
    "input",
    "null",
    "view",
    "generateRandom",
    "generateSeries",
    "generate_series",
];

/// Longer than any name that [`Function::of`] looks for in full.
const LONGEST_NAME: usize = 40;

/// What a function means for the wall.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Function {
    Plain,
    In,
    CurrentDatabase,
    CurrentSchemas,
    HasColumnInTable,
    /// Reads tables, files or the state of the server, or opens connections.
    Banned,
    /// The same, under a name that columns have too.
    BannedIfCalled,
    /// A table function. Refusing it in an expression too is a second line of defence.
    NeverCalled,
}

impl Function {
    pub(super) fn of(name: &[u8]) -> Self {
        let mut buffer = [0; LONGEST_NAME];
        let length =
            buffer.iter_mut().zip(name).map(|(slot, byte)| *slot = byte.to_ascii_lowercase()).count();
        let name = buffer.get(..length).unwrap_or_default();
        match name {
            b"currentdatabase" | b"current_database" | b"database" | b"schema" | b"current_schema" => {
                Self::CurrentDatabase
            }
            b"currentschemas" | b"current_schemas" => Self::CurrentSchemas,
            b"hascolumnintable" => Self::HasColumnInTable,
            b"file" => Self::BannedIfCalled,
            b"merge" | b"remote" | b"cluster" | b"loop" | b"dictionary" | b"url" | b"s3" | b"eval"
            | b"executable" => Self::NeverCalled,
            b"structuretoprotobufschema"
            | b"structuretocapnprotoschema"
            | b"joinget"
            | b"joingetornull"
            | b"dicthas"
            | b"dictisin"
            | b"assigncentroid"
            | b"catboostevaluate"
            | b"modelevaluate"
            | b"generateserialid"
            | b"getclienthttpheader"
            | b"currentrequesturl"
            | b"getserversetting"
            | b"getmaxtablenamelengthfordatabase"
            | b"showcertificate"
            | b"viewexplain"
            | b"viewifpermitted"
            | b"remotesecure"
            | b"clusterallreplicas"
            | b"__getscalar"
            | b"__applyfilter"
            | b"__scalarsubqueryresult"
            | b"aiclassify"
            | b"aiembed"
            | b"aiextract"
            | b"aifilter"
            | b"aigenerate"
            | b"airedact"
            | b"aisimilarity"
            | b"aitranslate"
            | b"addresstosymbol"
            | b"addresstoline"
            | b"addresstolinewithinlines" => Self::Banned,
            _ if name.starts_with(b"dictget") || name.starts_with(b"naivebayesclassifier") => Self::Banned,
            _ => {
                let name = name.strip_suffix(b"ignoreset").unwrap_or(name);
                match name.strip_prefix(b"global").unwrap_or(name) {
                    b"in" | b"notin" | b"nullin" | b"notnullin" => Self::In,
                    _ => Self::Plain,
                }
            }
        }
    }
}

impl Walker<'_, '_> {
    /// Deals with the name at `at` in an expression, and returns where to go on.
    pub(super) fn name(&mut self, at: usize, place: Place) -> Walked<usize> {
        let tokens = self.tokens;
        let token = tokens.at(at);
        let is_called = tokens.is(at + 1, "(");
        if tokens.before(at, 1).is(".") {
            if !is_called && !token.is("IN") {
                return Ok(at + 1);
            }
        } else if tokens.is(at + 1, ".") {
            self.column_paths.push((at, place.select));
        } else if token.is_any(&["SETTINGS", "SETTING"]) {
            self.check_settings(at + 1)?;
        } else if token.is("PARALLEL") && tokens.is(at + 1, "WITH") {
            if !tokens.is_any(at + 2, &["TOTALS", "ROLLUP", "CUBE", "FILL", "TIES"]) {
                return Err(Refused::forbidden("PARALLEL WITH"));
            }
        } else if token.is("TO") && tokens.is_any(at + 1, &["DISK", "VOLUME"]) {
            self.forbid("choosing a disk or volume")?;
        }
        match Function::of(&token.identifier().unwrap_or_default()) {
            Function::In if token.is("IN") => self.in_word(at, place)?,
            Function::In if is_called => self.in_function(at + 1, place)?,
            // Without tenants too, since the statement may run away from the session's database.
            Function::CurrentDatabase
                if tokens.are(at + 1, &["(", ")"])
                    && (self.is_tenant || self.scope.current_database.is_some()) =>
            {
                self.plan.needs_own_names = true;
                let value = quote_string(self.scope.current_database.unwrap_or_default());
                let written = format!("{}()", tokens.text(at)?);
                self.replace(at, at + 3, named_constant(&value, &written, place));
                return Ok(at + 3);
            }
            _ if !self.is_tenant => {}
            Function::CurrentSchemas if is_called && tokens.is(at + 3, ")") => {
                self.plan.needs_own_names = true;
                let value = format!("[{}]", quote_string(self.scope.current_database.unwrap_or_default()));
                let written = format!("{}({})", tokens.text(at)?, tokens.excerpt(at + 2));
                self.replace(at, at + 4, named_constant(&value, &written, place));
                return Ok(at + 4);
            }
            Function::HasColumnInTable if is_called => self.has_column_in_table(at + 1, place)?,
            Function::BannedIfCalled if !is_called && !self.may_pass_function(at) => {}
            Function::NeverCalled if !is_called => {}
            Function::Banned
            | Function::BannedIfCalled
            | Function::NeverCalled
            | Function::HasColumnInTable => {
                let name = tokens.text(at)?;
                if !self.scope.allowed_table_functions.iter().any(|allowed| *allowed == name) {
                    self.forbid(format_args!("function {name}"))?;
                }
            }
            _ => {}
        }
        Ok(at + 1)
    }

    /// Whether a bare name at `at` could be a function that APPLY or a higher-order function calls.
    fn may_pass_function(&self, at: usize) -> bool {
        let tokens = self.tokens;
        let brackets = (1..).take_while(|back| tokens.before(at, *back).is("(")).count();
        let caller = tokens.before(at, brackets + 1).identifier().unwrap_or_default();
        let is_higher_order =
            (caller.starts_with(b"array") && caller.len() > 5) || caller.starts_with(b"map");
        caller.eq_ignore_ascii_case(b"APPLY") || (brackets > 0 && is_higher_order && &*caller != b"map")
    }

    fn has_column_in_table(&mut self, open: usize, place: Place) -> Walked {
        let tokens = self.tokens;
        let refused =
            || Refused::forbidden("hasColumnInTable with anything but a literal database and table");
        let [(database_at, comma), (table_at, end), _] = tokens.arguments(open)[..] else {
            return Err(refused());
        };
        let is_current = Function::of(tokens.at(database_at).text) == Function::CurrentDatabase
            && tokens.are(database_at + 1, &["(", ")", ","]);
        let is_literal = |start, end| tokens.is_string(start) && end == start + 1;
        if !is_literal(table_at, end) || !(is_current || is_literal(database_at, comma)) {
            return Err(refused());
        }
        let database = if is_current { self.current_database()? } else { tokens.text(database_at)? };
        let table = tokens.text(table_at)?;
        let stored = quote_string(&format!("{database}.{table}"));
        let written = if is_current { "currentDatabase()".to_owned() } else { quote_string(&database) };
        let physical = quote_string(self.scope.physical_database);
        // The alias `currentDatabase()` is taken: it stands for the logical name.
        let place = Place { names_column: place.names_column && !is_current, ..place };
        self.replace(database_at, comma, named_constant(&physical, &written, place));
        self.replace(table_at, end, named_constant(&stored, &quote_string(&table), place));
        self.claim(database_at, end);
        self.plan.needs_own_names = true;
        let name = TableName { database: Some(database), table, first: database_at, end };
        self.record_table(&name, Action::Read, Role::Lookup, place.select).map(drop)
    }

    /// Walks the table function at `at`, and returns the index after its arguments.
    pub(super) fn table_function(&mut self, at: usize, place: Place) -> Walked<usize> {
        let name = self.tokens.text(at)?;
        if self.is_tenant && !self.scope.allowed_table_functions.iter().any(|allowed| *allowed == name) {
            if !HARMLESS_TABLE_FUNCTIONS.iter().any(|harmless| harmless.eq_ignore_ascii_case(&name)) {
                self.forbid(format_args!("table function {name}"))?;
            }
            self.check_text_arguments(&name.to_ascii_lowercase(), at + 1)?;
        }
        self.group(at + 1, place)
    }

    /// The server parses some strings as SQL: a structure may have defaults, and Values has expressions.
    fn check_text_arguments(&mut self, function: &str, open: usize) -> Walked {
        let tokens = self.tokens;
        let structure = match (function, &tokens.arguments(open)[..]) {
            ("format", [(format, end), rest @ ..]) => {
                let name = tokens.text(*format)?;
                if *end != format + 1 || rest.is_empty() || name.eq_ignore_ascii_case("Values") {
                    return self.forbid("table function format with Values, or without a literal format,");
                }
                // A bare word could be an alias of anything.
                self.replace(*format, *end, Piece::text(quote_string(&name)));
                rest.first().copied().filter(|_| rest.len() > 1)
            }
            ("values", [first, _, ..]) if !self.is_no_string(*first) => Some(*first),
            ("input" | "null" | "generaterandom", [first, ..]) => Some(*first),
            _ => None,
        };
        let Some((start, end)) = structure else { return Ok(()) };
        let Some(text) = tokens.at(start).string().filter(|_| end == start + 1) else {
            return self
                .forbid(format_args!("table function {function} with a structure that is not a literal"));
        };
        let has_expression = Lexer::new(&text)
            .any(|token| token.is_any(&["DEFAULT", "MATERIALIZED", "ALIAS", "EPHEMERAL", "TTL", "SETTINGS"]));
        if has_expression {
            self.forbid(format_args!("an expression in the structure of table function {function}"))?;
        }
        Ok(())
    }

    /// Whether an argument is plainly a number, an array or a tuple.
    fn is_no_string(&self, (start, end): (usize, usize)) -> bool {
        let tokens = self.tokens;
        let at = start + usize::from(tokens.is(start, "-"));
        let is_tuple = || tokens.is(at, "(") && !tokens.starts_query(at) && tokens.arguments(at).len() > 1;
        tokens.skip(at) == end
            && (tokens.at(at).kind == TokenKind::Number || tokens.is(at, "[") || is_tuple())
    }

    pub(super) fn is_identifier_parameter(&self, open: usize) -> bool {
        let tokens = self.tokens;
        tokens.is(open, "{")
            && tokens.at(open + 3).identifier().is_some_and(|kind| kind.eq_ignore_ascii_case(b"Identifier"))
    }

    /// An Identifier parameter may stand for a column, and for nothing else.
    pub(super) fn check_parameter(&mut self, open: usize) -> Walked {
        if self.is_identifier_parameter(open) {
            self.has_identifier_parameter = true;
            if self.tokens.is(self.tokens.skip(open), "(") || self.may_pass_function(open) {
                self.forbid("a parameter as the name of a function")?;
            }
        }
        Ok(())
    }
}

/// A constant in place of `written`. The server names a column after the aliases in it, so with one the
/// name stays as it was.
fn named_constant(value: &str, written: &str, place: Place) -> Piece {
    if place.names_column {
        Piece::text(format!(" ({value} AS {})", quote_identifier(written)))
    } else {
        Piece::text(format!(" {value} "))
    }
}
