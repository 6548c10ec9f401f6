//! `/mcp/{cluster}`: cluster groups, and the servers that a template gives.

use housegate_tests::{
    Authority, ClickHouse, FaultRelay, Gateway, Haproxy, McpClient, eventually, free_address, unique_name,
};
use serde_json::{Value, json};

use super::sdk::run_agent;
use super::support::{
    Endless, Guarded, WHERE, address, assert_fails, client_at, furnish, token, tools_for, two_groups, url,
    verifying,
};
use crate::site::patient;

const POOLS: &str = "housegate_mcp_template_pools";

/// Relays on one port, by which the clusters `2` and `3` lead to two servers.
struct Hosts([FaultRelay; 2]);

impl Hosts {
    fn start([first, second]: [&ClickHouse; 2]) -> Self {
        let port = free_address().port();
        Self([(2, first), (3, second)].map(|(host, server)| {
            FaultRelay::start_at(([127, 0, 0, host], port).into(), server.http_address())
        }))
    }

    fn template(&self) -> Value {
        json!({ "mcp": { "clickhouse": { "host": "127.0.0.{cluster}", "port": self.0[0].address().port() } } })
    }

    fn connections(&self) -> [usize; 2] {
        self.0.each_ref().map(FaultRelay::connections)
    }
}

fn agent(gateway: &Gateway, cluster: &str, token: &str) -> McpClient {
    client_at(gateway, &format!("/mcp/{cluster}")).bearer(token)
}

/// A gateway that passes tokens on, and a token that the [`Guarded`] server takes.
fn passing_on(hosts: &Hosts, multicluster: Value) -> (Gateway, String) {
    let config = json!({
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "credential_replace_enabled": true,
        "mcp": { "listen": free_address(), "bearer": "passthrough", "username_claim": "sub", "multicluster": multicluster },
    });
    (patient().config(config).config(hosts.template()).start(), token("guest", &[]))
}

#[test]
fn the_sdk_reaches_each_cluster_group_through_any_gateway() {
    let database = unique_name("twin");
    let config = json!({ "mcp": { "multicluster": {}, "tools": tools_for(&database) } });
    let gateways = [(); 2].map(|()| verifying().config(two_groups()).config(config.clone()).start());
    let ([one, other], token) =
        (gateways.each_ref().map(|it| address(it).port().to_string()), token("ann", &[]));
    for (server, name, path) in
        [(ClickHouse::shared(), "a", "/mcp/main"), (ClickHouse::shared_b(), "b", "/mcp/batch")]
    {
        server.sql(&format!("CREATE DATABASE {database}"));
        furnish(server, &database);
        run_agent(&[&database, name, "http", path, &one, &other, "--token", &token]);
    }

    let listed = agent(&gateways[0], "batch", &token).call("list_clusters", json!({})).unwrap();
    let entry =
        |name: &str| json!({ "name": name, "path": format!("/mcp/{name}"), "current": name == "batch" });
    assert_eq!(listed, json!({ "clusters": [entry("batch"), entry("main")], "count": 2 }));
    for path in ["/mcp", "/mcp/", "/mcp/other", "/mcp/a"] {
        assert_eq!(client_at(&gateways[0], path).bearer(&token).request("tools/list", json!({})).status, 404);
    }
    let refused = client_at(&gateways[0], "/mcp/main").request("tools/list", json!({}));
    let path = "/.well-known/oauth-protected-resource/mcp/main";
    assert!(refused.headers["www-authenticate"].contains(path), "{refused:?}");
    let resource = format!("{}/mcp/main", url(address(&gateways[0])));
    assert_eq!(client_at(&gateways[0], path).exchange("GET", "").body["resource"], resource);
}

#[test]
fn a_template_is_dialled_only_for_a_listed_name_and_an_allowed_caller() {
    let hosts = Hosts::start([ClickHouse::shared(), ClickHouse::shared_b()]);
    let database = ClickHouse::shared_b().create_database("only_b");
    furnish(ClickHouse::shared_b(), &database);
    let gateway = verifying()
        .config(hosts.template())
        .config(json!({ "upstream_auth": null, "mcp": {
            "multicluster": { "cluster_allowlist": ["2", "3"] },
            "clickhouse": { "username": "svc", "password": "s3cret", "allow_groups": ["analysts"], "allow_users": ["cy"] },
            "tools": tools_for(&database),
        }}))
        .start();
    let [ann, bob, cy] = [token("ann", &["analysts"]), token("bob", &["sales"]), token("cy", &[])];
    for name in ["4", "2.", "..", ".health", "127.0.0.2", "%32", "2/openapi/list_tables", &"2".repeat(64)] {
        let answer = agent(&gateway, name, &ann).request("tools/list", json!({}));
        assert_eq!(
            (answer.status, &answer.body["error_description"]),
            (404, &json!("unknown cluster")),
            "{name}"
        );
    }
    let mut outsider = agent(&gateway, "3", &bob);
    assert_fails(outsider.rows(WHERE), "may not use the cluster 3");
    assert!(outsider.tool_names().iter().all(|name| !name.contains(&database)));
    assert_eq!(outsider.call("list_clusters", json!({})).unwrap()["count"], 0);
    assert_eq!(agent(&gateway, "2", &cy).call("list_clusters", json!({})).unwrap()["count"], 2);
    assert_eq!((hosts.connections(), gateway.metric(POOLS)), ([0, 0], 0.0));

    for (cluster, server) in [("2", "a"), ("3/", "b")] {
        let mut analyst = agent(&gateway, cluster, &ann);
        assert_eq!(analyst.rows(WHERE), Ok(json!([[server, "svc"]])));
        assert_eq!(analyst.tool_names().contains(&format!("{database}_v_by_note")), server == "b");
    }
}

#[test]
fn a_host_that_the_caller_chooses_never_gets_the_service_login() {
    let server = &Guarded::shared().server;
    let hosts = Hosts::start([server; 2]);
    let (gateway, token) = passing_on(&hosts, json!({}));
    let (endless, mut visitor) = (Endless::on(server), agent(&gateway, "2", &token));
    assert_eq!(visitor.rows(WHERE).unwrap()[0][1], "guest");
    visitor.send_query(&endless.sql());
    endless.wait_running(true);
    drop(visitor);
    endless.wait_running(false);
    eventually("the query is killed", || hosts.0[0].times_sent("KILL") > 0);
    // As it is, and as in Basic credentials.
    assert_eq!(hosts.0[0].times_sent("s3cret") + hosts.0[0].times_sent("c3ZjOnMzY3JldA"), 0);
}

#[test]
fn pools_from_a_template_are_bounded_and_expire() {
    let server = &Guarded::shared().server;
    let hosts = Hosts::start([server; 2]);
    let (gateway, token) = passing_on(&hosts, json!({ "max_pools": 1, "pool_idle_timeout": "1s" }));
    let (endless, mut busy) = (Endless::on(server), agent(&gateway, "2", &token));
    busy.send_query(&endless.sql());
    endless.wait_running(true);
    let mut next = agent(&gateway, "3", &token);
    assert_fails(next.rows(WHERE), "mcp.multicluster.max_pools");
    assert_eq!((hosts.connections()[1], gateway.metric(POOLS)), (0, 1.0));

    drop(busy);
    eventually("the idle pool makes room", || next.rows(WHERE).is_ok());
    eventually("nothing is left of either", || {
        let metrics = gateway.get("/metrics").body;
        gateway.metric(POOLS) == 0.0
            && hosts.0.iter().all(|host| host.open_connections() == 0)
            && !metrics.contains(r#"group="2""#)
            && !metrics.contains(r#"group="3""#)
    });
    assert_eq!(next.rows(WHERE).unwrap()[0][1], "guest");
}

#[test]
fn the_paths_and_the_names_are_the_operators_to_choose() {
    let routing = json!({
        "mount_prefix": "/", "path_regex": "^/(?P<cluster>[^/]+)(/tools)?$", "cluster_name_regex": "^ma",
    });
    let gateway =
        verifying().config(two_groups()).config(json!({ "mcp": { "multicluster": routing } })).start();
    let at = |path| client_at(&gateway, path).bearer(&token("ann", &[]));
    assert_eq!(at("/main/tools").rows(WHERE), Ok(json!([["a", "svc"]])));
    assert_eq!(at("/main/tools").call("list_clusters", json!({})).unwrap()["count"], 1);
    for path in ["/batch/tools", "/main/other", "/mcp/main"] {
        assert_eq!(at(path).request("tools/list", json!({})).status, 404, "{path}");
    }
    assert_eq!(at("/health").exchange("GET", "").status, 200);
}

#[test]
fn without_multicluster_the_host_is_the_one_cluster() {
    let server = ClickHouse::shared_b().http_address();
    let mcp =
        json!({ "listen": free_address(), "clickhouse": { "host": server.ip(), "port": server.port() } });
    let gateway = patient().config(json!({ "mcp": mcp })).start();
    assert_eq!(client_at(&gateway, "/mcp").rows(WHERE), Ok(json!([["b", "default"]])));
}

#[test]
fn a_host_with_https_must_have_a_certificate_that_we_trust() {
    let (authority, front) = (Authority::create("ours"), free_address());
    let tls = format!("ssl crt {}", authority.issue("127.0.0.1").display());
    let _terminator = Haproxy::start(&Haproxy::section(front, &tls, ClickHouse::shared().http_address(), ""));
    let rows = |upstream_tls: Value| {
        let clickhouse = json!({ "host": front.ip(), "port": front.port(), "protocol": "https" });
        let mcp = json!({ "listen": free_address(), "clickhouse": clickhouse });
        let gateway = patient().config(json!({ "mcp": mcp, "upstream_tls": upstream_tls })).start();
        client_at(&gateway, "/mcp").rows(WHERE)
    };
    assert_eq!(rows(json!({ "ca_file": authority.certificate() })), Ok(json!([["a", "default"]])));
    assert_fails(rows(Value::Null), "certificate");
}
