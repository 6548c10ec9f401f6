//! Stops a query whose client has gone.
//!
//! ClickHouse heeds a closed connection only between blocks, so a query that sleeps or waits within one
//! would run on. KILL QUERY reaches those too.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use housegate_proto::{ClientPacket, http, put_string};
use housegate_sql::quote_string;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use super::Dispatcher;
use super::lease::{Holder, Lease};
use crate::error::code;
use crate::net::within;
use crate::pool::{Interface, Replica};
use crate::shared::Shared;
use crate::upstream::{ConnectionError, Inspector, Login};

/// Lets a query that was only just sent appear in `system.processes`.
const HEAD_START: Duration = Duration::from_millis(200);
/// Bounds a kill, with its wait for others on the same replica.
const PATIENCE: Duration = Duration::from_secs(10);
/// More than a KILL takes to reach the server's list of queries.
const CLOCK_MARGIN: Duration = Duration::from_secs(1);
const WITHOUT_ID: [u8; 2] = [ClientPacket::Query.code(), 0];

/// Kills a query when dropped, unless it was dismissed.
pub(crate) struct Watch(Option<Orphan>);

/// The login that sent a query.
enum Sender {
    Native(Arc<Login>),
    Http(http::Login),
}

struct Orphan {
    shared: Arc<Shared>,
    replica: Arc<Replica>,
    login: Sender,
    id: Bytes,
    /// Our port, if the client chose the id. It may have reconnected and used that id again by now.
    port: Option<u16>,
}

impl Dispatcher {
    /// Watches the query that `opening` begins with, and gives it an id if it has none. The gateway at
    /// the other end of a hop does this by itself.
    pub fn watch(&self, lease: &Lease, id: &Bytes, opening: &mut Vec<u8>) -> Watch {
        let (Holder::Replica(pooled), Some(login)) = (&lease.holder, &self.login) else { return Watch(None) };
        let (id, port) = if opening.starts_with(&WITHOUT_ID) {
            let id = uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string();
            let mut field = Vec::new();
            put_string(&id, &mut field);
            opening.splice(1..WITHOUT_ID.len(), field);
            (id.into(), None)
        } else {
            (id.clone(), Some(lease.connection.local_port))
        };
        let (shared, replica) = (Arc::clone(&self.shared), Arc::clone(&pooled.replica));
        Watch(Some(Orphan { shared, replica, login: Sender::Native(Arc::clone(login)), id, port }))
    }
}

impl Watch {
    /// Watches the query `id`, which goes to the HTTP interface of `replica`. An id of our own needs no `port`.
    pub fn over_http(
        shared: &Arc<Shared>,
        replica: &Arc<Replica>,
        login: http::Login,
        id: &Bytes,
        port: Option<u16>,
    ) -> Self {
        let (shared, replica) = (Arc::clone(shared), Arc::clone(replica));
        Self(Some(Orphan { shared, replica, login: Sender::Http(login), id: id.clone(), port }))
    }

    pub fn dismiss(mut self) {
        self.0 = None;
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Some(orphan) = self.0.take() else { return };
        let Ok(runtime) = Handle::try_current() else { return };
        let (pending, abandoned) = (orphan.shared.groups.kills.subscribe(), Instant::now());
        runtime.spawn(async move {
            sleep(HEAD_START).await;
            if let Err(error) = within(PATIENCE, "the time for KILL QUERY", orphan.kill(abandoned)).await {
                let (replica, code) = (&*orphan.replica.name, error.code());
                tracing::warn!(replica, code, "cannot kill the query of a client that has gone");
            }
            drop(pending);
        });
    }
}

impl Orphan {
    async fn kill(&self, abandoned: Instant) -> Result<(), ConnectionError> {
        let _turn = self.replica.killing.acquire().await;
        let (own, interface) = match &self.login {
            Sender::Native(login) => {
                (http::Login::of(&login.hello.user, &login.hello.password), Interface::Native)
            }
            Sender::Http(login) => (login.clone(), Interface::Http),
        };
        let owner = match own.user.as_str() {
            _ if own.bearer.is_some() => "currentUser()".to_owned(),
            "" => quote_string("default"),
            user => quote_string(user),
        };
        let rules = self.shared.rules();
        let kill_as = async |login: &http::Login| {
            let mut inspector = Inspector::open_as(&self.replica, &rules, PATIENCE, login, interface).await?;
            // A proxy on the way changes the port. Then only its age tells the query from a successor.
            let is_ours = self.port.map_or_else(String::new, |port| {
                format!(
                    "AND (port = {port} OR elapsed > {})",
                    (abandoned.elapsed() + CLOCK_MARGIN).as_secs_f64()
                )
            });
            let id = hex::encode(&self.id);
            let sql = format!("KILL QUERY WHERE query_id = unhex('{id}') AND user = {owner} {is_ours} ASYNC");
            match inspector.run(&sql).await {
                Err(error) if error.code() != Some(code::NOTHING_TO_KILL) => Err(error),
                _ => Ok(()),
            }
        };
        let outcome = kill_as(&own).await;
        // Anyone may kill their own queries, but not everyone may read `system.processes` to find them.
        match (&outcome, self.replica.service_login(&rules)) {
            (Err(ConnectionError::Exception(_)), Some(service)) => {
                kill_as(&http::Login::of(&service.username, service.password.expose().as_bytes())).await
            }
            _ => outcome,
        }
    }
}
