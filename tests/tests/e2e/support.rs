//! Short forms that many tests share.

use std::net::SocketAddr;

use housegate_proto::Query;
use housegate_tests::{ClickHouse, Client, ClientError, Cluster, Gateway, Login, eventually};

/// The start of every exception that a gateway makes itself.
pub const OURS: &str = "House Gate: ";

/// Where a session is: its server's name and its database.
pub const WHERE: &str = "SELECT getMacro('replica') || ' ' || currentDatabase()";

/// A session as `default`.
#[track_caller]
pub fn connect(address: SocketAddr) -> Client {
    Client::connect(address, &Login::default()).expect("cannot log in")
}

#[track_caller]
pub fn connect_to(address: SocketAddr, database: &str) -> Client {
    Client::connect(address, &Login::default().database(database)).expect("cannot log in")
}

/// The error of a login that must fail.
#[track_caller]
pub fn login_error(address: SocketAddr, login: &Login) -> ClientError {
    Client::connect(address, login).expect_err("the login succeeded")
}

/// Where a new session in `database` lands, if anywhere.
pub fn locate(address: SocketAddr, database: &str) -> Result<String, ClientError> {
    Client::connect(address, &Login::default().database(database))?.value(WHERE)
}

/// Checks that the gateway itself raised `error`, with `code` and a message that holds `words`.
#[track_caller]
pub fn assert_ours(error: &ClientError, code: i32, words: &str) {
    let text = error.to_string();
    assert!(error.code() == Some(code) && text.contains(OURS) && text.contains(words), "{error:?}");
}

/// Waits until the gateway has no session and has lent no connection.
#[track_caller]
pub fn wait_at_rest(gateway: &Gateway) {
    eventually("the gateway is at rest", || {
        gateway.sessions().is_empty()
            && gateway.metric("clickhouse_proxy_active_connections") == 0.0
            && gateway.metric(r#"housegate_pool_connections{state="leased"}"#) == 0.0
            && gateway.metric(r#"housegate_pool_connections{state="pinned"}"#) == 0.0
    });
}

/// One way to a fresh database.
pub struct Route {
    pub address: SocketAddr,
    pub server: &'static ClickHouse,
    pub database: String,
}

impl Route {
    #[track_caller]
    pub fn connect(&self) -> Client {
        connect_to(self.address, &self.database)
    }

    #[track_caller]
    pub fn connect_at(&self, revision: u64) -> Client {
        let login = Login::default().database(&self.database).revision(revision);
        Client::connect(self.address, &login).expect("cannot log in")
    }

    /// Creates the table `t`.
    pub fn create_table(&self, columns: &str) {
        let database = &self.database;
        self.server
            .sql(&format!("CREATE TABLE {database}.t ({columns}) ENGINE = MergeTree ORDER BY tuple()"));
    }

    /// What the server itself says of `t`.
    pub fn select(&self, expressions: &str) -> String {
        self.server.sql(&format!("SELECT {expressions} FROM {}.t", self.database))
    }
}

/// Runs `test` directly, which shows that it expects what ClickHouse does, then through one gateway, and
/// then across two.
pub fn on_each_route(test: impl Fn(&Route)) {
    let server = ClickHouse::shared();
    println!("directly");
    test(&Route { address: server.address(), server, database: server.create_database("direct") });

    println!("through one gateway");
    test(&Route {
        address: Gateway::shared().address(),
        server,
        database: server.create_database("relayed"),
    });

    println!("across two gateways");
    let cluster = Cluster::shared();
    let server = &cluster.clickhouse_b;
    test(&Route {
        address: cluster.a.address(),
        server,
        database: cluster.create_database(server, "across"),
    });
}

/// `sql` without and with compression.
pub fn plain_and_compressed(sql: &str) -> [Query; 2] {
    [false, true].map(|compression| Query { compression, ..Query::new(sql.to_owned()) })
}
