//! From `routers`, `authorization` and `limits` to the rules that the pipeline takes.

use std::sync::Arc;

use housegate_actors::Workload;
use housegate_actors::settings::GroupSettings;
use housegate_policy::{Authorizer, GroupRules, Limits, Mistake, OpenFga, Routing};

use super::Config;
use super::load::{ConfigError, Report};

impl Config {
    /// It reads the files that are named, and starts no script.
    pub(crate) fn workload(
        &self,
        groups: &[Arc<GroupSettings>],
        replace_logins: bool,
    ) -> Result<Workload, ConfigError> {
        self.compile_workload(groups, replace_logins).map_err(refusal)
    }

    /// Loads each routing script in a process of its own. It blocks.
    pub(crate) fn try_scripts(&self) -> Result<(), ConfigError> {
        if self.routers.is_empty() {
            return Ok(());
        }
        let groups: Vec<_> = self.groups().into_iter().map(Arc::new).collect();
        let mistakes = self.workload(&groups, false)?.routing.try_scripts();
        if mistakes.is_empty() { Ok(()) } else { Err(refusal(mistakes)) }
    }

    pub(super) fn compile_workload(
        &self,
        groups: &[Arc<GroupSettings>],
        replace_logins: bool,
    ) -> Result<Workload, Vec<Mistake>> {
        if self.sidecar.mode {
            return Ok(Workload::default());
        }
        let groups = groups.iter().map(|group| {
            let written = self.cluster_groups.get(group.name()).cloned().unwrap_or_default();
            let passes_login = Workload::passes_login(group, replace_logins);
            GroupRules::new(group.name(), passes_login, &written.authorization, written.default_tags)
        });
        let mut mistakes = Vec::new();
        let openfga = self.openfga().map_err(|found| mistakes.extend(found)).unwrap_or_default();
        let routing =
            Routing::new(&self.routers, self.routing_fallback.as_deref(), groups.collect(), openfga);
        let routing = routing.map_err(|found| mistakes.extend(found));
        match (routing, Limits::new(&self.limits).map_err(|found| mistakes.extend(found))) {
            (Ok(routing), Ok(limits)) if mistakes.is_empty() => {
                Ok(Workload::new(routing, limits, self.authorization.trust_unverified_names))
            }
            _ => Err(mistakes),
        }
    }

    fn openfga(&self) -> Result<Option<Arc<OpenFga>>, Vec<Mistake>> {
        match (self.authorization.provider, &self.authorization.openfga) {
            (Authorizer::None, _) => Ok(None),
            (Authorizer::OpenFga, Some(settings)) => {
                OpenFga::new(settings, self.auth.ldap.as_ref()).map(|store| Some(Arc::new(store)))
            }
            (Authorizer::OpenFga, None) => Err(vec![Mistake {
                path: "authorization.openfga".to_owned(),
                problem: "this section is required with `provider: openfga`".to_owned(),
            }]),
        }
    }
}

fn refusal(mistakes: Vec<Mistake>) -> ConfigError {
    let mut report = Report::default();
    mistakes.iter().for_each(|mistake| report.mistake(&mistake.path, &mistake.problem));
    report.into_error()
}
