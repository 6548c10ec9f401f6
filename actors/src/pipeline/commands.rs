//! The statements that the commit gate carries out itself: CREATE and DROP DATABASE, GRANT and REVOKE.

use std::time::Duration;

use housegate_membership::{Change, NetworkStateStore, Permission, Placement};
use housegate_policy::gate::{Tenant, bit, check_new_name};
use housegate_sql::quote_identifier;
use housegate_sql::rewrite::{Command, Grant};

use super::backstage::Backstage;
use crate::error::GateError;
use crate::rules::Rules;
use crate::shared::Shared;

/// How long a change may take to come back through the mirror before the client is answered regardless.
const MIRROR_PATIENCE: Duration = Duration::from_secs(5);

/// The change that a command asks for, or `None` if there is nothing to do. An error is the gate's reason.
pub(super) fn plan(
    shared: &Shared,
    tenant: &Tenant<'_>,
    command: &Command,
    physical: &str,
) -> Result<Option<Change>, String> {
    let parts = |grant: &Grant| {
        let accounts = tenant.grantees(grant)?;
        let bits = grant.actions.iter().fold(Permission::default(), |bits, action| bits | bit(*action));
        Ok::<_, String>((grant.database.clone(), accounts, bits))
    };
    Ok(Some(match command {
        Command::Use { .. } => return Ok(None),
        Command::CreateDatabase { database, if_not_exists: true } if tenant.sees(database) => {
            return Ok(None);
        }
        Command::CreateDatabase { database, .. } => {
            check_new_name(database, physical)?;
            let owner = tenant.account.clone();
            Change::Create { database: database.clone(), indexer_id: shared.cluster.indexer_id(), owner }
        }
        Command::DropDatabase { database, .. } => Change::Drop { database: database.clone() },
        Command::Grant(grant) => {
            parts(grant).map(|(database, accounts, bits)| Change::Grant { database, accounts, bits })?
        }
        Command::Revoke(grant) => {
            parts(grant).map(|(database, accounts, bits)| Change::Revoke { database, accounts, bits })?
        }
    }))
}

/// Where this node can keep a change. An error says why it has no such place.
pub(super) fn store(shared: &Shared) -> Result<&dyn NetworkStateStore, &'static str> {
    let view = shared.cluster.view();
    let is_alone = view.members().is_none() && view.peers().is_empty();
    match shared.store.as_deref().filter(|store| store.is_shared() || is_alone) {
        Some(_) if !is_alone && shared.cluster.indexer_id() == 0 => {
            Err("this node has no indexer_id to record as the owner")
        }
        Some(store) => Ok(store),
        None => {
            Err("this change could not be kept: other nodes share the network state, so it needs Redis with \
                     network_state.writable, or an observer that records it")
        }
    }
}

/// Refuses a change that must not be made, before any observer hears of it.
pub(super) async fn check(
    shared: &Shared,
    rules: &Rules,
    change: &Change,
    physical: &str,
) -> Result<(), GateError> {
    let database = change.database();
    let (is_known, is_here) = {
        let view = shared.cluster.view();
        (view.place(database) != Placement::Unknown, view.place(database) == Placement::Local)
    };
    match change {
        Change::Create { .. } if is_known => Err(GateError::DatabaseExists(database.to_owned())),
        Change::Create { .. } if !physical.is_empty() => {
            for mut replica in Backstage::on_each_replica(shared, rules).await? {
                if !replica.tables_of(physical, database, None).await?.is_empty() {
                    return Err(GateError::TablesRemain(database.to_owned()));
                }
            }
            Ok(())
        }
        Change::Drop { .. } if !is_here => Err(GateError::Unsupported(format!(
            "database {} is on another node than this session is tied to",
            quote_identifier(database)
        ))),
        _ => Ok(()),
    }
}

/// Makes a change in ClickHouse, and in `store` unless an observer keeps the record.
pub(super) async fn carry_out(
    shared: &Shared,
    rules: &Rules,
    change: &Change,
    physical: &str,
    store: Option<&dyn NetworkStateStore>,
) -> Result<(), GateError> {
    let (database, name) = (change.database(), quote_identifier(change.database()));
    // Tables go first, so that a failure leaves a database whose owner can try again.
    if matches!(change, Change::Drop { .. }) || physical.is_empty() && matches!(change, Change::Create { .. })
    {
        for mut replica in Backstage::on_each_replica(shared, rules).await? {
            match change {
                Change::Create { .. } => {
                    drop(replica.run("CREATE DATABASE", format!("CREATE DATABASE {name}")).await?)
                }
                _ if physical.is_empty() => {
                    drop(replica.run("DROP DATABASE", format!("DROP DATABASE IF EXISTS {name}")).await?)
                }
                _ => replica.drop_tables_of(physical, database).await?,
            }
        }
    }
    let Some(store) = store else { return Ok(()) };
    match (store.apply(change).await.map_err(|error| GateError::NotKept(error.to_string()))?, change) {
        (true, _) => tracing::info!(?change, "network state changed"),
        (false, Change::Create { .. }) => return Err(GateError::DatabaseExists(database.to_owned())),
        (false, _) => return Err(GateError::UnknownDatabase(database.to_owned())),
    }
    // The client's next statement must find it so. Another change may have overtaken it, hence the bound.
    let mirrored = shared.cluster.until(|view| view.network().is_some_and(|state| change.shows_in(state)));
    let _ = tokio::time::timeout(MIRROR_PATIENCE, mirrored).await;
    Ok(())
}
