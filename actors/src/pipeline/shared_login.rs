//! What ClickHouse keeps apart by login, and the gateway must keep apart when all clients share one.

use housegate_policy::Refusal;
use housegate_sql::{Lexer, Statement};

use super::{Decision, Request};
use crate::error::GateError;
use crate::rules::Rules;

const REPLACE_RUNNING_QUERY: &str = "replace_running_query";

pub(super) fn keep_apart(
    rules: &Rules,
    request: &Request<'_>,
    decision: &mut Decision,
) -> Result<(), GateError> {
    let is_sent =
        request.settings.iter().any(|setting| setting.name == REPLACE_RUNNING_QUERY && setting.value != "0");
    if is_sent || turns_on(request.sql, REPLACE_RUNNING_QUERY) {
        let reason =
            format!("{REPLACE_RUNNING_QUERY} is not allowed, since all clients share one ClickHouse login");
        return Err(Refusal::new(reason).into());
    }
    if matches!(decision.statement, Statement::Stateful { .. })
        && let Some(group) = decision.group.as_ref().filter(|group| group.fixes_role(rules, request.caller))
        && sets_role(request.sql)
    {
        let reason = format!("cluster group {:?} has a fixed role (connection.role)", group.name());
        return Err(Refusal::new(reason).into());
    }
    if let Some(signer) = decision.identity.signer.filter(|_| !request.id.is_empty()) {
        let rewritten = decision.rewritten.get_or_insert_default();
        let prefix = rewritten.censor.id_prefix.insert(format!("{signer}:"));
        rewritten.id = Some([prefix.as_bytes(), request.id].concat().into());
    }
    Ok(())
}

fn sets_role(sql: &[u8]) -> bool {
    let mut follows_set = false;
    let mut tokens = Lexer::new(sql).filter(|token| token.is_significant());
    tokens.any(|token| std::mem::replace(&mut follows_set, token.is("SET")) && token.is("ROLE"))
}

/// Whether a SET or a SETTINGS clause gives `setting` a value other than 0.
fn turns_on(sql: &[u8], setting: &str) -> bool {
    // A backslash may spell a letter of a quoted name.
    if memchr::memmem::find(sql, setting.as_bytes()).is_none() && memchr::memmem::find(sql, b"\\x").is_none()
    {
        return false;
    }
    let mut tokens = Lexer::new(sql).filter(|token| token.is_significant());
    let mut is_listed = false;
    while let Some(token) = tokens.next() {
        is_listed |= token.is_any(&["SET", "SETTINGS"]);
        if is_listed
            && token.identifier().is_some_and(|name| *name == *setting.as_bytes())
            && !(tokens.next().is_some_and(|sign| sign.is("="))
                && tokens.next().is_some_and(|value| value.text == b"0"))
        {
            return true;
        }
    }
    false
}
