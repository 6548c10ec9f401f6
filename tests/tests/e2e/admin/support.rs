//! Short forms that the admin tests share.

use housegate_proto::Query;
use housegate_tests::{
    ADMIN_TOKEN, Client, Gateway, HttpResponse, eventually_some, http_request, unique_name,
};
use serde_json::Value;

/// Runs until it is stopped, and costs next to nothing.
pub const ENDLESS: &str = "SELECT sleepEachRow(0.1) FROM system.numbers SETTINGS max_block_size = 1";

pub fn request(gateway: &Gateway, method: &str, path: &str) -> HttpResponse {
    let bearer = format!("Bearer {ADMIN_TOKEN}");
    http_request(gateway.metrics_address(), method, path, &[("Authorization", &bearer)], &[]).unwrap()
}

/// The answer to a change that must succeed.
#[track_caller]
pub fn post(gateway: &Gateway, path: &str) -> Value {
    let response = request(gateway, "POST", path);
    assert_eq!(response.status, 200, "{path}: {}", response.body);
    response.json()
}

#[track_caller]
pub fn assert_refused(response: HttpResponse, status: u16, words: &str) {
    let is_named = response.json()["error"].as_str().is_some_and(|error| error.contains(words));
    assert!(response.status == status && is_named, "{response:?}");
}

/// An answer for the whole cluster from which no node is missing, as one may be on a loaded machine.
#[track_caller]
pub fn gathered(gateway: &Gateway, path: &str) -> Value {
    eventually_some("every node answers", || {
        Some(gateway.admin(path)).filter(|answer| list(&answer["silent"]).is_empty())
    })
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().expect("a list")
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}

/// Sends a query, and returns its session on `gateway` once that is in `state`.
#[track_caller]
pub fn begin(gateway: &Gateway, client: &mut Client, sql: &str, state: &str) -> Value {
    let id = unique_name("query");
    client.send_query(&Query { id: id.clone().into(), ..Query::new(sql.to_owned()) }).unwrap();
    eventually_some(&format!("the query is {state}"), || {
        list(&gateway.admin(&format!("/admin/sessions?query_id={id}&state={state}"))["sessions"])
            .first()
            .cloned()
    })
}

/// The path that does `verb` to a session.
pub fn order(session: &Value, verb: &str) -> String {
    format!("/admin/sessions/{}/{verb}", text(&session["id"]))
}
