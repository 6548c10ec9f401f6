//! A client that connects and reconnects as clickhouse-driver does, and records all that it sees.
//!
//! It pings a used connection before each query and reconnects if that fails, tries its other address
//! when connecting or logging in fails, and hangs up after an error. It never repeats a query.

use std::io::ErrorKind;
use std::time::Duration;

use housegate_tests::{Client, ClientError};

use super::Journal;
use crate::cluster::{Cluster, Node, login};
use crate::history::{Operation, Outcome, Work};

pub(crate) struct Driver<'a> {
    cluster: &'a Cluster,
    pub(super) journal: &'a Journal,
    name: &'a str,
    /// The first is the one in use.
    entries: Vec<Node>,
    home: &'static str,
    connection: Option<Client>,
    /// The database that the session should be in.
    pub(super) database: &'static str,
}

impl<'a> Driver<'a> {
    pub fn new(
        cluster: &'a Cluster,
        journal: &'a Journal,
        name: &'a str,
        entries: &[Node],
        home: &'static str,
    ) -> Self {
        Self { cluster, journal, name, entries: entries.to_vec(), home, connection: None, database: home }
    }

    /// Gets ready for a query, in a new session if need be. A failure is recorded.
    pub fn connect(&mut self) -> bool {
        if self.keeps_session() {
            return true;
        }
        let login = login(self.home);
        self.connection =
            self.try_entries(|cluster, node| Client::connect(cluster.address(node.native_port), &login));
        self.database = self.home;
        self.connection.is_some()
    }

    /// Tries `open` on each address in turn. If none will do, that is recorded.
    pub(super) fn try_entries<C>(
        &mut self,
        open: impl Fn(&Cluster, Node) -> Result<C, ClientError>,
    ) -> Option<C> {
        let started_at = self.journal.now();
        let mut failure = None;
        for _ in 0..self.entries.len() {
            match open(self.cluster, self.entries[0]) {
                Ok(connection) => return Some(connection),
                Err(error) => failure = Some(self.operation(started_at, Work::Login, Err(error))),
            }
            self.entries.rotate_left(1);
        }
        failure.into_iter().for_each(|operation| self.journal.record(operation));
        None
    }

    /// Pings, and says whether the session is still there.
    pub fn keeps_session(&mut self) -> bool {
        let started_at = self.journal.now();
        let Some(Err(error)) = self.connection.as_mut().map(Client::ping) else {
            return self.connection.is_some();
        };
        // A driver hides a failed ping, but not the time that it spent hanging in one.
        let operation = self.operation(started_at, Work::Login, Err(error));
        if operation.outcome == Outcome::TimedOut {
            self.journal.record(operation);
        }
        self.hang_up();
        false
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    /// Runs `request`, which may fill in `work`, and records it. Says whether it succeeded.
    pub(super) fn perform(
        &mut self,
        mut work: Work,
        request: impl FnOnce(&mut Client, &mut Work) -> Result<(), ClientError>,
    ) -> bool {
        let Some(mut client) = self.connection.take() else { return false };
        let started_at = self.journal.now();
        let result = request(&mut client, &mut work);
        self.connection = result.is_ok().then_some(client);
        self.journal.record(self.operation(started_at, work, result));
        self.connection.is_some()
    }

    pub(super) fn operation(
        &self,
        started_at: Duration,
        work: Work,
        result: Result<(), ClientError>,
    ) -> Operation {
        let outcome = match result {
            Ok(()) => Outcome::Done,
            Err(ClientError::Exception(exception)) => {
                Outcome::Exception { code: exception.code, message: exception.message }
            }
            Err(ClientError::Io(error))
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) =>
            {
                Outcome::TimedOut
            }
            Err(ClientError::Io(error)) => Outcome::Disconnected(error.to_string()),
            Err(error) => Outcome::Garbled(error.to_string()),
        };
        Operation {
            client: self.name.to_owned(),
            entry: self.entries[0].name.to_owned(),
            can_fail_over: self.entries.len() > 1,
            started_at,
            ended_at: self.journal.now(),
            work,
            outcome,
        }
    }
}
