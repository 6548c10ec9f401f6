//! Which login ClickHouse sees, and how it learns who really asks.

use std::fs;
use std::sync::LazyLock;

use housegate_proto::{ClientInfo, QueryKind};
use housegate_tests::{Call, FaultRelay, Login, free_address, unique_name};

use super::*;
use crate::keys::{ALICE, assert_refused};

const WHO: &str = "SELECT currentUser()";
const ALICES: &str = "the-password-of-alice";

/// A server with the further users `reader`, `etl`, who has two roles, and `carol`.
fn server() -> &'static ClickHouse {
    static SERVER: LazyLock<ClickHouse> = LazyLock::new(|| {
        let users = "<clickhouse><roles><loader/><auditor/></roles><users>
            <reader><password>of-reader</password></reader>
            <carol><password>of-carol</password></carol>
            <etl><password>of-etl</password><grants>
                <query>GRANT SELECT ON *.*</query><query>GRANT loader, auditor</query>
            </grants></etl>
        </users></clickhouse>";
        ClickHouse::builder("c").users(users).start()
    });
    &SERVER
}

fn basic(user: &str, password: &str) -> Value {
    json!({ "type": "basic", "username": user, "password": password })
}

/// A gateway that lists Alice and Carol, before one cluster with a service login and two profiles.
fn with_profiles(cluster: Value) -> GatewayBuilder {
    let users = json!({ "alice": { "password": ALICES }, "carol": { "password": "of-carol" } });
    let config = json!({
        "auth": { "provider": "static", "static": { "users": users } },
        "clusters": { "c": {
            "nativeEndpoint": server().address(),
            "auth": basic("svc", "s3cret"),
            "authProfiles": { "reading": basic("reader", "of-reader"), "loading": basic("etl", "of-etl") },
        } },
        "clusterGroups": { "main": { "members": ["c"] } },
    });
    patient().config(config).config(in_cluster(cluster))
}

fn in_cluster(changes: Value) -> Value {
    json!({ "clusters": { "c": changes } })
}

#[track_caller]
fn alice(gateway: &Gateway) -> Client {
    Client::connect(gateway.address(), &Login::default().user("alice").password(ALICES)).unwrap()
}

/// Runs `query` with `client_info`, and returns what `system.query_log` says of who sent it.
#[track_caller]
fn logged(client: &mut Client, sign: fn(&str) -> Query, client_info: ClientInfo) -> String {
    let sql = format!("SELECT 1 AS {}", unique_name("logged"));
    client.run(&Query { client_info, ..sign(&sql) }).unwrap();
    server().sql("SYSTEM FLUSH LOGS query_log");
    server().sql(&format!(
        "SELECT DISTINCT initial_user, quota_key, client_name FROM system.query_log WHERE query = '{sql}'"
    ))
}

fn unsigned(sql: &str) -> Query {
    Query::new(sql.to_owned())
}

fn claiming(kind: QueryKind) -> ClientInfo {
    ClientInfo {
        kind,
        initial_user: "default".into(),
        quota_key: "static:bob".into(),
        ..ClientInfo::initial()
    }
}

#[test]
fn the_members_profile_beats_the_clusters_which_beats_its_auth() {
    let gateway =
        with_profiles(json!({})).config(json!({ "upstream_auth": { "username": "default" } })).start();
    let mut session = alice(&gateway);
    assert_eq!(session.value(WHO).unwrap(), "svc");
    reload(&gateway, in_cluster(json!({ "defaultAuthProfile": "reading" })));
    assert_eq!(session.value(WHO).unwrap(), "reader");
    reload(&gateway, in_main(json!({ "members": [{ "cluster": "c", "defaultAuthProfile": "loading" }] })));
    assert_eq!(session.value(WHO).unwrap(), "etl");

    let bare = json!({ "auth": null, "authProfiles": null, "defaultAuthProfile": null });
    reload(&gateway, json!({ "clusters": { "c": bare }, "clusterGroups": null }));
    assert_eq!(session.value(WHO).unwrap(), "default");
}

#[test]
fn a_client_named_like_a_profile_or_its_user_gets_the_same_one() {
    let users = json!({ "loading": { "password": "of-etl" }, "etl": { "password": "of-etl" } });
    let gateway = with_profiles(json!({ "defaultAuthProfile": "reading" }))
        .config(json!({ "auth": { "required": false, "static": { "users": users } } }))
        .start();
    let who = |login: Login| Client::connect(gateway.address(), &login).unwrap().value(WHO).unwrap();
    for user in ["loading", "etl"] {
        assert_eq!(who(Login::default().user(user).password("of-etl")), "reader");
    }
    assert_eq!(who(Login::default()), "default");
}

#[test]
fn probes_use_the_service_login_and_never_a_profile() {
    let relay = FaultRelay::start(server().address());
    let gateway =
        with_profiles(json!({ "nativeEndpoint": relay.address(), "defaultAuthProfile": "reading" })).start();
    assert!(relay.times_sent("s3cret") > 0 && relay.times_sent("of-reader") == 0);
    assert_eq!(alice(&gateway).value(WHO).unwrap(), "reader");
    assert_eq!(relay.times_sent(ALICES), 0);
}

#[test]
fn a_members_connection_gives_a_database_and_fixes_a_role() {
    let connection = json!({ "type": "clickHouse", "database": "system", "role": "loader" });
    let member = json!({ "cluster": "c", "defaultAuthProfile": "loading", "connection": connection });
    let gateway = with_profiles(json!({})).config(in_main(json!({ "members": [member] }))).start();
    let (mut session, state) = (alice(&gateway), "SELECT currentDatabase() || toString(currentRoles())");
    assert_eq!(session.value(state).unwrap(), "system['loader']");
    assert_refused(session.execute("set /* all */ role auditor"), "has a fixed role (connection.role)");
    session.execute("USE default").unwrap();
    assert_eq!(session.value(state).unwrap(), "default['loader']");
}

#[test]
fn the_query_log_shows_the_real_user_whatever_the_client_claims() {
    let signing = json!({ "auth": { "enabled": true, "allow_no_auth": true } });
    let gateway = with_profiles(json!({ "defaultAuthProfile": "reading" })).config(signing).start();
    let mut session = alice(&gateway);
    for kind in [QueryKind::Initial, QueryKind::Secondary, QueryKind::None] {
        assert_eq!(
            logged(&mut session, unsigned, claiming(kind)),
            "reader\tstatic:alice\tstatic:alice via House Gate (housegate-tests)",
            "{kind:?}"
        );
    }
    let signed = logged(&mut session, |sql| ALICE.sign(sql), claiming(QueryKind::Initial));
    assert!(signed.starts_with(&format!("reader\t{0}\t{0} via", ALICE.address())), "{signed}");

    let open = json!({ "auth": { "enabled": false, "required": false }, "credential_replace_enabled": true });
    reload(&gateway, open);
    let mut stranger = Client::connect(gateway.address(), &Login::default().user("alice\n")).unwrap();
    let shown = logged(&mut stranger, unsigned, claiming(QueryKind::Initial));
    assert!(shown.starts_with("reader\tnone:alice?\t"), "{shown}");
}

#[test]
fn passthrough_hands_on_the_clients_own_login_and_only_there() {
    let relay = FaultRelay::start(ClickHouse::shared().address());
    let other = json!({
        "clusters": { "plain": { "nativeEndpoint": relay.address() } },
        "clusterGroups": { "second": { "members": ["plain"] } },
    });
    let gateway = with_profiles(json!({ "queryAuth": { "type": "passthrough" } })).config(other).start();
    let log_in =
        |user, password| Client::connect(gateway.address(), &Login::default().user(user).password(password));
    let mut carol = log_in("carol", "of-carol").unwrap();
    assert_eq!(logged(&mut carol, unsigned, claiming(QueryKind::Initial)), "carol\tstatic:bob\thousegate");
    // The gateway knows her, and ClickHouse does not.
    assert_eq!(log_in("alice", ALICES).unwrap_err().code(), Some(516));

    reload(&gateway, in_main(json!({ "enabled": false })));
    assert_eq!(carol.value(WHO).unwrap(), "default");
    assert_eq!(relay.times_sent("of-carol"), 0);
}

#[test]
fn each_login_of_a_cluster_may_refer_to_a_secret_which_a_reload_reads_again() {
    let relay = FaultRelay::start(server().address());
    let file = |path| json!({ "provider": "file", "path": path });
    let cluster = json!({
        "nativeEndpoint": relay.address(),
        "auth": { "password": null, "secretRef": { "provider": "env", "name": "SERVICE" } },
        "authProfiles": {
            "reading": { "password": { "secret_ref": file("reader") } },
            "loading": { "password": null, "passwordSecretRef": file("etl") },
        },
        "defaultAuthProfile": "reading",
    });
    let gateway = with_profiles(cluster)
        .env("SERVICE", "s3cret")
        .file("reader", "of-reader\n")
        .file("etl", "stale")
        .start();
    let mut session = alice(&gateway);
    assert_eq!(session.value(WHO).unwrap(), "reader");
    assert!(relay.times_sent("s3cret") > 0);

    reload(&gateway, in_cluster(json!({ "defaultAuthProfile": "loading" })));
    assert_eq!(session.value(WHO).unwrap_err().code(), Some(516));
    fs::write(gateway.dir().join("etl"), "of-etl").unwrap();
    reload(&gateway, json!({}));
    assert_eq!(alice(&gateway).value(WHO).unwrap(), "etl");

    fs::remove_file(gateway.dir().join("reader")).unwrap();
    gateway.signal(Signal::HUP);
    gateway.wait_log("clusters.c.auth_profiles.reading.password: cannot read the file reader");
    let said = format!("{}{}{}", gateway.log(), gateway.admin("/admin/config"), first_group(&gateway));
    assert!(["s3cret", "of-reader", "of-etl"].iter().all(|secret| !said.contains(secret)), "{said}");
}

#[test]
fn over_http_the_profile_the_role_and_the_real_user_are_the_same() {
    let connection = json!({ "database": "system", "role": "loader" });
    let member = json!({ "cluster": "c", "defaultAuthProfile": "loading", "connection": connection });
    let gateway = with_profiles(json!({ "endpoint": server().url() }))
        .config(in_main(json!({ "members": [member] })))
        .config(json!({ "http": { "listen": free_address() } }))
        .start();
    let ask = |call: Call| call.login("alice", ALICES).at(gateway.http_address());
    let state = Call::post(
        "SELECT user, currentDatabase(), currentRoles(), quota_key, http_user_agent \
         FROM system.processes WHERE query_id = queryID()",
    );
    let claiming = state.clone().param("quota_key", "static:bob").header("X-ClickHouse-Quota", "static:bob");
    assert_eq!(
        ask(claiming.header("User-Agent", "report")).ok(),
        "etl\tsystem\t['loader']\tstatic:alice\tstatic:alice via House Gate (report)"
    );
    ask(state.clone().param("role", "auditor")).assert_error(403, "the parameter role");
    ask(Call::post("SET ROLE auditor").param("session_id", "s")).assert_error(403, "has a fixed role");
    ask(Call::post("USE default").param("session_id", "s")).ok();
    assert!(ask(state.param("session_id", "s")).ok().starts_with("etl\tdefault\t['loader']"));
}
