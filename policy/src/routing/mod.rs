//! Which cluster group runs a request, and whether its sender may use that group.
//!
//! The first router that matches chooses. If none does, it is the first group that the sender may use, where
//! the fallback comes before groups without access rules. However a group was chosen, its rules have the last word.

mod compile;
mod question;
mod router;
mod script;
pub(crate) mod settings;
#[cfg(test)]
mod tests;
pub(crate) mod trace;

use std::sync::Arc;

use self::compile::Compiler;
pub use self::compile::parse_protocol;
pub use self::question::{Cause, Choice, GroupRules, NoRoute, Question};
use self::router::{Facts, Logic, Match, Router};
use self::script::Script;
use self::settings::RouterSettings;
use self::trace::{StepOutcome, Trace};
use crate::access::Grant;
use crate::mistake::Mistakes;
use crate::{Mistake, OpenFga, Subject};

/// Routers and access rules, ready for use.
#[derive(Default)]
pub struct Routing {
    routers: Vec<Router>,
    groups: Vec<Arc<GroupRules>>,
    fallback: Option<Arc<GroupRules>>,
    /// Decides in place of the groups' lists.
    openfga: Option<Arc<OpenFga>>,
    is_restrictive: bool,
}

impl Routing {
    /// `groups` are in config order. No script is started yet.
    pub fn new(
        routers: &[RouterSettings],
        fallback: Option<&str>,
        groups: Vec<Arc<GroupRules>>,
        openfga: Option<Arc<OpenFga>>,
    ) -> Result<Self, Vec<Mistake>> {
        let mut mistakes = Mistakes::default();
        let mut compiler = Compiler { groups: &groups, mistakes: &mut mistakes };
        let routers: Vec<_> = (routers.iter().enumerate())
            .filter_map(|(index, router)| compiler.router(format!("routers[{index}]"), router))
            .collect();
        let fallback = fallback.and_then(|name| compiler.group("routing_fallback", name));
        let is_restrictive = openfga.is_some()
            || routers.iter().any(Router::can_deny)
            || groups.iter().any(|group| !group.access.is_open());
        mistakes.or(Self { routers, groups, fallback, openfga, is_restrictive })
    }

    /// Loads each script in a process of its own, and says which do not load. It blocks.
    pub fn try_scripts(&self) -> Vec<Mistake> {
        let tried = self.routers.iter().filter_map(|router| match &router.logic {
            Logic::Script(script) => {
                Some(Mistake { path: router.path.clone(), problem: script.try_out().err()? })
            }
            _ => None,
        });
        tried.collect()
    }

    /// The first router that can deny although a client may have itself routed by one before it.
    pub fn avoidable_denial(&self) -> Option<&str> {
        let later = self.routers.iter().skip_while(|router| !router.heeds_client());
        later.filter(|router| router.can_deny()).map(|router| router.path.as_str()).next()
    }

    /// Whether there is anything to decide, rather than one group for everyone.
    pub fn has_rules(&self) -> bool {
        self.is_restrictive
            || !self.routers.is_empty()
            || self.groups.len() > 1
            || self.groups.iter().any(|group| !group.default_tags.is_empty())
    }

    /// Whether there are deny rules or access rules.
    pub fn is_restrictive(&self) -> bool {
        self.is_restrictive
    }

    pub fn groups(&self) -> &[Arc<GroupRules>] {
        &self.groups
    }

    pub fn group(&self, name: &str) -> Option<&Arc<GroupRules>> {
        self.groups.iter().find(|group| *group.name == *name)
    }

    pub fn openfga(&self) -> Option<&Arc<OpenFga>> {
        self.openfga.as_ref()
    }

    /// The group for what has no sender to authorize: the fallback, else the first that can serve.
    pub fn usual_group(&self, can_serve: &dyn Fn(&str) -> bool) -> Option<&Arc<GroupRules>> {
        let mut groups = self.fallback.iter().chain(&self.groups);
        groups.find(|group| can_serve(&group.name)).or(self.groups.first())
    }

    /// Chooses a group, and authorizes the sender for it.
    pub async fn route(&self, question: &Question<'_>, trace: &mut Trace) -> Result<Choice, NoRoute> {
        let routed = self.ask_routers(question, trace).await?;
        let choice = match (question.named, routed) {
            (Some(group), _) => {
                trace.note("the front door", "named", StepOutcome::Matched, Some(&group.name));
                Choice { group: Arc::clone(group), by: "named" }
            }
            (None, Some(group)) => Choice { group: Arc::clone(group), by: "router" },
            (None, None) => return self.choose_by_access(question, trace).await,
        };
        self.authorize(&question.subject, &choice.group, trace).await.map(|()| choice)
    }

    /// A group on which to prove a login. Its queries may yet go elsewhere, so any that the sender may use will do.
    pub async fn route_login(&self, question: &Question<'_>, trace: &mut Trace) -> Result<Choice, NoRoute> {
        match self.route(question, trace).await {
            outcome if question.named.is_some() => outcome,
            Ok(choice) if (question.can_serve)(&choice.group.name) => Ok(choice),
            Err(refusal) if refusal.cause == Cause::Failed => Err(refusal),
            outcome => self.choose_by_access(question, trace).await.or(outcome),
        }
    }

    /// Applies the deny rules alone, to a request that another node will route.
    pub async fn screen(&self, question: &Question<'_>, trace: &mut Trace) -> Result<(), NoRoute> {
        if self.routers.iter().any(Router::can_deny) {
            self.ask_routers(question, trace).await?;
        }
        Ok(())
    }

    /// Whether the sender may use `group`. A check that fails says no.
    pub async fn allows(&self, subject: &Subject<'_>, group: &Arc<GroupRules>, trace: &mut Trace) -> bool {
        self.authorize(subject, group, trace).await.is_ok()
    }

    async fn choose_by_access(&self, question: &Question<'_>, trace: &mut Trace) -> Result<Choice, NoRoute> {
        let subject = &question.subject;
        let candidates = || self.groups.iter().filter(|group| (question.can_serve)(&group.name));
        // Everyone may use a group without rules, so the fallback would never be reached if that came first.
        let waits = |group: &Arc<GroupRules>| {
            let is_open = self.openfga.is_none() && group.access.is_open();
            is_open && self.fallback.as_ref().is_some_and(|fallback| !Arc::ptr_eq(fallback, group))
        };
        let is_fallback = |group| self.fallback.as_ref().is_some_and(|fallback| Arc::ptr_eq(fallback, group));
        for group in
            candidates().filter(|group| !waits(group)).chain(candidates().filter(|group| waits(group)))
        {
            if self.grant(subject, group, trace).await? == Grant::Allowed {
                let by = if is_fallback(group) { "fallback" } else { "first_allowed" };
                return Ok(Choice { group: Arc::clone(group), by });
            }
        }
        // One that cannot serve says why by itself, to those who may use it.
        let last = self.fallback.as_ref().or(self.groups.first().filter(|_| !self.is_restrictive));
        if let Some(group) = last.filter(|group| !(question.can_serve)(&group.name))
            && self.grant(subject, group, trace).await? == Grant::Allowed
        {
            return Ok(Choice { group: Arc::clone(group), by: "fallback" });
        }
        let who = subject.describe(self.groups.iter().all(|group| group.passes_login));
        let message = format!("{who} may use no cluster group that is in service ({})", self.authority());
        Err(NoRoute { cause: Cause::Unauthorized, group: None, message })
    }

    async fn authorize(
        &self,
        subject: &Subject<'_>,
        group: &Arc<GroupRules>,
        trace: &mut Trace,
    ) -> Result<(), NoRoute> {
        if self.grant(subject, group, trace).await? == Grant::Allowed {
            return Ok(());
        }
        let who = subject.describe(group.passes_login);
        let message = format!("{who} may not use cluster group {} ({})", group.name, self.authority());
        Err(NoRoute { cause: Cause::Unauthorized, group: Some(Arc::clone(group)), message })
    }

    fn authority(&self) -> &'static str {
        if self.openfga.is_some() { "authorization.openfga" } else { "allow_users, allow_groups" }
    }

    async fn grant(
        &self,
        subject: &Subject<'_>,
        group: &Arc<GroupRules>,
        trace: &mut Trace,
    ) -> Result<Grant, NoRoute> {
        let (rule, answer) = match &self.openfga {
            Some(openfga) => (self.authority(), Box::pin(openfga.check(subject, group)).await),
            None => (group.access.path.as_str(), Ok(group.access.check(subject, group.passes_login))),
        };
        let outcome = match answer {
            Ok(Grant::Allowed) => StepOutcome::Allowed,
            Ok(Grant::Denied) => StepOutcome::Denied,
            Err(_) => StepOutcome::Failed,
        };
        trace.note(rule, "access", outcome, Some(&group.name));
        answer.map_err(|error| {
            trace.openfga_failures += 1;
            trace.detail(&error.to_string());
            let message =
                format!("access to cluster group {} cannot be checked, so it is denied: {error}", group.name);
            NoRoute { cause: Cause::Failed, group: Some(Arc::clone(group)), message }
        })
    }

    async fn ask_routers(
        &self,
        question: &Question<'_>,
        trace: &mut Trace,
    ) -> Result<Option<&Arc<GroupRules>>, NoRoute> {
        let facts = Facts::new(question);
        for router in self.routers.iter().filter(|router| question.named.is_none() || router.can_deny()) {
            let kind = router.kind.name();
            let found = match &router.logic {
                Logic::Script(script) => match Box::pin(self.ask_script(script, question)).await {
                    Ok(group) => group.map(|group| Match::Route(&router.path, group)),
                    Err(problem) => {
                        trace.script_failures += 1;
                        trace.note(&router.path, kind, StepOutcome::Failed, None);
                        trace.detail(&problem);
                        script.report(&router.path, &problem);
                        if !script.denies_on_error() || question.is_urgent {
                            continue;
                        }
                        let message = format!("the routing script gave no answer ({}.on_error)", router.path);
                        return Err(NoRoute { cause: Cause::Failed, group: None, message });
                    }
                },
                _ => router.find(&facts),
            };
            match found {
                Some(Match::Deny(rule, message)) => {
                    trace.note(rule, kind, StepOutcome::Denied, None);
                    return Err(NoRoute {
                        cause: Cause::Denied,
                        group: None,
                        message: format!("{message} ({rule})"),
                    });
                }
                Some(Match::Route(rule, group)) if question.named.is_none() => {
                    trace.note(rule, kind, StepOutcome::Matched, Some(&group.name));
                    return Ok(Some(group));
                }
                _ => trace.note(&router.path, kind, StepOutcome::NoMatch, None),
            }
        }
        Ok(None)
    }

    async fn ask_script(
        &self,
        script: &Script,
        question: &Question<'_>,
    ) -> Result<Option<&Arc<GroupRules>>, String> {
        let Some(name) = script.ask(question).await? else { return Ok(None) };
        self.group(&name).map(Some).ok_or_else(|| format!("it chose {name:?}, which is no cluster group"))
    }
}
