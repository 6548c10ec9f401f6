//! KILL QUERY: the gateway takes it to every server of every node, narrowed to the caller's own queries.
//!
//! What the servers answer becomes a SELECT, so that ClickHouse writes the result in the client's format.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use housegate_membership::NodeState;
use housegate_policy::Identity;
use housegate_proto::http::Login;
use housegate_proto::rpc::peer::{KillReply, KilledQuery};
use housegate_sql::rewrite::{KillQuery, restore_error};
use housegate_sql::{Statement, quote_string};

use super::route::groups_of;
use super::shared_login::owner_prefix;
use super::{Decision, Request, authenticate};
use crate::error::GateError;
use crate::groups::Group;
use crate::net::within;
use crate::peer::ask_to_kill;
use crate::pool::{Interface, Replica};
use crate::rules::Rules;
use crate::shared::Shared;
use crate::upstream::{ConnectionError, Inspector};

/// Bounds a KILL on one server, with its wait for others there.
pub(crate) const KILL_PATIENCE: Duration = Duration::from_secs(60);
/// The result must fit ClickHouse's `max_query_size`, so it lists this many queries, and so much of their text.
const MAX_LISTED: usize = 500;
const MAX_LISTED_TEXT_BYTES: usize = 64 << 10;
const COLUMNS: &str = "kill_status String, query_id String, user String, query String";

/// One KILL QUERY, and whose it is.
struct Kill<'a> {
    shared: &'a Arc<Shared>,
    rules: &'a Rules,
    request: &'a Request<'a>,
    identity: &'a Identity,
    query: &'a KillQuery<'a>,
}

/// One server to ask, and how.
#[derive(PartialEq)]
struct Order {
    login: Login,
    sql: String,
    /// Present where the login is not the caller's own.
    prefix: Option<String>,
}

/// Carries out a KILL QUERY, and leaves in `decision` the statement that reports on it.
pub(super) async fn kill(
    shared: &Arc<Shared>,
    rules: &Rules,
    request: &Request<'_>,
    decision: &mut Decision,
) -> Result<(), GateError> {
    let Some(query) = &KillQuery::parse(request.sql) else { return Ok(()) };
    let kill = Kill { shared, rules, request, identity: &decision.identity, query };
    let narrowed =
        kill.narrowed(decision.group.as_deref().and_then(|group| kill.prefix(group)).as_deref())?;
    let peers = shared.cluster.view().peers().to_vec();
    let peers =
        peers.iter().filter(|peer| peer.gossips && peer.state != NodeState::Dead).map(|peer| async move {
            let unanswered = |cause| KillReply {
                failure: Some(format!("node {}: {cause}", peer.id)),
                ..KillReply::default()
            };
            ask_to_kill(shared, peer, request).await.unwrap_or_else(unanswered)
        });
    let (here, elsewhere) = join(kill.on_this_node(), join_all(peers)).await;
    let (mut queries, mut failure) = (Vec::new(), None);
    for reply in [here].into_iter().chain(elsewhere) {
        queries.extend(reply.queries);
        failure = failure.or(reply.failure);
    }
    // Nodes that share servers have found the same queries.
    queries.sort_by(|one, other| one.id.cmp(&other.id));
    queries.dedup_by(|one, other| one.id == other.id && one.sql == other.sql);

    let sql = match failure {
        _ if !queries.is_empty() => {
            decision.statement = Statement::Read;
            listing(&queries)
        }
        Some(failure) => {
            return Err(GateError::NoNode(format!("KILL QUERY found nothing, but did not reach {failure}")));
        }
        // ClickHouse says in its own way that nothing matches, or what is wrong with the statement.
        None => narrowed,
    };
    decision.rewritten.get_or_insert_default().sql = Some(format!("{sql} {}", query.output()).into());
    Ok(())
}

/// This node's part in a KILL QUERY that runs on another.
pub(crate) async fn kill_for_peer(
    shared: &Arc<Shared>,
    rules: &Rules,
    request: &Request<'_>,
) -> Result<KillReply, GateError> {
    let identity = authenticate(rules, request).await?;
    let Some(query) = KillQuery::parse(request.sql) else { return Ok(KillReply::default()) };
    Ok(Kill { shared, rules, request, identity: &identity, query: &query }.on_this_node().await)
}

impl Kill<'_> {
    /// How the ids of the caller's queries begin in `group`, if its login there is not its own.
    fn prefix(&self, group: &Group) -> Option<String> {
        let is_shared = self.rules.has_tenants() || group.shares_login(self.rules, self.request.caller);
        is_shared.then(|| owner_prefix(self.rules, self.identity).unwrap_or_default())
    }

    fn narrowed(&self, prefix: Option<&str>) -> Result<String, GateError> {
        let is_walled = self.rules.has_tenants();
        let narrowed =
            self.query.narrowed(prefix.unwrap_or_default(), is_walled, &|name| self.request.parameter(name));
        narrowed.map_err(GateError::Sql)
    }

    async fn on_this_node(&self) -> KillReply {
        let Self { shared, rules, request, .. } = *self;
        let mut orders: Vec<(Arc<Replica>, Order)> = Vec::new();
        for group in groups_of(shared, rules, request.caller, self.identity.signer).await {
            let prefix = self.prefix(&group);
            let Ok(sql) = self.narrowed(prefix.as_deref()) else { continue };
            for member in group.pool.members().iter() {
                let replica = &member.replica;
                let login = replica.access(rules, request.caller).http_login(request.caller);
                let order = Order { login, sql: sql.clone(), prefix: prefix.clone() };
                if !orders.iter().any(|(other, known)| other.name == replica.name && *known == order) {
                    orders.push((Arc::clone(replica), order));
                }
            }
        }
        let outcomes = join_all(orders.iter().map(|(replica, order)| self.on_server(replica, order))).await;
        let mut reply = KillReply::default();
        for ((replica, order), outcome) in orders.iter().zip(outcomes) {
            match outcome {
                Ok(rows) => reply.queries.extend(rows.into_iter().filter_map(|row| self.shown(row, order))),
                Err(ConnectionError::Io(error)) if replica.is_healthy() => {
                    reply.failure = Some(format!("{}: {error}", replica.name));
                }
                Err(_) => {}
            }
        }
        reply
    }

    async fn on_server(&self, replica: &Replica, order: &Order) -> Result<Vec<Vec<String>>, ConnectionError> {
        let limit = self.rules.session.dial_timeout;
        let killing = async {
            let _turn = replica.killing_for_clients.acquire().await;
            let opening = Inspector::open_as(replica, self.rules, limit, &order.login, Interface::Native);
            let mut inspector = within(limit, "dial_timeout", opening).await?;
            let rows = inspector.run(&order.sql).await;
            inspector.hang_up().await;
            rows
        };
        within(KILL_PATIENCE, "the time for KILL QUERY", killing).await
    }

    /// A row of the server's answer in the caller's own terms.
    fn shown(&self, row: Vec<String>, order: &Order) -> Option<KilledQuery> {
        let [status, mut id, mut user, mut sql] = row.try_into().ok()?;
        if let Some(prefix) = &order.prefix {
            id = id.strip_prefix(prefix.as_str())?.to_owned();
            self.request.caller.name().clone_into(&mut user);
        }
        if let Some(tenancy) = self.rules.tenancy.as_ref().filter(|tenancy| !tenancy.keeps_names()) {
            sql = restore_error(&sql, &tenancy.settings.physical_database);
        }
        sql.truncate(sql.floor_char_boundary(MAX_LISTED_TEXT_BYTES));
        Some(KilledQuery { status, id, user, sql })
    }
}

fn listing(queries: &[KilledQuery]) -> String {
    let listed = queries.get(..MAX_LISTED).unwrap_or(queries);
    let row = |KilledQuery { status, id, user, sql }: &KilledQuery| {
        let sql = &sql[..sql.floor_char_boundary(MAX_LISTED_TEXT_BYTES / listed.len())];
        format!("({})", [status.as_str(), id, user, sql].map(quote_string).join(", "))
    };
    format!("SELECT * FROM values('{COLUMNS}', {})", listed.iter().map(row).collect::<Vec<_>>().join(", "))
}
