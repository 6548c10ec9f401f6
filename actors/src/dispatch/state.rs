//! What a session has changed on its connections, and must have again on the next.

use housegate_proto::{Query, Revision};
use housegate_sql::Statement;

use crate::pipeline::is_tag_setting;
use crate::pool::Owner;

/// Past either limit a session keeps its connection instead.
const MAX_RECORDED_STATEMENTS: usize = 256;
const MAX_RECORDED_BYTES: usize = 1 << 20;

struct Recorded {
    names: Vec<String>,
    query: Query,
    bytes: usize,
}

pub(crate) struct SessionState {
    session: u64,
    pub database: String,
    /// State that cannot be replayed, as a noun phrase.
    pub pinned_by: Option<&'static str>,
    /// Known only where statements are rewritten.
    pub temporary_tables: Vec<String>,
    settings: Vec<Recorded>,
    version: u64,
}

impl SessionState {
    pub(super) fn new(session: u64, database: String) -> Self {
        Self {
            session,
            database,
            pinned_by: None,
            temporary_tables: Vec::new(),
            settings: Vec::new(),
            version: 0,
        }
    }

    /// Forgets the state that went with a connection, and says what it was.
    pub(super) fn unpin(&mut self) -> Option<&'static str> {
        self.temporary_tables.clear();
        self.pinned_by.take()
    }

    pub(super) fn has_settings(&self) -> bool {
        self.version > 0
    }

    pub(super) fn owner(&self) -> Option<Owner> {
        self.has_settings().then_some(Owner { session: self.session, version: self.version })
    }

    /// The SET statements to repeat on a new connection, in order.
    pub(super) fn replays(&self) -> impl ExactSizeIterator<Item = Query> {
        self.settings.iter().map(|recorded| {
            let mut query = Query { id: Default::default(), ..recorded.query.clone() };
            // It held for that one statement, and may not exist where the session is now.
            query.settings.retain(|setting| setting.name != "database" && !is_tag_setting(&setting.name));
            query
        })
    }

    /// The state that `statement` would leave and that cannot be replayed.
    pub(super) fn would_pin(&self, statement: &Statement) -> Option<&'static str> {
        match statement {
            Statement::Stateful { what } => Some(what),
            Statement::Set { .. } if self.is_full() => Some("more SET statements than can be replayed"),
            _ => None,
        }
    }

    pub(super) fn record(&mut self, names: &[String], query: &Query) {
        self.version += 1;
        if self.is_full() {
            return;
        }
        // Programs set the same few names over and over. The older statement can go, unless something in
        // between may depend on it: a profile or a lowered permission.
        let is_plain = |names: &[String]| {
            names
                .iter()
                .all(|name| !matches!(name.as_str(), "profile" | "readonly" | "allow_ddl" | "compatibility"))
        };
        if let Some(index) = self.settings.iter().rposition(|recorded| recorded.names == names)
            && self.settings[index..].iter().all(|recorded| is_plain(&recorded.names))
        {
            self.settings.remove(index);
        }
        let mut packet = Vec::new();
        query.encode(Revision::LATEST, &mut packet);
        self.settings.push(Recorded { names: names.to_vec(), query: query.clone(), bytes: packet.len() });
    }

    fn is_full(&self) -> bool {
        self.settings.len() >= MAX_RECORDED_STATEMENTS
            || self.settings.iter().map(|recorded| recorded.bytes).sum::<usize>() >= MAX_RECORDED_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(statements: impl IntoIterator<Item = String>) -> SessionState {
        let mut state = SessionState::new(1, String::new());
        for sql in statements {
            let Statement::Set { names } = housegate_sql::classify(sql.as_bytes()) else { panic!("{sql}") };
            state.record(&names, &Query::new(sql));
        }
        state
    }

    fn replayed(statements: &[&str]) -> Vec<String> {
        let state = after(statements.iter().map(ToString::to_string));
        state.replays().map(|query| String::from_utf8(query.sql.to_vec()).unwrap()).collect()
    }

    #[test]
    fn a_repeated_set_replaces_its_elder() {
        assert_eq!(replayed(&["SET a = 1", "SET b = 1", "SET a = 2"]), ["SET b = 1", "SET a = 2"]);
    }

    #[test]
    fn an_elder_stays_when_something_may_depend_on_it() {
        for between in ["SET readonly = 2", "SET profile = 'batch'"] {
            let statements = ["SET a = 1", between, "SET a = 2"];
            assert_eq!(replayed(&statements), statements);
        }
    }

    #[test]
    fn too_many_statements_pin() {
        let another = Statement::Set { names: vec!["x".into()] };
        let distinct = |count| after((0..count).map(|index| format!("SET param_{index} = 1")));
        assert_eq!(distinct(MAX_RECORDED_STATEMENTS - 1).would_pin(&another), None);
        assert!(distinct(MAX_RECORDED_STATEMENTS).would_pin(&another).is_some());
    }
}
