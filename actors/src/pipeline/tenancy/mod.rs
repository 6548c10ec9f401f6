//! The rewrite and commit gate stages for tenants, on the node that runs the statement.
//!
//! The statement is read once. What it names is held against the tenant's permissions, then it is
//! rewritten, and then observers have their say. Whatever cannot be read is refused.

mod observers;
mod rewriting;

use std::sync::Arc;

use housegate_policy::gate::{self, Tenant};
use housegate_policy::{
    Address, Observer, Protocol, Rewriter, RewriterSettings, database_of_processor, is_gateway_setting,
};
use housegate_proto::Setting;
use housegate_sql::Statement;
use housegate_sql::rewrite::{self, Analysis, Command, Scope, analyze, check_setting};

use super::{Decision, Destination, Request, Rewritten, backstage, commands, owner_prefix};
use crate::error::GateError;
use crate::rules::Rules;
use crate::shared::Shared;

/// How tenants are kept apart.
pub struct Tenancy {
    pub settings: RewriterSettings,
    /// Rewrites in place of the built-in rewriter.
    pub rewriter: Option<Arc<dyn Rewriter>>,
    pub observers: Vec<Arc<dyn Observer>>,
    /// The real database of statically mapped tables.
    pub static_database: String,
}

impl Rules {
    /// Whether statements are held against tenants' databases and permissions.
    pub(crate) fn has_tenants(&self) -> bool {
        self.tenancy.as_ref().is_some_and(|tenancy| tenancy.is_wall(self))
    }

    /// Whether only a verified account has permissions. Under the provider `none`, a login never is one.
    fn has_accounts(&self) -> bool {
        self.authenticates_clients() || self.logins.is_some()
    }
}

/// One statement at the gate.
struct Passage<'a> {
    shared: &'a Shared,
    rules: &'a Rules,
    tenancy: &'a Tenancy,
    request: &'a Request<'a>,
    tenant: Tenant<'a>,
    signer: Option<Address>,
    id_prefix: Option<String>,
    /// Absent only where there is no wall, and the statement could not be read.
    analysis: Option<Analysis<'a>>,
}

impl Tenancy {
    /// Whether logical databases are real ones.
    pub(crate) fn keeps_names(&self) -> bool {
        self.settings.physical_database.is_empty()
    }

    /// Whether anything is refused. With neither a physical database nor accounts there is nothing to keep apart.
    fn is_wall(&self, rules: &Rules) -> bool {
        !self.keeps_names() || self.rewriter.is_some() && rules.has_accounts()
    }

    /// The session's logical database. No tenant has `default`, which is what many drivers send for none.
    fn current<'a>(&self, request: &Request<'a>) -> Option<&'a str> {
        Some(request.database).filter(|name| !name.is_empty() && (self.keeps_names() || *name != "default"))
    }

    pub(super) async fn apply(
        &self,
        shared: &Shared,
        rules: &Rules,
        request: &Request<'_>,
        decision: &mut Decision,
    ) -> Result<(), GateError> {
        let runs_here = matches!(decision.destination, Destination::Local);
        if decision.identity.bypass {
            // Sent on, a USE would take a pooled connection out of the physical database.
            if runs_here && !self.keeps_names() && matches!(decision.statement, Statement::Use { .. }) {
                decision.rewritten.get_or_insert_default().is_carried_out = true;
            }
            return Ok(());
        }
        // A SET is read wherever it runs, since it may be replayed here.
        if !runs_here && !matches!(decision.statement, Statement::Set { .. }) {
            return Ok(());
        }
        let _timer = shared.metrics.rewrite_seconds.start_timer();
        let is_wall = self.is_wall(rules);
        let settings = if is_wall { self.check_settings(request)? } else { None };
        if decision.is_urgent {
            decision.rewritten =
                Some(Box::new(Rewritten { settings, is_initial: is_wall, ..Rewritten::default() }));
            return Ok(());
        }
        // The gate or an observer may carry it out, and then ClickHouse has no say.
        let is_ddl = matches!(decision.statement, Statement::Ddl { .. });
        if is_ddl || matches!(decision.statement, Statement::Write) && !self.observers.is_empty() {
            if request.is_read_only {
                return Err(GateError::ReadOnly);
            }
            if let Some(group) =
                decision.group.as_ref().filter(|_| request.caller.protocol != Protocol::Native)
            {
                backstage::prove_login(rules, group, request.caller).await?;
            }
        }
        let analysis = match analyze(request.sql, &self.scope(request)) {
            Err(refused) if is_wall => return Err(GateError::Sql(refused)),
            analysis => analysis.ok(),
        };
        let is_use = |analysis: &Analysis<'_>| matches!(analysis.command, Some(Command::Use { .. }));
        if is_wall
            && analysis.as_ref().is_some_and(is_use)
            && !matches!(decision.statement, Statement::Use { .. })
        {
            return Err(GateError::Unsupported("USE takes nothing but the name of a database".to_owned()));
        }
        if !runs_here || request.is_replayed_set() {
            return Ok(());
        }

        let state = shared.cluster.view().network().cloned().unwrap_or_default();
        let kind = analysis.as_ref().map(|analysis| analysis.statement_type);
        let tenant = Tenant::of(&decision.identity, is_wall && rules.has_accounts(), &state);
        let tenant = tenant.map_err(|reason| gate::refusal(kind, reason))?;
        let signer = decision.identity.signer;
        let id_prefix =
            owner_prefix(rules, &decision.identity).filter(|_| decision.identity.account().is_some());
        let passage = Passage { shared, rules, tenancy: self, request, tenant, signer, id_prefix, analysis };
        let rewritten = decision.rewritten.insert(Box::new(Rewritten {
            settings,
            is_initial: is_wall,
            ..Rewritten::default()
        }));
        rewritten.censor.physical_database =
            (!self.keeps_names()).then(|| self.settings.physical_database.clone());
        passage.pass(&decision.identity, rewritten, is_wall).await
    }

    fn scope<'a>(&'a self, request: &Request<'a>) -> Scope<'a> {
        Scope {
            physical_database: &self.settings.physical_database,
            current_database: self.current(request),
            temporary_tables: request.temporary_tables,
            allowed_table_functions: &self.settings.allowed_table_functions,
            allowed_engines: &self.settings.allowed_engines,
            more_data_follows: request.more_data_follows,
        }
    }

    /// Refuses forbidden settings. The list comes back only if one has to be left out.
    fn check_settings(&self, request: &Request<'_>) -> Result<Option<Vec<Setting>>, GateError> {
        let mut kept = Vec::with_capacity(request.settings.len());
        for setting in request.settings {
            let (name, value) =
                (String::from_utf8_lossy(&setting.name), String::from_utf8_lossy(&setting.value));
            // Where the server allows it, a parameter that it does not know is a filter, and its name is SQL.
            let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
            if !is_word && !name.starts_with("param_") {
                return Err(GateError::Unsupported(format!("{name:.64?} is not the name of a setting")));
            }
            if is_gateway_setting(&setting.name)
                || check_setting(&name, &value, self.current(request)).map_err(GateError::Sql)?
                    == rewrite::Setting::Keep
            {
                kept.push(setting.clone());
            }
        }
        Ok((kept.len() < request.settings.len()).then_some(kept))
    }
}

impl Passage<'_> {
    async fn pass(
        &self,
        identity: &housegate_policy::Identity,
        rewritten: &mut Rewritten,
        is_wall: bool,
    ) -> Result<(), GateError> {
        let physical = &self.tenancy.settings.physical_database;
        let command =
            self.analysis.as_ref().and_then(|analysis| analysis.command.as_ref()).filter(|_| is_wall);
        if is_wall {
            match (self.authorize(), command) {
                (Err(GateError::UnknownDatabase(_)), Some(Command::DropDatabase { if_exists: true, .. })) => {
                    rewritten.is_carried_out = true;
                    return Ok(());
                }
                (outcome, _) => outcome?,
            }
        }
        let Some(command) = command else {
            self.rewrite(rewritten).await?;
            return self.observe(identity, None, rewritten).await;
        };

        let change = commands::plan(self.shared, &self.tenant, command, physical)
            .map_err(|reason| self.refusal(reason))?;
        if let Some(change) = &change {
            commands::check(self.shared, self.rules, change, physical).await?;
        }
        self.observe(identity, change.as_ref(), rewritten).await?;
        let is_finished = rewritten.is_carried_out;
        // Where databases are real, ClickHouse has to hear of a USE.
        rewritten.is_carried_out |= !(self.tenancy.keeps_names() && matches!(command, Command::Use { .. }));
        let Some(change) = change.filter(|_| !is_finished) else { return Ok(()) };
        let store = match commands::store(self.shared) {
            Err(reason) if rewritten.watch.is_none() => return Err(self.refusal(reason)),
            store => store.ok(),
        };
        let outcome = commands::carry_out(self.shared, self.rules, &change, physical, store).await;
        if let Err(error) = &outcome {
            rewritten.report_failure(&error.to_exception()).await;
        }
        outcome
    }

    /// Checks the bit for everything that the statement names.
    fn authorize(&self) -> Result<(), GateError> {
        let accesses = self.analysis.iter().flat_map(|analysis| &analysis.accesses);
        // Where databases are real, ClickHouse looks in the session's for any name that we took for a CTE.
        let (current, is_command) = (
            self.request.database,
            self.analysis.as_ref().is_some_and(|analysis| analysis.command.is_some()),
        );
        if self.tenancy.keeps_names() && !is_command && self.tenant.is_shut_out_of(current) {
            return Err(GateError::UnknownDatabase(current.to_owned()));
        }
        for access in accesses {
            let database = self.processor_home(&access.database).unwrap_or_else(|| access.database.clone());
            if !self.tenant.sees(&database) {
                return Err(
                    match self
                        .shared
                        .cluster
                        .network_state()
                        .and_then(|status| status.error.filter(|_| !status.loaded))
                    {
                        Some(cause) => GateError::NoNode(format!(
                            "permissions are not known, because network state is unavailable: {cause}"
                        )),
                        None => GateError::UnknownDatabase(access.database.clone()),
                    },
                );
            }
            self.tenant.check(&database, access.action).map_err(|reason| self.refusal(reason))?;
        }
        Ok(())
    }

    /// Under static mapping, the database behind a name that stands for a processor.
    fn processor_home(&self, name: &str) -> Option<String> {
        let is_mapped = self.tenancy.settings.enable_static_mapping && !self.tenant.sees(name);
        is_mapped.then(|| database_of_processor(name)).filter(|home| self.tenant.sees(home))
    }

    fn refusal(&self, reason: impl std::fmt::Display) -> GateError {
        gate::refusal(self.analysis.as_ref().map(|analysis| analysis.statement_type), reason).into()
    }
}
