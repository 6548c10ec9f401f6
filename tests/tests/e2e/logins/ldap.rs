//! Logins against a real OpenLDAP.

use std::thread;

use housegate_tests::{Authority, FaultRelay, Slapd};

use super::*;

const WRONG: &str = "the password is wrong, or there is no such user";

fn directory() -> Slapd {
    let slapd = Slapd::start();
    slapd.add_user("alice", ALICES);
    slapd.add_user("bob(x)", BOBS);
    slapd.add_group("analysts", &["alice", "bob(x)"]);
    slapd.add_group("admins", &["alice"]);
    slapd
}

fn before(slapd: &Slapd) -> GatewayBuilder {
    with_auth(json!({ "provider": "ldap", "ldap": slapd.settings() }))
}

fn change(gateway: &Gateway, ldap: Value) {
    reload(gateway, json!({ "auth": { "ldap": ldap } }));
}

#[test]
fn users_have_the_name_and_the_groups_that_the_directory_gives() {
    let slapd = directory();
    let gateway = before(&slapd).start();
    let alice = json!(["ldap", "alice", ["admins", "analysts"]]);
    assert_eq!(identity_of(&gateway, "ALICE", ALICES), alice);

    let filter = "(|(uid={0})(mail={0}))";
    change(&gateway, json!({ "groupSearchBase": Slapd::GROUPS, "userSearchFilter": filter }));
    assert_eq!(identity_of(&gateway, "alice@example.org", ALICES), alice);
    assert_eq!(identity_of(&gateway, "bob(x)", BOBS), json!(["ldap", "bob(x)", ["analysts"]]));
    assert!(slapd.log().contains("(uniqueMember=uid=alice"));
}

#[test]
fn wrong_empty_and_ambiguous_logins_are_refused() {
    let slapd = directory();
    let gateway = before(&slapd).start();
    for (user, password) in [("alice", BOBS), ("nobody", ALICES), ("ali*", ALICES), ("alice)(uid=*", ALICES)]
    {
        assert_login_fails(&gateway, user, password, DENIED, WRONG);
    }
    assert_login_fails(&gateway, "alice", "", DENIED, "a password is required");
    change(&gateway, json!({ "user_search_filter": "(sn={user})" }));
    assert_login_fails(&gateway, "Tester", ALICES, DENIED, WRONG);
}

#[test]
fn tls_hides_the_passwords_and_checks_the_server() {
    let slapd = directory();
    let (plain, secure) = (FaultRelay::start(slapd.address()), FaultRelay::start(slapd.secure_address()));
    let ldaps = json!({ "url": format!("ldaps://{}", secure.address()), "ca_file": slapd.ca_file() });
    let gateway = before(&slapd).config(json!({ "auth": { "ldap": ldaps } })).start();
    assert_eq!(identity_of(&gateway, "alice", ALICES)[1], "alice");
    change(&gateway, json!({ "url": format!("ldap://{}", plain.address()), "start_tls": true }));
    assert_eq!(identity_of(&gateway, "alice", ALICES)[1], "alice");

    let other = Authority::create("other");
    change(&gateway, json!({ "ca_file": other.certificate() }));
    assert_login_fails(&gateway, "alice", ALICES, PROVIDER_DOWN, "certificate");
    for relay in [plain, secure] {
        assert!(
            relay.connections() > 0
                && relay.times_sent(ALICES) + relay.times_sent(Slapd::ADMIN_PASSWORD) == 0
        );
    }
}

#[test]
fn a_slow_directory_is_asked_once_and_holds_nobody_else_up() {
    let slapd = directory();
    let relay = FaultRelay::start(slapd.address());
    let auth = json!({ "cache_ttl": "10m", "ldap": { "url": format!("ldap://{}", relay.address()) } });
    let gateway = before(&slapd).config(json!({ "auth": auth })).start();
    let mut bob = log_in(gateway.address(), "bob(x)", BOBS).unwrap();

    slapd.signal(Signal::STOP);
    thread::scope(|scope| {
        let logins = [(); 8].map(|()| scope.spawn(|| log_in(gateway.address(), "alice", ALICES)));
        eventually("all of them wait", || gateway.sessions().len() == 9 && relay.connections() > 1);
        assert_eq!(bob.value(WHO).unwrap(), "svc");
        assert_eq!(identity_of(&gateway, "bob(x)", BOBS)[1], "bob(x)");
        slapd.signal(Signal::CONT);
        logins.into_iter().for_each(|login| drop(login.join().unwrap().unwrap()));
    });
    assert_eq!(relay.connections(), 2);
}

#[test]
fn a_directory_that_cannot_be_asked_is_not_a_wrong_password() {
    let slapd = directory();
    let gateway = before(&slapd).start();
    slapd.kill();
    assert_login_fails(
        &gateway,
        "alice",
        ALICES,
        PROVIDER_DOWN,
        "the identity provider (ldap) is unavailable",
    );
    let name = ClickHouse::shared().sql(&format!("SELECT errorCodeToName({PROVIDER_DOWN})"));
    assert_eq!(name, "EXTERNAL_SERVER_IS_NOT_RESPONDING");
    slapd.restart();
    assert_eq!(identity_of(&gateway, "alice", ALICES)[1], "alice");

    change(&gateway, json!({ "bind_password": "not-the-admins" }));
    assert_login_fails(&gateway, "alice", ALICES, PROVIDER_DOWN, "(auth.ldap.bind_dn)");
    change(&gateway, json!({ "timeout": "200ms" }));
    slapd.signal(Signal::STOP);
    assert_login_fails(&gateway, "alice", ALICES, PROVIDER_DOWN, "(auth.ldap.timeout)");
    assert_eq!((sign_ins(&gateway, "unavailable"), sign_ins(&gateway, "denied")), (3.0, 0.0));
}
