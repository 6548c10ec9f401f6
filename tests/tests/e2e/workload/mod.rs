//! Routers, access rules, limits and the audit record.

mod access;
mod across_nodes;
mod audit;
mod explain;
mod openfga;
pub mod openfga_stand_in;
mod over_http;
mod quotas;
mod routers;
mod scripts;
mod settings;

use housegate_proto::{Query, Setting};
use housegate_tests::{
    ADMIN_TOKEN, ClickHouse, Client, ClientError, Gateway, GatewayBuilder, HttpResponse, Login,
    eventually_some, http_request,
};
use serde_json::{Value, json};

use crate::site::patient;
use crate::support::assert_ours;

/// `a` in the group `main`, and `b` in `batch`.
const SERVER: &str = "SELECT getMacro('replica')";
/// Runs until it is stopped, and costs next to nothing.
const ENDLESS: &str = "SELECT sleepEachRow(0.1) FROM system.numbers SETTINGS max_block_size = 1";
const PASSWORD: &str = "the-password-of-everyone";

/// A gateway with the groups `main` and `batch`, which passes logins through.
fn two_groups() -> GatewayBuilder {
    let cluster = |server: &ClickHouse| json!({ "native_endpoint": server.address(), "endpoint": format!("http://{}", server.http_address()) });
    patient().config(json!({
        "clusters": { "a": cluster(ClickHouse::shared()), "b": cluster(ClickHouse::shared_b()) },
        "cluster_groups": { "main": { "members": ["a"] }, "batch": { "members": ["b"] } },
        "routing_fallback": "main",
        "logging": { "format": "json" },
    }))
}

/// [`two_groups`] under a service login, for the analysts Alice and Ann, and for Bob.
fn with_users() -> GatewayBuilder {
    let user = |groups: &[&str]| json!({ "password": PASSWORD, "groups": groups });
    let users = json!({ "alice": user(&["analysts"]), "ann": user(&["analysts"]), "bob": user(&[]) });
    two_groups().config(json!({
        "upstream_auth": { "username": "svc", "password": "s3cret" },
        "auth": { "provider": "static", "static": { "users": users } },
    }))
}

fn try_log_in(gateway: &Gateway, user: &str) -> Result<Client, ClientError> {
    Client::connect(gateway.address(), &Login::default().user(user).password(PASSWORD))
}

#[track_caller]
fn log_in(gateway: &Gateway, user: &str) -> Client {
    try_log_in(gateway, user).expect("cannot log in")
}

/// The value of a query that comes with settings, which ClickHouse must know.
fn value_with(client: &mut Client, sql: &str, settings: &[(&str, &str)]) -> Result<String, ClientError> {
    let important =
        |(name, value): &(&str, &str)| Setting { flags: Setting::IMPORTANT, ..Setting::new(name, value) };
    client
        .run(&Query { settings: settings.iter().map(important).collect(), ..Query::new(sql.to_owned()) })?
        .value()
}

#[track_caller]
fn assert_stopped<T: std::fmt::Debug>(outcome: Result<T, ClientError>, code: i32, words: &str) {
    assert_ours(&outcome.expect_err("it ran"), code, words);
}

fn post(gateway: &Gateway, path: &str, body: &Value) -> HttpResponse {
    let (bearer, body) = (format!("Bearer {ADMIN_TOKEN}"), body.to_string());
    http_request(gateway.metrics_address(), "POST", path, &[("Authorization", &bearer)], body.as_bytes())
        .unwrap()
}

#[track_caller]
fn reload(gateway: &Gateway, changes: Value) {
    gateway.rewrite_config(changes);
    let response = post(gateway, "/admin/reload", &Value::Null);
    assert_eq!(response.status, 200, "{}", response.body);
}

/// The audit records so far.
fn records(gateway: &Gateway) -> Vec<Value> {
    let log = gateway.log();
    let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    lines.filter(|line| line["message"] == "query").collect()
}

/// The audit record of the statement that holds `mark`.
#[track_caller]
fn record_of(gateway: &Gateway, mark: &str) -> Value {
    let is_marked = |record: &Value| record["sql"].as_str().is_some_and(|sql| sql.contains(mark));
    eventually_some("the query is logged", || records(gateway).into_iter().find(is_marked))
}

/// Checks the fields that `expected` has. A `null` stands for one that is absent.
#[track_caller]
fn assert_fields(object: &Value, expected: Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&object[key], value, "{key} in {object}");
    }
}
