//! Default, forced and forbidden settings, held against every way in which a client can set one.

use housegate_proto::Setting;
use housegate_sql::{Hidden, assignments};

use super::aliases::{canonical, spellings};
use super::{Allowance, Breach, Limit, LimitKind};
use crate::is_gateway_setting;

/// The gateway must know these to read a statement, and looks for them only in what the client sent.
pub(super) const NOT_FOR_OPERATORS: [&str; 3] =
    ["database", "dialect", "input_format_native_decode_types_in_binary_format"];

/// These change other settings, or hold SQL that can.
const INDIRECT: [&str; 12] = [
    "profile",
    "compatibility",
    "dialect",
    "select",
    "filter",
    "order",
    "sort",
    "additional_table_filters",
    "additional_result_filter",
    "parallel_replicas_custom_key",
    "cluster_table_function_pushed_down_filter",
    "allow_experimental_eval_table_function",
];

/// With both off, rows in the Values format are literals, and so hold no subquery with settings of its own.
const ROW_EXPRESSIONS: [&str; 2] =
    ["input_format_values_interpret_expressions", "input_format_values_deduce_templates_of_expressions"];

/// Parameters of a URL that are no settings, so that no pattern is meant for them.
const NOT_SETTINGS: [&str; 13] = [
    "buffer_size",
    "client_protocol_version",
    "close_session",
    "compress",
    "database",
    "decompress",
    "default_format",
    "quota_key",
    "role",
    "session_check",
    "session_timeout",
    "stacktrace",
    "wait_end_of_query",
];

/// A server that does not know it fails the query, rather than run it without.
pub(super) fn setting(name: &str, value: &str) -> Setting {
    let name = String::from_utf8_lossy(canonical(name.as_bytes()));
    Setting { flags: Setting::IMPORTANT, ..Setting::new(&name, value) }
}

/// Adds what [`Allowance::settings`] returned to `settings`, in place of their namesakes in any spelling.
pub fn overlay_settings(settings: &mut Vec<Setting>, ours: Vec<Setting>) {
    settings.retain(|setting| ours.iter().all(|own| own.name != canonical(&setting.name)));
    settings.extend(ours);
}

impl Allowance<'_> {
    /// The settings to lay over `sent`. The session has assigned `session` with SET.
    ///
    /// A forced value replaces what came with the query or holds for the session. A statement that assigns
    /// another is refused, since its own word would beat ours.
    pub fn settings(&self, sent: &[Setting], sql: &[u8], session: &[String]) -> Result<Vec<Setting>, Breach> {
        if let Some(guard) = self.guard() {
            for setting in sent.iter().filter(|setting| !is_gateway_setting(&setting.name)) {
                self.check(guard, &setting.name, Some(&setting.value))?;
            }
            for name in session {
                self.check(guard, name.as_bytes(), None).map_err(|breach| Breach {
                    message: format!("this session has run a SET that does not fit here: {}", breach.message),
                    ..breach
                })?;
            }
            self.check_sql(guard, sql)?;
        }

        let forced = self.each(|entry| &entry.forced).flat_map(|limit| &limit.value);
        let defaults = self.each(|entry| &entry.defaults).flat_map(|limit| &limit.value).filter(|default| {
            let mut named =
                sent.iter().map(|setting| &setting.name[..]).chain(session.iter().map(String::as_bytes));
            named.all(|name| canonical(name) != default.name)
        });
        let mut ours: Vec<Setting> = Vec::new();
        for setting in forced.chain(defaults) {
            if ours.iter().all(|earlier| earlier.name != setting.name) {
                ours.push(setting.clone());
            }
        }
        Ok(ours)
    }

    /// The further settings for an INSERT whose rows follow `sql` unread.
    pub fn for_unread_rows(&self, sql: &[u8]) -> Result<Vec<Setting>, Breach> {
        let Some(guard) = self.guard() else { return Ok(Vec::new()) };
        for assignment in assignments(sql).unwrap_or_default() {
            let is_listed = ROW_EXPRESSIONS.iter().any(|name| *name.as_bytes() == *assignment.name);
            if is_listed && assignment.value.as_deref() != Some(b"0") {
                return Err(could_evade(format_args!("setting {}", shown(&assignment.name)), guard));
            }
        }
        Ok(ROW_EXPRESSIONS.map(|name| setting(name, "0")).into())
    }

    /// The key of some list that forces or forbids.
    fn guard(&self) -> Option<&str> {
        let forced = self.each(|entry| &entry.forced).map(|limit| &*limit.key);
        forced.chain(self.each(|entry| &entry.forbidden).map(|limit| &*limit.key)).next()
    }

    fn forced(&self, name: &[u8]) -> Option<(&Limit<Vec<Setting>>, &Setting)> {
        let mut lists = self.each(|entry| &entry.forced);
        lists.find_map(|limit| {
            Some((limit, limit.value.iter().find(|forced| forced.name == canonical(name))?))
        })
    }

    fn check(&self, guard: &str, name: &[u8], value: Option<&[u8]>) -> Result<(), Breach> {
        // A query parameter is no setting.
        if name.starts_with(b"param_") {
            return Ok(());
        }
        let is_listed = |pattern: &String| match pattern.strip_suffix('*') {
            Some(_) if NOT_SETTINGS.iter().any(|parameter| parameter.as_bytes() == name) => false,
            Some(start) => spellings(canonical(name)).any(|spelling| spelling.starts_with(start.as_bytes())),
            None => canonical(pattern.as_bytes()) == canonical(name),
        };
        if let Some(limit) =
            self.each(|entry| &entry.forbidden).find(|limit| limit.value.iter().any(is_listed))
        {
            return Err(
                limit.breach(LimitKind::Settings, format_args!("setting {} is forbidden", shown(name)))
            );
        }
        let is_harmless =
            name == b"dialect" && value.is_some_and(|value| value.eq_ignore_ascii_case(b"clickhouse"));
        if INDIRECT.iter().any(|indirect| indirect.as_bytes() == name) && !is_harmless {
            return Err(could_evade(format_args!("setting {}", shown(name)), guard));
        }
        Ok(())
    }

    fn check_sql(&self, guard: &str, sql: &[u8]) -> Result<(), Breach> {
        let found = assignments(sql).map_err(|hidden| match hidden {
            Hidden::Eval => could_evade("eval()", guard),
            Hidden::Unreadable => could_evade("a statement that the gateway cannot read", guard),
        })?;
        for assignment in found {
            let (name, value) = (&*assignment.name, assignment.value.as_deref());
            self.check(guard, name, value)?;
            if let Some((limit, _)) = self.forced(name).filter(|(_, forced)| value != Some(&forced.value[..]))
            {
                return Err(limit
                    .breach(LimitKind::Settings, format_args!("setting {} cannot be changed", shown(name))));
            }
        }
        Ok(())
    }
}

fn could_evade(what: impl std::fmt::Display, guard: &str) -> Breach {
    let message = format!("{what} is refused, since it could get around a limit on settings ({guard})");
    Breach { kind: LimitKind::Settings, message }
}

fn shown(name: &[u8]) -> impl std::fmt::Display {
    name.get(..128).unwrap_or(name).escape_ascii()
}
