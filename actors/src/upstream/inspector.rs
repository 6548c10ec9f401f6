//! The gateway's own connection to a ClickHouse server, under the service login: probes and discovery.

use std::time::Duration;

use housegate_proto::{ClientHello, Query, Revision, Setting};

use super::{Connection, ConnectionError};
use crate::error::code;
use crate::pool::Replica;
use crate::rules::Rules;

/// Results are plainest at this revision: no sparse columns, no profile events.
const REVISION: Revision = Revision::SETTINGS_AS_STRINGS;

pub(crate) struct Inspector {
    pub connection: Box<Connection>,
    /// A read-only login may not even ask to stay out of the query log.
    may_change_settings: bool,
}

impl Inspector {
    pub async fn open(replica: &Replica, rules: &Rules, budget: Duration) -> Result<Self, ConnectionError> {
        let login = replica.service_login(rules);
        let hello = ClientHello {
            client_name: "House Gate".to_owned(),
            version_major: 1,
            version_minor: 0,
            revision: REVISION,
            database: String::new(),
            user: login.as_ref().map_or("default", |login| &login.username).to_owned(),
            password: login.map(|login| login.password.expose().into()).unwrap_or_default(),
        };
        let connection =
            Connection::open(&replica.endpoint, rules.tls.upstream.as_ref(), budget, &hello).await?;
        Ok(Self { connection, may_change_settings: true })
    }

    /// Runs a SELECT of Strings.
    pub async fn select(&mut self, sql: &'static str) -> Result<Vec<Vec<String>>, ConnectionError> {
        if self.may_change_settings && self.connection.revision >= REVISION {
            let mut query = Query::new(sql);
            query.settings.push(Setting::new("log_queries", "0"));
            match self.connection.query(query).await {
                Err(error) if error.code() == Some(code::READONLY) => self.may_change_settings = false,
                outcome => return outcome,
            }
        }
        self.connection.query(Query::new(sql)).await
    }
}
