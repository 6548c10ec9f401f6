//! Gateways with tenants before the shared servers, each with a physical database of its own.

use std::net::SocketAddr;

use housegate_proto::{Query, ServerPacket, Setting};
use housegate_tests::tenant_statements::{FOREIGN_DATABASE, PARAMETERS, foreign_fixture};
use housegate_tests::{
    ClickHouse, Client, ClientError, Gateway, GatewayBuilder, Login, Redis, Response, eventually,
    free_address, node_config,
};
use serde_json::{Value, json};

use crate::keys::{ALICE, BOB, Key};
use crate::site::guarded;

/// Has parameters, and no serialization that the test client cannot read.
const REVISION: u64 = 54460;

/// A session whose statements are all signed by one key, or by none.
pub struct Session {
    pub client: Client,
    pub key: Option<Key>,
    /// Sent with each statement.
    pub settings: Vec<Setting>,
}

impl Session {
    #[track_caller]
    pub fn of(key: Key, gateway: &Gateway, database: &str) -> Self {
        Self { key: Some(key), ..Self::unsigned(gateway.address(), database) }
    }

    #[track_caller]
    pub fn unsigned(address: SocketAddr, database: &str) -> Self {
        let login = Login::default().database(database).revision(REVISION);
        Self {
            client: Client::connect(address, &login).expect("cannot log in"),
            key: None,
            settings: Vec::new(),
        }
    }

    pub fn query(&self, sql: &str) -> Query {
        let mut query = self.key.map_or_else(|| Query::new(sql.to_owned()), |key| key.sign(sql));
        query.settings.extend(self.settings.iter().cloned());
        query.parameters = PARAMETERS.iter().map(|(name, value)| Setting::parameter(name, value)).collect();
        query
    }

    /// Runs a statement. An INSERT that asks for rows gets none.
    pub fn run(&mut self, sql: &str) -> Result<Response, ClientError> {
        self.client.send_query(&self.query(sql))?;
        let (mut packets, mut may_ask) = (Vec::new(), sql.starts_with("INSERT"));
        loop {
            let packet = self.client.next_packet()?.or_exception()?;
            let kind = packet.kind;
            packets.push(packet);
            match kind {
                ServerPacket::EndOfStream => return Ok(Response { packets }),
                ServerPacket::Data if std::mem::take(&mut may_ask) => self.client.end_upload()?,
                _ => {}
            }
        }
    }

    /// The rows of a statement that must succeed, as lines of values with spaces between them.
    #[track_caller]
    pub fn ok(&mut self, sql: &str) -> String {
        match self.run(sql).and_then(|response| response.rows()) {
            Ok(rows) => rows.iter().map(|row| row.join(" ")).collect::<Vec<_>>().join("\n"),
            Err(error) => panic!("{sql}\nfailed: {error}"),
        }
    }

    /// The message of a statement that must fail with `code`, and say `words`.
    #[track_caller]
    pub fn fails(&mut self, sql: &str, code: i32, words: &str) -> String {
        let Err(error) = self.run(sql) else { panic!("{sql}\nsucceeded") };
        let message = error.to_string();
        assert!(error.code() == Some(code) && message.contains(words), "{sql}\n{message}");
        message
    }

    /// All that a statement shows to its client, be it column names, rows or an error.
    #[track_caller]
    pub fn all_of(&mut self, sql: &str) -> String {
        match self.run(sql) {
            Ok(response) => match response.rows() {
                Ok(rows) => format!("{:?} {rows:?}", response.column_names()),
                Err(_) => response.blocks().map(|block| String::from_utf8_lossy(&block.bytes)).collect(),
            },
            Err(ClientError::Exception(exception)) => {
                format!("{} {}", exception.message, exception.stack_trace)
            }
            Err(error) => panic!("{sql}\nbroke the session: {error}"),
        }
    }

    /// Creates `database` with the table `t (id UInt32)`, which holds `id`.
    #[track_caller]
    pub fn create(&mut self, database: &str, id: u32) {
        self.ok(&format!("CREATE DATABASE {database}"));
        self.ok(&format!("CREATE TABLE {database}.t (id UInt32) ENGINE = MergeTree ORDER BY id"));
        self.ok(&format!("INSERT INTO {database}.t VALUES ({id})"));
    }
}

/// Gives Bob the database with the marked row.
pub fn add_rival(gateway: &Gateway) {
    let mut bob = Session::of(BOB, gateway, "");
    bob.ok(&format!("CREATE DATABASE {FOREIGN_DATABASE}"));
    for sql in foreign_fixture() {
        bob.ok(&sql);
    }
}

pub fn with_tenants(server: &ClickHouse, physical: &str) -> GatewayBuilder {
    guarded(server.address()).config(json!({ "rewriter": { "physical_database": physical } }))
}

/// One gateway, which keeps its tenants' changes in a file.
pub struct Single {
    pub gateway: Gateway,
    pub physical: String,
}

impl Single {
    pub fn start(changes: Value) -> Self {
        let physical = ClickHouse::shared().create_database("phys");
        Self { gateway: with_tenants(ClickHouse::shared(), &physical).config(changes).start(), physical }
    }

    /// Alice has `shop.t` with the row 1, and Bob has the marked row.
    pub fn furnished(changes: Value) -> Self {
        let node = Self::start(changes);
        node.session(ALICE, "").create("shop", 1);
        add_rival(&node.gateway);
        node
    }

    #[track_caller]
    pub fn session(&self, key: Key, database: &str) -> Session {
        Session::of(key, &self.gateway, database)
    }

    /// The tables in the physical database, a line each.
    pub fn stored_tables(&self) -> String {
        ClickHouse::shared().sql(&format!("SHOW TABLES FROM {}", self.physical))
    }
}

/// Two gateways that gossip, and keep their tenants' changes in Redis.
pub struct Pair {
    pub a: Gateway,
    pub b: Gateway,
    pub redis: Redis,
    pub physical: String,
}

impl Pair {
    /// Merges what `changes` returns for `a` or `b` over that node's config.
    pub fn start(changes: impl Fn(&str) -> Value) -> Self {
        let (redis, gossip) = (Redis::start(), [free_address(), free_address()]);
        let physical = ClickHouse::shared().create_database("phys");
        ClickHouse::shared_b().sql(&format!("CREATE DATABASE {physical}"));
        let [a, b] = [("a", 0, ClickHouse::shared()), ("b", 1, ClickHouse::shared_b())].map(
            |(name, index, server)| {
                with_tenants(server, &physical)
                    .config(node_config(name, index as u64 + 1, gossip[index], &[gossip[1 - index]]))
                    .config(json!({ "network_state": { "source": redis.address(), "writable": true } }))
                    .config(changes(name))
                    .spawn()
            },
        );
        for (node, other) in [(&a, "b"), (&b, "a")] {
            node.wait_ready();
            node.wait_node(other, "ready");
        }
        Self { a, b, redis, physical }
    }

    /// Alice has `shop.t` with the row 1 on `a`, and `crm.t` with the row 2 on `b`.
    pub fn furnished(changes: impl Fn(&str) -> Value) -> Self {
        let pair = Self::start(changes);
        Session::of(ALICE, &pair.a, "").create("shop", 1);
        Session::of(ALICE, &pair.b, "").create("crm", 2);
        pair.wait_databases(ALICE, "crm\nshop");
        pair
    }

    /// Waits until both nodes list these databases for `key`.
    #[track_caller]
    pub fn wait_databases(&self, key: Key, names: &str) {
        for node in [&self.a, &self.b] {
            let mut session = Session::of(key, node, "");
            eventually("the change has reached the node", || session.ok("SHOW DATABASES") == names);
        }
    }
}

/// What a server's query log has under this `log_comment`.
pub fn logged(server: &ClickHouse, comment: &str, columns: &str) -> String {
    server.sql("SYSTEM FLUSH LOGS query_log");
    server.sql(&format!(
        "SELECT DISTINCT {columns} FROM system.query_log WHERE log_comment = '{comment}' ORDER BY 1 FORMAT TSVRaw"
    ))
}
