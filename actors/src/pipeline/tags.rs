//! A query's tags: finding them, remembering a session's, and keeping them from ClickHouse.

use bytes::Bytes;
use housegate_policy::{Protocol, Refusal, TAG_SETTINGS, TAGS_HEADER, Tags};
use housegate_proto::Setting;
use housegate_sql::{Assignment, Lexer, Statement, assignments};

use super::memory::begins_with_set;
use super::{Decision, Destination, Request, Stage, partly_read, proven, route_login};
use crate::error::GateError;
use crate::rules::Rules;
use crate::shared::Shared;

/// What both names of the setting begin with.
const STEM: &[u8] = b"query_tag";
/// Any login may run it, and its answer is that of a SET.
const EMPTY_QUERY: &[u8] = b"SELECT 1 FORMAT Null";

/// The tags of one request, and what has to change in it because of them.
#[derive(Default)]
pub(super) struct Tagged {
    pub tags: Tags,
    /// It is a `SET query_tags`, and there is nothing more to do.
    pub is_carried_out: bool,
    /// The statement and the settings without the tags, if they held any.
    sql: Option<Bytes>,
    settings: Option<Vec<Setting>>,
}

/// For each key, the statement's own SETTINGS clause beats the header, that the setting, and that the session.
pub(super) fn read(shared: &Shared, request: &Request<'_>) -> Result<Tagged, GateError> {
    let mut tagged = Tagged::default();
    // A sidecar leaves tags to its gateway.
    if shared.sidecar.is_some() || !request.caller.runs(Stage::Authenticate) {
        return Ok(tagged);
    }
    tagged.tags = request.caller.session_tags();
    for setting in request.settings.iter().filter(|setting| is_tag_setting(&setting.name)) {
        // Drivers that take it for a custom setting send it as a literal.
        let literal =
            Lexer::new(&setting.value).next().filter(|token| token.text.len() == setting.value.len());
        let text = literal.and_then(|token| token.string());
        tagged.tags = Tags::parse(text.as_deref().unwrap_or(&setting.value))?.over(&tagged.tags)?;
        let others = request.settings.iter().filter(|setting| !is_tag_setting(&setting.name));
        tagged.settings.get_or_insert_with(|| others.cloned().collect());
    }
    for (_, value) in request.headers.iter().filter(|(name, _)| name == TAGS_HEADER) {
        tagged.tags = Tags::parse(value)?.over(&tagged.tags)?;
    }
    if memchr::memmem::find(request.sql, STEM).is_some() {
        if request.is_partial && begins_with_set(request.sql) {
            return Err(partly_read("SET query_tags"));
        }
        tagged.read_statement(request)?;
    }
    Ok(tagged)
}

impl Tagged {
    /// Carries out a `SET query_tags`. An HTTP session is kept for it, so a stranger must not get that far.
    pub async fn admit_set(
        &self,
        shared: &Shared,
        rules: &Rules,
        request: &Request<'_>,
        decision: &mut Decision,
    ) -> Result<(), GateError> {
        let caller = request.caller;
        decision.rewritten.get_or_insert_default().is_carried_out = true;
        if caller.protocol == Protocol::Native {
            return Ok(());
        }
        match route_login(shared, rules, caller, &decision.destination).await? {
            Some(group) => proven::require(rules, &group, caller).await,
            None if decision.identity.account().is_some() => Ok(()),
            None if matches!(decision.destination, Destination::Local) => {
                Err(GateError::NoNode("no cluster group can check the login".to_owned()))
            }
            // Only the other node's ClickHouse knows the login.
            None => {
                let rewritten = decision.rewritten.get_or_insert_default();
                (rewritten.sql, rewritten.proves_login) = (Some(Bytes::from_static(EMPTY_QUERY)), true);
                self.edit(request, decision);
                Ok(())
            }
        }
    }

    fn read_statement(&mut self, request: &Request<'_>) -> Result<(), Refusal> {
        let all = assignments(request.sql).unwrap_or_default();
        let mut written = all.iter().filter(|assignment| is_tag_setting(&assignment.name));
        let Some(assignment @ Assignment { value, .. }) = written.next() else { return Ok(()) };
        let refuse = |problem| Err(Refusal::new(format!("query_tags: {problem}")));
        if !begins_with_set(request.sql) {
            // Without a SETTINGS before it, this is a column that an UPDATE or a TTL assigns.
            if !assignment.is_in_clause {
                return Ok(());
            }
            let (Some(value), None) = (value, written.next()) else {
                return refuse("assign them once in a statement, as a string");
            };
            self.tags = Tags::parse(value)?.over(&self.tags)?;
            self.sql = Some(assignment.erased_from(request.sql).into());
            return Ok(());
        }
        let Some(memory) = &request.caller.memory else {
            return refuse("SET needs a session; send the parameter or X-QueryFlux-Tags with each request");
        };
        let is_alone =
            all.len() == 1 && matches!(housegate_sql::classify(request.sql), Statement::Set { .. });
        let Some(value) = value.as_ref().filter(|_| is_alone) else {
            return refuse("give them a SET of their own, as a string");
        };
        (self.tags, self.is_carried_out) = (Tags::parse(value)?, true);
        memory.set_tags(self.tags.clone());
        Ok(())
    }

    /// The request as ClickHouse will get it, which is what every later stage must judge.
    pub fn stripped<'a>(&'a self, request: &Request<'a>) -> Request<'a> {
        let sql = self.sql.as_ref().unwrap_or(request.sql);
        Request { sql, settings: self.settings.as_deref().unwrap_or(request.settings), ..*request }
    }

    /// Takes the tags out of what goes to ClickHouse, and adds the session's to what goes to a peer.
    pub fn edit(&self, stripped: &Request<'_>, decision: &mut Decision) {
        let is_local = matches!(decision.destination, Destination::Local);
        // A peer gets the statement as it was signed.
        if let Some(sql) = self.sql.as_ref().filter(|_| is_local) {
            decision.rewritten.get_or_insert_default().sql.get_or_insert_with(|| sql.clone());
        }
        if self.settings.is_some() || !is_local && stripped.caller.has_session_tags() {
            let rewritten = decision.rewritten.get_or_insert_default();
            let settings = rewritten.settings.get_or_insert_with(|| stripped.settings.to_vec());
            settings.extend((!is_local).then(|| Setting::new(TAG_SETTINGS[0], &self.tags.to_string())));
        }
    }
}

pub(crate) fn is_tag_setting(name: &[u8]) -> bool {
    TAG_SETTINGS.iter().any(|ours| ours.as_bytes() == name)
}
