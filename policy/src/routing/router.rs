//! One router, and what it says of a request.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use regex::{Regex, RegexSet};

use super::script::Script;
use super::settings::RouterKind;
use super::{GroupRules, Question};
use crate::subject::UserTable;
use crate::{Protocol, Tags, UserName};

pub(super) struct Router {
    pub path: String,
    pub kind: RouterKind,
    pub logic: Logic,
    /// All its rules' patterns, if that is all that they ask for. One scan rules them out together.
    patterns: Option<RegexSet>,
}

pub(super) enum Logic {
    /// The first that matches decides.
    Rules(Vec<Rule>),
    Header {
        name: String,
        groups: HashMap<Vec<u8>, Arc<GroupRules>>,
    },
    Users(UserTable<Arc<GroupRules>>),
    Script(Box<Script>),
}

pub(super) struct Rule {
    pub path: String,
    pub condition: Condition,
    pub effect: Effect,
}

pub(super) enum Effect {
    Route(Arc<GroupRules>),
    /// With what to tell the client.
    Deny(String),
}

pub(super) enum Condition {
    Protocol(Protocol),
    Header { name: String, value: String },
    User(UserName),
    Group(String),
    Tags(Tags),
    Regex(Regex),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// The rule that matched, by its path, and what it does.
pub(super) enum Match<'r> {
    Route(&'r str, &'r Arc<GroupRules>),
    Deny(&'r str, &'r str),
}

/// A question, with its SQL as text once a pattern has needed that.
pub(super) struct Facts<'a> {
    pub question: &'a Question<'a>,
    text: OnceLock<Option<Cow<'a, str>>>,
}

impl<'a> Facts<'a> {
    pub fn new(question: &'a Question<'a>) -> Self {
        Self { question, text: OnceLock::new() }
    }

    /// Bytes that are not UTF-8 become characters, or they would stop a `.*` short.
    fn text(&self) -> Option<&str> {
        self.text.get_or_init(|| self.question.sql.map(String::from_utf8_lossy)).as_deref()
    }

    fn header_values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.question.headers.iter().filter(move |(own, _)| own == name).map(|(_, value)| &value[..])
    }
}

impl Router {
    pub fn new(path: String, kind: RouterKind, logic: Logic) -> Self {
        fn pattern(rule: &Rule) -> Option<&str> {
            if let Condition::Regex(regex) = &rule.condition { Some(regex.as_str()) } else { None }
        }
        let patterns: Option<Vec<_>> = match &logic {
            Logic::Rules(rules) if rules.len() > 1 => rules.iter().map(pattern).collect(),
            _ => None,
        };
        // A set that is too large to build leaves the rules to be tried one by one.
        Self { path, kind, patterns: patterns.and_then(|patterns| RegexSet::new(patterns).ok()), logic }
    }

    /// A script is not asked here, since that has to wait.
    pub fn find(&self, facts: &Facts<'_>) -> Option<Match<'_>> {
        let subject = &facts.question.subject;
        if self.patterns.as_ref().is_some_and(|set| !facts.text().is_some_and(|text| set.is_match(text))) {
            return None;
        }
        let group = match &self.logic {
            Logic::Rules(rules) => return rules.iter().find_map(|rule| rule.apply(facts)),
            Logic::Header { name, groups } => facts.header_values(name).find_map(|value| groups.get(value)),
            Logic::Users(users) => (users.candidates(subject))
                .find_map(|(user, group)| subject.is(user, group.passes_login).then_some(group)),
            Logic::Script(_) => None,
        };
        group.map(|group| Match::Route(&self.path, group))
    }

    /// Whether a client can make it match, whatever the statement.
    pub fn heeds_client(&self) -> bool {
        match &self.logic {
            Logic::Rules(rules) => rules.iter().any(|rule| rule.condition.heeds_client()),
            Logic::Header { .. } => true,
            Logic::Users(_) | Logic::Script(_) => false,
        }
    }

    pub fn can_deny(&self) -> bool {
        matches!(&self.logic, Logic::Rules(rules) if rules.iter().any(|rule| matches!(rule.effect, Effect::Deny(_))))
    }
}

impl Rule {
    fn apply(&self, facts: &Facts<'_>) -> Option<Match<'_>> {
        let (found, passes_login) = match &self.effect {
            Effect::Route(group) => (Match::Route(&self.path, group), group.passes_login),
            Effect::Deny(message) => (Match::Deny(&self.path, message), false),
        };
        self.condition.holds(facts, passes_login).then_some(found)
    }
}

impl Condition {
    fn heeds_client(&self) -> bool {
        match self {
            Self::Protocol(_) | Self::Header { .. } | Self::Tags(_) => true,
            Self::User(_) | Self::Group(_) | Self::Regex(_) => false,
            Self::All(conditions) => conditions.iter().all(Self::heeds_client),
            Self::Any(conditions) => conditions.iter().any(Self::heeds_client),
        }
    }

    fn holds(&self, facts: &Facts<'_>, passes_login: bool) -> bool {
        let question = facts.question;
        match self {
            Self::Protocol(protocol) => question.protocol == *protocol,
            Self::Header { name, value } => facts.header_values(name).any(|own| own == value.as_bytes()),
            Self::User(user) => question.subject.is(user, passes_login),
            Self::Group(group) => question.subject.groups().contains(group),
            Self::Tags(tags) => question.tags.satisfy(tags),
            Self::Regex(regex) => facts.text().is_some_and(|text| regex.is_match(text)),
            Self::All(conditions) => conditions.iter().all(|condition| condition.holds(facts, passes_login)),
            Self::Any(conditions) => conditions.iter().any(|condition| condition.holds(facts, passes_login)),
        }
    }
}
