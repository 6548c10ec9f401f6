//! Dispatch to this node's own replicas, over pooled connections.

use std::sync::Arc;

use housegate_proto::ClientHello;
use housegate_sql::Statement;

use super::lease::{Holder, Lease};
use super::{Dispatcher, Errand, Tried};
use crate::error::{GateError, code};
use crate::pool::{Replica, Wanted};
use crate::settings::GroupSettings;
use crate::upstream::Login;

impl Dispatcher {
    pub(super) async fn lease_replica(
        &mut self,
        errand: &Errand<'_>,
        tried: &mut Tried,
    ) -> Result<Lease, GateError> {
        let no_replica = || {
            let lack =
                if errand.shared.pool.has_replicas() { "enabled replica" } else { "ClickHouse of its own" };
            GateError::NoNode(format!("node {} has no {lack}", errand.shared.node_id))
        };
        let group = errand.rules.group.as_ref().ok_or_else(no_replica)?;
        errand.shared.pool.pause.pass(&group.pool).await?;
        let (strategy, write) = (group.routing.strategy, !errand.is_repeatable());
        // A replica that lost a query gets another chance, but only when the others have had theirs.
        let mut lost_on = tried.replicas.len();
        let mut failure = None;
        loop {
            let Some(replica) =
                errand.shared.pool.choose(strategy, &mut self.affinity, write, &tried.replicas)
            else {
                if lost_on == 0 {
                    return Err(failure.unwrap_or_else(no_replica));
                }
                tried.replicas.drain(..std::mem::take(&mut lost_on));
                continue;
            };
            let login = self.login(errand, None);
            let mut outcome = self.lease_on(errand, group, &replica, &login).await;
            // The session's database was dropped under it. CREATE DATABASE must work all the same.
            if matches!(errand.statement, Some(Statement::Ddl { changes_databases: true }))
                && outcome.as_ref().is_err_and(|error| error.code() == code::UNKNOWN_DATABASE)
            {
                let login = self.login(errand, Some(""));
                outcome = Box::pin(self.lease_on(errand, group, &replica, &login)).await;
            }
            match outcome {
                Err(error) if error.is_safe_to_retry() => failure = Some(error),
                outcome => return outcome,
            }
            tried.replicas.push(replica.id);
        }
    }

    async fn lease_on(
        &self,
        errand: &Errand<'_>,
        group: &GroupSettings,
        replica: &Arc<Replica>,
        login: &Login,
    ) -> Result<Lease, GateError> {
        let mut wanted = Wanted { login, owner: self.state.owner(), fresh: errand.is_login() };
        loop {
            let (pooled, connection, is_reused) =
                replica.lease(errand.shared, errand.rules, group, &wanted).await?;
            let mut lease = Lease { connection, holder: Holder::Replica(pooled), is_reused, is_visit: false };
            if !is_reused {
                Box::pin(self.prepare(errand, &mut lease)).await?;
            }
            if lease.check(errand).await.is_ok() {
                return Ok(lease);
            }
            // That the server closed an idle connection says nothing about its health.
            wanted.fresh = true;
        }
    }

    /// The login that ClickHouse sees: the client's own, or the service login in its place.
    fn login(&mut self, errand: &Errand<'_>, database: Option<&str>) -> Arc<Login> {
        let stands_in = errand.rules.replace_logins || errand.caller.needs_service_login;
        let service =
            errand.rules.service_login.as_ref().filter(|_| stands_in).map(|provider| provider.credentials());
        let (user, password) = match &service {
            Some(login) => (&login.username, login.password.expose().as_bytes()),
            None => (&self.hello.user, self.hello.password.as_slice()),
        };
        let tenancy = errand.caller.tenancy(errand.rules).filter(|tenancy| !tenancy.keeps_names());
        let physical = tenancy.map(|tenancy| tenancy.settings.physical_database.as_str());
        let database = physical.or(database).or(errand.anchor).unwrap_or_else(|| self.database(errand));
        if let Some(login) = self.login.as_ref().filter(|login| {
            let hello = &login.hello;
            hello.database == database
                && hello.user == *user
                && hello.password == password
                && hello.revision == self.hello.revision
        }) {
            return Arc::clone(login);
        }
        let hello = ClientHello {
            user: user.clone(),
            password: password.to_vec(),
            database: database.to_owned(),
            ..self.hello.clone()
        };
        Arc::clone(self.login.insert(Arc::new(Login::new(hello))))
    }
}
