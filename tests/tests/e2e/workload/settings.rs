//! Default, forced and forbidden settings.

use housegate_tests::{Client, Gateway, Login};
use serde_json::json;

use super::{PASSWORD, assert_stopped, log_in, reload, value_with, with_users};

const BOTH: &str = "SELECT format('{} {}', getSetting('max_block_size'), getSetting('max_result_rows'))";
const VIOLATION: i32 = 452;

fn guarded() -> Gateway {
    let alice = json!({
        "default_settings": { "max_block_size": 111 },
        "forced_settings": { "max_result_rows": 5 },
        "forbidden_settings": ["max_memory_usage*", "enable_analyzer"],
    });
    with_users().config(json!({ "limits": { "users": { "alice": alice } } })).start()
}

#[test]
fn a_default_yields_to_the_client_and_a_forced_value_does_not() {
    let gateway = guarded();
    let mut alice = log_in(&gateway, "alice");
    assert_eq!(alice.value(BOTH).unwrap(), "111 5");
    assert_eq!(
        value_with(&mut alice, BOTH, &[("max_block_size", "2"), ("max_result_rows", "0")]).unwrap(),
        "2 5"
    );
    assert_eq!(
        alice.value(&format!("{BOTH} SETTINGS max_block_size = 3, max_result_rows = 5")).unwrap(),
        "3 5"
    );
    assert_eq!(alice.execute("SELECT * FROM numbers(6)").unwrap_err().code(), Some(396));
    // The connection that she has used is Bob's next.
    assert!(log_in(&gateway, "bob").value(BOTH).is_ok_and(|both| both.ends_with(" 0") && both != "111 0"));
    alice.execute("SET max_block_size = 4").unwrap();
    assert_eq!(alice.value(BOTH).unwrap(), "4 5");
}

#[test]
fn no_way_to_set_a_setting_gets_past_the_lists() {
    let gateway = guarded();
    let mut alice = log_in(&gateway, "alice");
    let (forced, forbidden) =
        ("(limits.users.alice.forced_settings)", "(limits.users.alice.forbidden_settings)");
    for (sql, words) in [
        ("SET max_result_rows = 0", forced),
        ("SET max_threads = 1, max_result_rows = DEFAULT", forced),
        ("SELECT * FROM (SELECT 1 SETTINGS `max_result_rows` = 9)", forced),
        ("SELECT 1 FORMAT Null SETTINGS max_memory_usage = 0", forbidden),
        ("SET max_memory_usage_for_user = 0", forbidden),
        ("SET allow_experimental_analyzer = 0", forbidden),
        ("SET profile = 'default'", "could get around"),
    ] {
        assert_stopped(alice.execute(sql), VIOLATION, words);
    }
    assert_stopped(value_with(&mut alice, "SELECT 1", &[("max_memory_usage", "0")]), VIOLATION, forbidden);
    assert_eq!(
        alice.value("SELECT 'SETTINGS max_memory_usage = 0'").unwrap(),
        "SETTINGS max_memory_usage = 0"
    );
    assert_eq!(alice.value(BOTH).unwrap(), "111 5");
}

#[test]
fn what_a_session_has_set_is_held_against_the_limits_of_each_group() {
    let gateway = with_users().start();
    let [mut one, mut other] = [(); 2].map(|()| log_in(&gateway, "bob"));
    one.execute("SET max_result_rows = 0, max_block_size = 2").unwrap();
    other.execute("SET max_threads = 64").unwrap();
    let main = json!({ "forced_settings": { "max_result_rows": 5 }, "forbidden_settings": ["max_threads"] });
    reload(&gateway, json!({ "limits": { "cluster_groups": { "main": main } } }));
    assert_eq!(one.value(BOTH).unwrap(), "2 5");
    assert_stopped(other.value(BOTH), VIOLATION, "this session has run a SET that does not fit here");
}

#[test]
fn a_client_too_old_to_carry_settings_is_refused() {
    let (gateway, login) = (guarded(), Login::default().user("alice").password(PASSWORD).revision(54428));
    let mut old = Client::connect(gateway.address(), &login).unwrap();
    assert_stopped(old.value("SELECT 1"), 48, "need protocol revision 54429");
}
