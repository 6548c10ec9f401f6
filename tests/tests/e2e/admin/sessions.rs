//! Listing sessions, on one node and across the cluster.

use housegate_tests::{Cluster, Signal, eventually, unique_name};
use serde_json::{Value, json};

use super::support::{ENDLESS, assert_refused, begin, gathered, list, request, text};
use crate::support::{connect, connect_to};

#[test]
fn a_session_shows_what_it_does_and_filters_find_it() {
    let cluster = Cluster::shared();
    let (gateway, database) = (&cluster.a, cluster.create_database(&cluster.clickhouse_a, "listed"));
    let (_idle, mut busy) =
        (connect_to(gateway.address(), &database), connect_to(gateway.address(), &database));
    let marker = unique_name("marker");
    let session = begin(gateway, &mut busy, &format!("{ENDLESS}, log_comment = '{marker}'"), "running");

    assert_eq!((text(&session["user"]), text(&session["database"])), ("default", &*database));
    assert_eq!(session["route"], json!(["a", cluster.clickhouse_a.address()]));
    assert!(text(&session["query"]).starts_with(ENDLESS));
    for field in ["age_seconds", "query_age_seconds", "bytes_from_client", "bytes_to_client"] {
        assert!(session[field].as_f64().unwrap() > 0.0, "{field}");
    }
    let count = |filter: &str| {
        gateway.admin(&format!("/admin/sessions?database={database}&{filter}"))["total"].clone()
    };
    let search = format!("search={}", marker.to_uppercase());
    for (filter, expected) in [
        ("user=default", 2),
        ("user=nobody", 0),
        ("kind=forwarded", 0),
        ("state=running", 1),
        ("min_query_seconds=0", 1),
        ("min_query_seconds=3600", 0),
        (search.as_str(), 1),
    ] {
        assert_eq!(count(filter), expected, "{filter}");
    }
}

#[test]
fn pages_cover_the_cluster_once_each_while_sessions_leave() {
    let cluster = Cluster::shared();
    let database = cluster.create_database(&cluster.clickhouse_b, "paged");
    let mut clients: Vec<_> =
        cluster.gateways().repeat(2).iter().map(|gateway| connect_to(gateway.address(), &database)).collect();
    let path = format!("/admin/sessions?scope=cluster&database={database}&kind=client");
    let whole = gathered(&cluster.c, &path);
    let nodes: Vec<_> = list(&whole["sessions"]).iter().map(|session| text(&session["node"])).collect();
    assert_eq!(
        (nodes, &whole["total"], &whole["next"]),
        (["a", "b", "c"].repeat(2), &json!(6), &Value::Null)
    );

    let first = gathered(&cluster.c, &format!("{path}&limit=4"));
    drop(clients.remove(0));
    eventually("the first session is gone", || gathered(&cluster.c, &path)["total"] == 5);
    let second = gathered(&cluster.a, &format!("{path}&limit=4&after={}", text(&first["next"])));
    let ids = |page: &Value| {
        list(&page["sessions"]).iter().map(|session| session["id"].clone()).collect::<Vec<_>>()
    };
    assert_eq!([ids(&first), ids(&second)].concat(), ids(&whole));
    assert_eq!(second["next"], Value::Null);
}

#[test]
fn a_silent_node_is_named_and_the_others_answer() {
    let cluster = Cluster::start();
    let _client = connect(cluster.a.address());
    cluster.b.signal(Signal::STOP);
    // The first answer is before gossip has noticed, and the second after.
    for reason in ["", "gossip finds it dead"] {
        eventually("b alone is silent", || {
            let answer = cluster.c.admin("/admin/sessions?scope=cluster");
            let of_b =
                list(&answer["silent"]).iter().find(|silent| silent["node"] == "b").expect("b is named");
            text(&of_b["reason"]).contains(reason) && answer["sessions"][0]["node"] == "a"
        });
    }
    assert_refused(request(&cluster.c, "POST", "/admin/drain?node=b"), 502, "node b did not confirm");

    cluster.b.signal(Signal::CONT);
    assert_eq!(list(&gathered(&cluster.c, "/admin/status?scope=cluster")["nodes"]).len(), 3);
}

#[test]
fn bad_requests_are_refused_by_name() {
    let gateway = &Cluster::shared().a;
    for (method, path, status, words) in [
        ("GET", "sessions?usr=x", 400, "usr"),
        ("GET", "sessions?state=asleep", 400, "asleep"),
        ("GET", "sessions?limit=0", 400, "limit must be between 1 and 10000"),
        ("GET", "sessions?after=x", 400, "after"),
        ("GET", "sessions?node=b&scope=cluster", 400, "either"),
        ("GET", "traffic?seconds=301", 400, "seconds"),
        ("GET", "drain", 405, "POST"),
        ("GET", "nothing?node=b", 404, "no such admin route on node b"),
        ("POST", "drain?nod=b", 400, "nod"),
        ("POST", "drain?node=b&node=c", 400, "node"),
        ("POST", "drain?node=", 404, "no node"),
        ("POST", "sessions/1/cancel", 400, "UUID"),
        ("POST", "sessions/00000000-0000-4000-8000-000000000000/close", 404, "no session"),
        ("POST", "pools/other/pause", 404, "no such pool"),
        ("POST", "replicas/other:1/disable?node=b", 404, "on node b: there is no such replica"),
    ] {
        assert_refused(request(gateway, method, &format!("/admin/{path}")), status, words);
    }
    assert_eq!(gateway.get("/readyz").status, 200);
}
