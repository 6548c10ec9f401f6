//! `remote()` legs: how our own ClickHouse reads a table on another node, through this gateway.
//!
//! No peer token enters SQL. The password in a `remote()` call is a pass that this node alone knows. It
//! leads to one peer, only reads, carries no more rights than the client's login, and ends with its query.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use housegate_membership::Peer;
use housegate_policy::{Address, Principal, RemoteDatabase};
use housegate_proto::Envelope;
use housegate_sql::Statement;
use housegate_sql::rewrite::{Location, Refused, Remote};
use parking_lot::Mutex;

use super::{Destination, Request};
use crate::error::GateError;
use crate::rules::Rules;
use crate::settings::HostPort;
use crate::shared::Shared;

/// What a pass stands for.
pub(crate) struct Leg {
    pub peers: Vec<Arc<Peer>>,
    /// A database that those peers hold.
    pub database: String,
    /// The client of the query, and its login.
    pub client: SocketAddr,
    pub is_certified: bool,
    pub user: String,
    pub password: Vec<u8>,
    pub principal: Option<Arc<Principal>>,
    pub signer: Option<Address>,
    is_open: AtomicBool,
}

impl Leg {
    pub(super) fn admit(&self, statement: &Statement) -> Result<(), GateError> {
        if self.is_open.load(Relaxed) && statement.is_read() {
            return Ok(());
        }
        Err(GateError::LoginDenied("a remote() leg only reads, and only while its query runs".to_owned()))
    }
}

/// The legs of all running queries, by pass.
#[derive(Clone, Default)]
pub(crate) struct Legs(Arc<Mutex<HashMap<String, Arc<Leg>>>>);

impl Legs {
    pub fn find(&self, pass: &str) -> Option<Arc<Leg>> {
        self.0.lock().get(pass).cloned()
    }
}

/// Keeps one leg open until dropped.
pub(super) struct Pass {
    legs: Legs,
    pub remote: RemoteDatabase,
    leg: Arc<Leg>,
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.leg.is_open.store(false, Relaxed);
        self.legs.0.lock().remove(self.remote.password());
    }
}

/// Finds the databases of one statement, and issues a pass for each other node that it needs.
pub(super) struct Itinerary<'a> {
    shared: &'a Shared,
    rules: &'a Rules,
    request: &'a Request<'a>,
    signer: Option<Address>,
    passes: RefCell<Vec<Pass>>,
    /// Why a database could not be reached. The rewriter's catalog has no way to say so.
    failure: RefCell<Option<GateError>>,
}

impl<'a> Itinerary<'a> {
    pub fn new(
        shared: &'a Shared,
        rules: &'a Rules,
        request: &'a Request<'a>,
        signer: Option<Address>,
    ) -> Self {
        Self { shared, rules, request, signer, passes: RefCell::default(), failure: RefCell::default() }
    }

    /// How to reach a database, if it is on another node.
    pub fn remote(&self, database: &str) -> Result<Option<RemoteDatabase>, GateError> {
        let peers = match Destination::of(&self.shared.cluster.view(), database) {
            Some(Destination::Peers(peers)) => peers,
            Some(Destination::Nowhere(error)) => return Err(error),
            _ => return Ok(None),
        };
        let Some(first) = peers.first() else { return Ok(None) };
        if let Some(pass) = self.passes.borrow().iter().find(|pass| pass.leg.peers == peers) {
            return Ok(Some(pass.remote.clone()));
        }
        if !first.gossips && !self.rules.replace_logins {
            return Err(GateError::Unsupported(format!(
                "node {} does not gossip, so it would read its tables under its service login rather than yours",
                first.id
            )));
        }
        let inner =
            Envelope::Peer { address: &self.shared.callback.to_string(), forwarded: false }.to_string();
        let user =
            Envelope::Route { target: &HostPort::new(&first.host, first.port).to_string(), inner: &inner }
                .to_string();
        let secret = hex::encode(rand::random::<[u8; 16]>());
        let remote =
            RemoteDatabase::new(first.indexer_id, self.shared.callback.to_string(), user, secret.clone());
        let caller = self.request.caller;
        let leg = Arc::new(Leg {
            peers,
            database: database.to_owned(),
            client: caller.address,
            is_certified: caller.is_certified,
            user: caller.user.clone(),
            password: caller.password.clone(),
            principal: caller.principal.clone(),
            signer: self.signer,
            is_open: AtomicBool::new(true),
        });
        self.shared.legs.0.lock().insert(secret, Arc::clone(&leg));
        self.passes.borrow_mut().push(Pass { legs: self.shared.legs.clone(), remote: remote.clone(), leg });
        Ok(Some(remote))
    }

    /// [`Itinerary::remote`] for the built-in rewriter. A failure comes out of [`Itinerary::finish`].
    pub fn locate(&self, database: &str) -> Location {
        let remote = self.remote(database).map_err(|error| self.failure.replace(Some(error)));
        remote.ok().flatten().map_or(Location::Here, |remote| {
            let (password, is_secure) = (remote.password().to_owned(), self.rules.tls.client_port.is_some());
            Location::Remote(Remote { address: remote.address, user: remote.user, password, is_secure })
        })
    }

    /// The outcome of a rewrite, and the passes that it needs.
    pub fn finish<T>(self, outcome: Result<T, Refused>) -> Result<(T, Vec<Pass>), GateError> {
        let rewritten = self.failure.take().map_or_else(|| outcome.map_err(GateError::Sql), Err)?;
        Ok((rewritten, self.passes.into_inner()))
    }
}
