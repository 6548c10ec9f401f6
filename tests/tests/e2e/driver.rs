//! clickhouse-driver gets the same through a gateway as without one. The scenarios are in `scenarios.py`.

use housegate_tests::{ClickHouse, Cluster, Gateway, python};

fn compare(gateway: &Gateway, server: &ClickHouse, database: &str, compression: &str) {
    let (gateway, server) = (gateway.address().to_string(), server.address().to_string());
    python("scenarios.py", [&gateway, &server, database, compression]);
}

fn through_one_gateway(compression: &str) {
    let server = ClickHouse::shared();
    compare(Gateway::shared(), server, &server.create_database("driver"), compression);
}

fn across_nodes(compression: &str) {
    let cluster = Cluster::shared();
    let database = cluster.create_database(&cluster.clickhouse_b, "driver");
    compare(&cluster.a, &cluster.clickhouse_b, &database, compression);
}

#[test]
fn plain() {
    through_one_gateway("false");
}

#[test]
fn lz4() {
    through_one_gateway("lz4");
}

#[test]
fn zstd() {
    through_one_gateway("zstd");
}

#[test]
fn plain_across_nodes() {
    across_nodes("false");
}

#[test]
fn lz4_across_nodes() {
    across_nodes("lz4");
}

#[test]
fn zstd_across_nodes() {
    across_nodes("zstd");
}
