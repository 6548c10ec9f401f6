//! Statements that the gateway runs for itself on behalf of a tenant, under the service login.

use std::sync::Arc;

use housegate_policy::RemoteDatabase;
use housegate_sql::{quote_identifier, quote_string};

use super::Caller;
use crate::error::GateError;
use crate::groups::Group;
use crate::net::within;
use crate::pool::{Interface, Replica};
use crate::rules::Rules;
use crate::shared::Shared;
use crate::upstream::{ConnectionError, Inspector};

/// A connection to one replica.
pub(super) struct Backstage {
    inspector: Inspector,
    name: Arc<str>,
}

impl Backstage {
    /// Connects to every healthy replica, since tables need not be replicated; without one, to any.
    pub async fn on_each_replica(shared: &Shared, rules: &Rules) -> Result<Vec<Self>, GateError> {
        let servers = shared.groups.servers();
        let any_healthy = servers.iter().any(|(_, replica)| replica.is_healthy());
        let mut connections = Vec::new();
        for (_, replica) in servers.iter().filter(|(_, replica)| replica.is_healthy() || !any_healthy) {
            connections.push(Self::open(replica, rules).await?);
        }
        Ok(connections)
    }

    async fn open(replica: &Replica, rules: &Rules) -> Result<Self, GateError> {
        let (limit, name) = (rules.session.dial_timeout, Arc::clone(&replica.name));
        match within(limit, "dial_timeout", Inspector::open(replica, rules, limit)).await {
            Ok(inspector) => Ok(Self { inspector, name }),
            Err(error) => Err(error.while_preparing("the gateway's own login (upstream_auth)", &name)),
        }
    }

    pub async fn run(&mut self, what: &'static str, sql: String) -> Result<Vec<Vec<String>>, GateError> {
        self.inspector.run(&sql).await.map_err(|error| error.while_preparing(what, &self.name))
    }

    /// The stored names of a logical database's tables, here or behind `remote`.
    pub async fn tables_of(
        &mut self,
        physical: &str,
        database: &str,
        remote: Option<&RemoteDatabase>,
    ) -> Result<Vec<String>, GateError> {
        let source = remote.map_or_else(
            || "system.tables".to_owned(),
            |remote| {
                format!(
                    "remote({})",
                    [&remote.address, "system", "tables", &remote.user, remote.password()]
                        .map(quote_string)
                        .join(", ")
                )
            },
        );
        let (physical, prefix) = (quote_string(physical), quote_string(&format!("{database}.")));
        let sql =
            format!("SELECT name FROM {source} WHERE database = {physical} AND startsWith(name, {prefix})");
        Ok(self.run("listing a database's tables", sql).await?.into_iter().flatten().collect())
    }

    pub async fn drop_tables_of(&mut self, physical: &str, database: &str) -> Result<(), GateError> {
        for table in self.tables_of(physical, database, None).await? {
            let name = format!("{}.{}", quote_identifier(physical), quote_identifier(&table));
            // They all go, so which depends on which does not matter.
            let unchecked = "check_table_dependencies = 0, check_referential_table_dependencies = 0";
            self.run(
                "dropping a database's tables",
                format!("DROP TABLE IF EXISTS {name} SETTINGS {unchecked}"),
            )
            .await?;
        }
        Ok(())
    }
}

/// Has ClickHouse check the caller's own login. A native session has done that at its start; an HTTP request
/// would do it only by arriving, and this one may be carried out before, or instead.
pub(super) async fn prove_login(rules: &Rules, group: &Group, caller: &Caller) -> Result<(), GateError> {
    let members = group.pool.members();
    let any_healthy = members.iter().any(|member| member.replica.is_healthy());
    let mut outcome = Err(GateError::NoNode(format!("cluster group {} has no member", group.name())));
    for member in members.iter().filter(|member| member.replica.is_healthy() || !any_healthy) {
        outcome = prove_login_at(rules, &member.replica, caller).await;
        if matches!(outcome, Ok(()) | Err(GateError::Server(_))) || !any_healthy {
            break;
        }
    }
    outcome
}

async fn prove_login_at(rules: &Rules, replica: &Replica, caller: &Caller) -> Result<(), GateError> {
    let limit = rules.session.dial_timeout;
    if replica.access(rules, caller).stand_in.is_some() {
        return Ok(());
    }
    let proving = async {
        Inspector::open_as(replica, rules, limit, &caller.http_login(), Interface::Http)
            .await?
            .run("SELECT ''")
            .await
    };
    match within(limit, "dial_timeout", proving).await {
        Ok(_) => Ok(()),
        Err(ConnectionError::Exception(exception)) => Err(GateError::Server(exception)),
        Err(ConnectionError::Io(error)) => Err(GateError::unreachable(&replica.name, error)),
    }
}
