//! ClickHouse's own `remote()`, a client of the latest revision, gets the same through a gateway as without.

use std::net::SocketAddr;

use housegate_tests::{ClickHouse, Cluster, Gateway};

const ROWS: &str = "
    SELECT number AS n, toString(number) AS text, toLowCardinality(toString(number % 9)) AS label,
           if(number % 1000 = 0, number, 0) AS sparse, if(number % 3 = 0, NULL, text) AS maybe,
           map(label, range(number % 3)) AS mapping, if(n % 2 = 0, n::Dynamic, text::Dynamic) AS dynamic,
           ('{\"a\":' || text || ',\"b\":{\"c\":\"' || label || '\"}}')::JSON AS json
    FROM numbers(20000)";

/// `{one}` stands for the table, and `{two}` for it as two shards, which send each other states.
const QUERIES: [&str; 6] = [
    "SELECT * FROM {one} ORDER BY n",
    "SELECT * FROM {one} WHERE n > 1e9",
    "SELECT label, count(), uniqExact(text), max(maybe) FROM {two} GROUP BY label WITH TOTALS ORDER BY label",
    "SELECT n, text, json FROM {two} ORDER BY n DESC LIMIT 1000",
    "SELECT sum(n) FROM {two} WHERE n GLOBAL IN (SELECT number * 7 FROM numbers(1000))",
    "SELECT n, (SELECT groupArray(number) FROM numbers(5)) AS scalar FROM {one} WHERE has(scalar, n) ORDER BY n",
];

fn remote(address: SocketAddr, shards: usize, table: &str) -> String {
    format!("remote('{}', {table}, 'svc', 's3cret')", vec![address.to_string(); shards].join(","))
}

fn sample_table(server: &ClickHouse) -> String {
    let table = format!("{}.t", server.create_database("remote"));
    server.sql(&format!("CREATE TABLE {table} ENGINE = MergeTree ORDER BY n AS {ROWS}"));
    table
}

/// Reads and writes `server` from another one, with `method` as the compression.
fn compare(gateway: &Gateway, server: &ClickHouse, method: &str) {
    let caller = ClickHouse::shared_b();
    let table = sample_table(server);
    let settings = format!("SETTINGS network_compression_method = '{method}'");
    for query in QUERIES {
        let [direct, relayed] = [server.address(), gateway.address()].map(|address| {
            let sql = query.replace("{one}", &remote(address, 1, &table));
            caller.sql(&format!("{} {settings}", sql.replace("{two}", &remote(address, 2, &table))))
        });
        assert!(direct == relayed, "{query}\ndirect:\n{direct:.500}\nrelayed:\n{relayed:.500}");
    }

    server.sql(&format!("CREATE TABLE {table}_copy AS {table}"));
    let copy = remote(gateway.address(), 1, &format!("{table}_copy"));
    caller.sql(&format!("INSERT INTO FUNCTION {copy} {settings} {ROWS}"));
    let rows = |table: &str| server.sql(&format!("SELECT * FROM {table} ORDER BY n"));
    assert!(rows(&format!("{table}_copy")) == rows(&table), "other rows arrived than were sent");

    let failing =
        format!("SELECT throwIf(n = 15000) FROM {} {settings}", remote(gateway.address(), 1, &table));
    assert!(caller.try_sql(&failing).unwrap_err().contains("Code: 395"));
}

#[test]
fn stored_frames() {
    compare(Gateway::shared(), ClickHouse::shared(), "NONE");
}

#[test]
fn lz4() {
    compare(Gateway::shared(), ClickHouse::shared(), "LZ4");
}

#[test]
fn zstd() {
    compare(Gateway::shared(), ClickHouse::shared(), "ZSTD");
}

/// `remote()` names no database at login, so it takes the router-only node to get it across.
#[test]
fn across_nodes() {
    let cluster = Cluster::shared();
    for method in ["NONE", "LZ4", "ZSTD"] {
        compare(&cluster.c, &cluster.clickhouse_a, method);
    }
}

/// `remote()` always uses frames. The same client goes without, and names a database, if its config says so.
#[test]
fn plain_and_to_a_database_on_a_peer() {
    let cluster = Cluster::shared();
    let server = &cluster.clickhouse_b;
    let table = sample_table(server);
    let database = table.trim_end_matches(".t");
    cluster.a.wait_database(database);
    let caller = ClickHouse::builder("caller")
        .config(&format!(
            "<clickhouse><remote_servers><gateway><shard><replica>\
             <host>127.0.0.1</host><port>{}</port><compression>false</compression>\
             <default_database>{database}</default_database>\
             </replica></shard></gateway></remote_servers></clickhouse>",
            cluster.a.address().port()
        ))
        .start();
    let relayed = caller.sql(&format!("SELECT * FROM cluster(gateway, {table}) ORDER BY n"));
    assert!(relayed == server.sql(&format!("SELECT * FROM {table} ORDER BY n")), "{relayed:.500}");
}
