//! `housegate status`, `sessions`, `kill` and `drain`.

use std::process::Command;

use housegate_tests::{ADMIN_TOKEN, Cluster, Gateway, eventually_some, free_address};
use serde_json::{Value, json};

use super::start;
use super::support::{ENDLESS, begin, text};
use crate::support::{assert_ours, connect};

/// A command in the gateway's folder. Each caller names the gateway, by its config or its address.
fn housegate(gateway: &Gateway, arguments: &str) -> Command {
    let mut command = Gateway::command();
    command.current_dir(gateway.dir()).env("TMPDIR", gateway.dir()).args(arguments.split_whitespace());
    command
}

/// The exit code, and all that was printed.
fn run(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn with_config(gateway: &Gateway, arguments: &str) -> (i32, String) {
    run(housegate(gateway, arguments).arg("-config").arg(gateway.config_path()))
}

#[test]
fn status_shows_the_cluster_as_tables_or_json() {
    let cluster = Cluster::shared();
    let table = eventually_some("every node answers", || {
        Some(with_config(&cluster.c, "status").1).filter(|table| !table.contains("SILENT"))
    });
    let rows: Vec<_> =
        table.lines().map(|line| line.split_whitespace().take(4).collect::<Vec<_>>().join(" ")).collect();
    let replica = format!("b default {} healthy", cluster.clickhouse_b.address());
    for start in ["NODE INDEXER STATE SESSIONS", "a 1 ready", "b 2 ready", "c 3 ready", &replica] {
        assert!(rows.iter().any(|row| row.starts_with(start)), "{start}:\n{table}");
    }
    let answer: Value = serde_json::from_str(&with_config(&cluster.c, "status --json --node b").1).unwrap();
    assert_eq!(answer["nodes"][0]["id"], "b");
}

#[test]
fn sessions_prints_what_users_wrote_safely_and_kill_ends_it() {
    let cluster = Cluster::shared();
    let mut client = connect(cluster.a.address());
    let session =
        begin(&cluster.a, &mut client, &format!("/* \x1b[2J\u{9b}\u{202e}\n表 */ {ENDLESS}"), "running");
    let (id, listing) =
        (text(&session["id"]), format!("sessions --node a --query-id {}", text(&session["query_id"])));

    let (_, table) = with_config(&cluster.b, &listing);
    assert!(table.contains(id) && table.contains(r"/* \u{1b}[2J\u{9b}\u{202e} 表 */ SELECT"), "{table}");
    assert_eq!(table.lines().count(), 2);
    let (_, json) = with_config(&cluster.b, &format!("{listing} --json"));
    assert!(!json.contains(['\x1b', '\u{9b}', '\u{202e}']));
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["sessions"][0]["query"], session["query"]);

    let kill = |flags: &str| with_config(&cluster.b, &format!("kill {id} --node a {flags}"));
    assert_eq!(kill(""), (0, format!("session {id} on node a: its query is cancelled\n")));
    assert_ours(&client.finish().unwrap_err(), 394, "administrator");
    assert_eq!(kill("").0, 1);
    assert_eq!(kill("--close"), (0, format!("session {id} on node a: closed\n")));
    assert_eq!(kill("--close"), (1, format!("error: there is no session {id} on node a\n")));
}

#[test]
fn drain_waits_for_sessions_and_can_be_undone() {
    let gateway = start(json!({}));
    let mut stateful = connect(gateway.address());
    stateful.execute("SET max_threads = 3").unwrap();
    let (code, printed) = with_config(&gateway, "drain --wait 300ms");
    assert!(code == 1 && printed.contains("is draining; open sessions: 1"), "{printed}");
    assert_eq!(gateway.get("/readyz").status, 503);
    drop(stateful);
    assert_eq!(with_config(&gateway, "drain --wait 1m").0, 0);
    assert_eq!(with_config(&gateway, "drain --undo").0, 0);
    assert_eq!(gateway.get("/readyz").status, 200);
}

#[test]
fn flags_beat_variables_which_beat_the_config() {
    let gateway = Gateway::shared();
    let (address, closed) = (gateway.metrics_address(), free_address());
    let status = |flags: &str, address: String, token: &str| {
        let variables = [("HOUSEGATE_ADMIN_ADDRESS", &*address), ("HOUSEGATE_ADMIN_TOKEN", token)];
        run(housegate(gateway, &format!("status -config gateway.json {flags}")).envs(variables))
    };
    assert_eq!(status("", format!("http://{address}/"), ADMIN_TOKEN).0, 0);
    assert_eq!(status(&format!("-address {address} -token {ADMIN_TOKEN}"), closed.to_string(), "wrong").0, 0);
    assert_eq!(
        status("", String::new(), "wrong"),
        (1, format!("error: the gateway at {address} refuses the admin token\n"))
    );
    assert!(status("", closed.to_string(), "").1.contains(&format!("cannot ask the gateway at {closed}")));
}

#[test]
fn a_token_that_the_gateway_made_is_found() {
    for admin in [Value::Null, json!({ "token": null, "token_file": "admin.token" })] {
        let gateway = start(json!({ "admin": admin }));
        let (code, printed) = with_config(&gateway, "status");
        assert!(code == 0 && printed.contains("ready"), "{printed}");
    }
}
