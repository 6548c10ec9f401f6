//! Gateways with an MCP endpoint, and the tables that the tests use.

use std::net::SocketAddr;
use std::sync::LazyLock;

use housegate_tests::{
    ClickHouse, Gateway, GatewayBuilder, McpClient, OidcProvider, eventually, free_address, unique_name,
};
use serde_json::{Value, json};

use crate::site::patient;

/// The name of the server, and the login that it sees.
pub const WHERE: &str = "SELECT getMacro('replica'), currentUser()";

pub const BUILT_IN: [&str; 6] =
    ["execute_query", "write_query", "list_clusters", "list_databases", "list_tables", "describe_table"];

/// The config of a gateway before `server`, with an endpoint on a free port.
pub fn before(server: &ClickHouse) -> Value {
    json!({
        "upstream": server.address(),
        "upstream_http": server.url(),
        "mcp": { "listen": free_address() },
    })
}

pub fn start(changes: Value) -> Gateway {
    patient().config(before(ClickHouse::shared())).config(changes).start()
}

/// A gateway that verifies the tokens of the shared provider, and runs their queries as `svc`.
pub fn verifying() -> GatewayBuilder {
    patient().config(json!({
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "auth": { "provider": "oidc", "oidc": OidcProvider::shared().settings() },
        "mcp": { "listen": free_address() },
    }))
}

pub fn token(user: &str, groups: &[&str]) -> String {
    OidcProvider::shared().token(user, json!({ "groups": groups }))
}

pub fn url(address: SocketAddr) -> String {
    format!("http://{address}")
}

/// A server whose users `ann` and `bob` have tokens for passwords, and may each read one view of `apart`. `guest`
/// takes any password, and `reader` may change no setting.
pub struct Guarded {
    pub server: ClickHouse,
    pub tokens: [String; 2],
}

impl Guarded {
    pub fn shared() -> &'static Self {
        static GUARDED: LazyLock<Guarded> = LazyLock::new(|| {
            let (names, tokens) = (["ann", "bob"], ["ann", "bob"].map(|name| token(name, &[])));
            let user = |(name, token): (&&str, &String)| {
                let grant = format!("<grants><query>GRANT SELECT ON apart.{name}</query></grants>");
                format!("<{name}><password>{token}</password>{grant}</{name}>")
            };
            let users: String = names.iter().zip(&tokens).map(user).collect();
            let server = ClickHouse::builder("guarded")
                .users(&format!(
                    "<clickhouse><profiles><strict><readonly>1</readonly></strict></profiles><users>{users}\
                     <guest><no_password/></guest><reader><password/><profile>strict</profile></reader>\
                     </users></clickhouse>"
                ))
                .start();
            server.sql("CREATE DATABASE apart");
            for name in names {
                server.sql(&format!("CREATE VIEW apart.{name} AS SELECT currentUser()"));
            }
            Guarded { server, tokens }
        });
        &GUARDED
    }

    pub fn gateway(&self, changes: Value) -> Gateway {
        patient().config(before(&self.server)).config(changes).start()
    }
}

/// The cluster groups `main` and `batch`, on the shared servers `a` and `b`.
pub fn two_groups() -> Value {
    let cluster = |server: &ClickHouse| json!({ "endpoint": server.url() });
    json!({
        "clusters": { "a": cluster(ClickHouse::shared()), "b": cluster(ClickHouse::shared_b()) },
        "cluster_groups": { "main": { "members": ["a"] }, "batch": { "members": ["b"] } },
    })
}

/// A gateway with the defaults, for tests that count nothing.
pub fn shared() -> &'static Gateway {
    static GATEWAY: LazyLock<Gateway> = LazyLock::new(|| start(json!({})));
    GATEWAY.show_log_on_panic();
    &GATEWAY
}

pub fn address(gateway: &Gateway) -> SocketAddr {
    serde_json::from_value(gateway.config()["mcp"]["listen"].take()).unwrap()
}

pub fn client(gateway: &Gateway) -> McpClient {
    client_at(gateway, "/mcp")
}

pub fn client_at(gateway: &Gateway, path: &str) -> McpClient {
    McpClient::connect(address(gateway), path)
}

/// Every built-in tool, the views of `database`, and inserts into its `events`.
pub fn tools_for(database: &str) -> Value {
    let named =
        |name: &str| json!({ "type": if name == "write_query" { "write" } else { "read" }, "name": name });
    let made = [
        json!({ "type": "read", "view_regexp": format!(r"^{database}\.v_") }),
        json!({ "type": "write", "table_regexp": format!(r"^{database}\.events$"), "prefix": "add_" }),
    ];
    BUILT_IN.into_iter().map(named).chain(made).collect()
}

/// Creates what `agent.py` expects.
pub fn fixture(database: &str) -> [String; 2] {
    let kind = "Enum8('click' = 1, 'view' = 2)";
    let notes = json!({ "title": "By note", "description": "Events with a note", "params": { "note": "The exact text" } });
    [
        format!(
            "CREATE TABLE {database}.events (id UInt64, note String DEFAULT 'none', score Nullable(Int32), \
             tags Array(LowCardinality(String)), kind {kind}, at DateTime('UTC'), price Decimal(30, 10), \
             twice UInt64 MATERIALIZED id * 2) ENGINE = MergeTree ORDER BY id"
        ),
        format!(
            "CREATE VIEW {database}.v_by_note AS SELECT id FROM {database}.events \
             WHERE note = {{note:String}} AND has({{kinds:Array({kind})}}, kind) COMMENT '{notes}'"
        ),
    ]
}

pub fn furnish(server: &ClickHouse, database: &str) {
    fixture(database).iter().for_each(|sql| drop(server.sql(sql)));
}

#[track_caller]
pub fn assert_fails(outcome: Result<Value, String>, words: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.contains(words)), "expected {words:?}: {outcome:?}");
}

/// A query that sends nothing, and runs until it is stopped.
pub struct Endless<'a> {
    server: &'a ClickHouse,
    mark: String,
}

impl<'a> Endless<'a> {
    pub fn on(server: &'a ClickHouse) -> Self {
        Self { server, mark: unique_name("endless") + "_" }
    }

    pub fn sql(&self) -> String {
        self.select("sum(sleepEachRow(0.05))")
    }

    /// The same with other columns, which may send rows.
    pub fn select(&self, columns: &str) -> String {
        format!("SELECT {columns} AS {} FROM numbers(6000) SETTINGS max_block_size = 1", self.mark)
    }

    #[track_caller]
    pub fn wait_running(&self, is_running: bool) {
        let sql = format!(
            "SELECT count() > 0 FROM system.processes WHERE query LIKE '%AS {}%' AND query_id != queryID()",
            self.mark
        );
        eventually("the query has started or stopped", || (self.server.sql(&sql) == "1") == is_running);
    }
}
