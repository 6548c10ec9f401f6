//! `pythonScript`, in real worker processes.

use std::path::Path;
use std::{fs, thread};

use housegate_tests::{Gateway, GatewayBuilder, eventually, eventually_some};
use serde_json::{Value, json};

use super::{SERVER, assert_stopped, log_in, post, reload, two_groups, with_users};
use crate::support::connect;

/// It does what the statement's comment says. One that hangs first writes its process id to a file.
const SCRIPT: &str = r#"
import os, time

def route(query, ctx):
    print("noise")
    if "hang" in query:
        with open("hanging.new", "w") as file:
            file.write(str(os.getpid()))
        os.rename("hanging.new", "hanging")
        while True:
            time.sleep(1)
    if "throw" in query:
        raise ValueError("no idea")
    if "die" in query:
        os._exit(1)
    if "number" in query:
        return 7
    return "nowhere" if "unknown" in query else "batch"
"#;

fn scripted(gateway: GatewayBuilder, script: &str, more: Value) -> Gateway {
    let mut router = json!({ "type": "pythonScript", "scriptFile": "route.py", "timeout": "50s" });
    router.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    gateway.file("route.py", script).config(json!({ "routers": [router] })).start()
}

fn hanging_worker(gateway: &Gateway) -> String {
    eventually_some("a worker hangs", || fs::read_to_string(gateway.dir().join("hanging")).ok())
}

#[test]
fn a_script_sees_who_asks_and_no_secret() {
    let script = r#"
import os

def route(query, ctx):
    assert "HIDDEN" not in os.environ and "hunter2" not in query
    assert (ctx["protocol"], ctx["database"], ctx["extra"]) == ("native", None, {})
    assert ctx["auth"]["user"] == ctx["user"] and ctx["auth"]["roles"] == []
    return "batch" if "analysts" in ctx["auth"]["groups"] else None
"#;
    let gateway = scripted(with_users().env("HIDDEN", "1"), script, json!({ "on_error": "deny" }));
    assert_eq!(log_in(&gateway, "alice").value(SERVER).unwrap(), "b");
    let mut bob = log_in(&gateway, "bob");
    assert_eq!(bob.value(SERVER).unwrap(), "a");
    bob.execute("EXPLAIN AST CREATE USER u IDENTIFIED BY 'hunter2'").unwrap();
}

#[test]
fn a_script_that_fails_is_skipped_or_denies_and_works_again() {
    let gateway = scripted(two_groups(), SCRIPT, json!({ "workers": 1 }));
    let mut client = connect(gateway.address());
    for fault in ["throw", "die", "number", "unknown"] {
        assert_eq!(client.value(&format!("{SERVER} -- {fault}")).unwrap(), "a", "{fault}");
        assert_eq!(client.value(SERVER).unwrap(), "b", "after {fault}");
    }
    assert_eq!(gateway.metric("housegate_route_script_failures_total"), 4.0);
    gateway.wait_log("ValueError in line 13: no idea");

    reload(
        &gateway,
        json!({ "routers": [{ "type": "pythonScript", "script": SCRIPT, "on_error": "deny" }] }),
    );
    assert_stopped(client.execute("SELECT 1 -- throw"), 403, "(routers[0].on_error)");
}

#[test]
fn a_script_that_hangs_is_killed_at_its_deadline() {
    let gateway = scripted(two_groups(), SCRIPT, json!({ "workers": 1, "timeout": "2s" }));
    let mut client = connect(gateway.address());
    assert_eq!(client.value(&format!("{SERVER} -- hang")).unwrap(), "a");
    let status = Path::new("/proc").join(hanging_worker(&gateway)).join("status");
    eventually("the worker is dead", || {
        !fs::read_to_string(&status).is_ok_and(|text| !text.contains("zombie"))
    });
    eventually("a new worker answers", || client.value(SERVER).unwrap() == "b");
}

#[test]
fn a_script_that_hangs_holds_up_no_other_session() {
    let gateway = scripted(two_groups(), SCRIPT, json!({ "workers": 2 }));
    thread::scope(|scope| {
        let stuck = scope.spawn(|| connect(gateway.address()).value(&format!("{SERVER} -- hang")));
        let worker = hanging_worker(&gateway);
        assert_eq!(connect(gateway.address()).value(SERVER).unwrap(), "b");
        assert!(!stuck.is_finished());
        let worker = rustix::process::Pid::from_raw(worker.parse().unwrap()).unwrap();
        rustix::process::kill_process(worker, rustix::process::Signal::KILL).unwrap();
        assert_eq!(stuck.join().unwrap().unwrap(), "a");
    });
}

#[test]
fn a_reload_reads_the_file_again_and_refuses_a_script_that_does_not_load() {
    let gateway = scripted(two_groups(), SCRIPT, json!({}));
    let (mut client, file) = (connect(gateway.address()), gateway.dir().join("route.py"));
    for (script, words) in [("def route(:", "SyntaxError"), ("x = 1", "defines no function route")] {
        fs::write(&file, script).unwrap();
        let refused = post(&gateway, "/admin/reload", &json!(null));
        assert!(refused.status == 422 && refused.body.contains(words), "{refused:?}");
    }
    assert_eq!(client.value(SERVER).unwrap(), "b");
    fs::write(&file, "def route(query, ctx): return 'main'").unwrap();
    reload(&gateway, json!({}));
    assert_eq!(client.value(SERVER).unwrap(), "a");
}
