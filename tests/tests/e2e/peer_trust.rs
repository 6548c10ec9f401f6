//! Forwarding gives a client nothing that it would not have by connecting to the peer directly.

use std::time::{SystemTime, UNIX_EPOCH};

use housegate_tests::{ClickHouse, Client, Cluster, Login, free_address, python};
use serde_json::json;

use crate::support::{OURS, WHERE, locate, login_error};

/// A key that no node knows, and its address.
const STRANGER_KEY: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa";
const STRANGER: &str = "0x8fd379246834eac74b8419ffda202cf8051f7a03";

fn users(users: &[(&str, &str, &str)]) -> String {
    let user = |(name, password, profile): &(&str, &str, &str)| {
        format!(
            "<{name}><password>{password}</password><profile>{profile}</profile>\
             <networks><ip>::/0</ip></networks></{name}>"
        )
    };
    let users: String = users.iter().map(user).collect();
    let profiles = "<profiles><reading><readonly>1</readonly></reading></profiles>";
    format!("<clickhouse>{profiles}<users>{users}</users></clickhouse>")
}

#[test]
fn the_peers_clickhouse_checks_the_clients_own_login() {
    let on_a = users(&[("ann", "same", "default"), ("bob", "for-a", "default")]);
    let on_b = users(&[("ann", "same", "reading"), ("bob", "for-b", "default")]);
    let cluster = Cluster::start_before(
        ClickHouse::builder("a").users(&on_a).start(),
        ClickHouse::builder("b").users(&on_b).start(),
        // The service login is at hand on every node, and must not stand in for a client's.
        |_| json!({ "upstream_auth": { "username": "svc", "password": "s3cret" } }),
    );
    let database = cluster.create_database(&cluster.clickhouse_b, "guarded");
    let login = |user: &str, password: &str| Login::default().user(user).password(password);

    for gateway in [&cluster.a, &cluster.c] {
        let mut ann = Client::connect(gateway.address(), &login("ann", "same").database(&database)).unwrap();
        assert_eq!(ann.value("SELECT currentUser()").unwrap(), "ann");
        let refused = ann.execute("CREATE TABLE t (n UInt8) ENGINE = Memory").unwrap_err();
        assert_eq!(refused.code(), Some(164), "{refused:?}");

        let mut bob = Client::connect(gateway.address(), &login("bob", "for-b").database(&database)).unwrap();
        assert_eq!(bob.value("SELECT currentUser()").unwrap(), "bob");
        let wrong = login("bob", "for-a");
        assert_eq!(login_error(gateway.address(), &wrong.clone().database(&database)).code(), Some(516));

        let mut bob = Client::connect(gateway.address(), &wrong).unwrap();
        assert_eq!(bob.execute(&format!("USE {database}")).unwrap_err().code(), Some(516));
        assert_eq!(bob.value(WHERE).unwrap(), "a default");
    }
}

#[test]
fn only_peers_pass_the_internal_port() {
    let internal = free_address();
    let cluster =
        Cluster::start_with(
            |node| if node == "b" { json!({ "internal_listen": internal }) } else { json!({}) },
        );
    let database = cluster.create_database(&cluster.clickhouse_b, "internal");

    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let claims = json!({ "iat": now, "exp": now + 600, "aud": "2", "purpose": "peer-relay" });
    let token = python("sign.py", [STRANGER_KEY, &claims.to_string()]);
    let (peer, forwarded) = (format!("__peer__|{STRANGER}"), format!("__peer__|{STRANGER}|forwarded"));
    let plain_logins = [("default", ""), ("svc", "s3cret")];
    let envelopes = [(&*peer, ""), (&peer, "not.a.token"), (&peer, token.trim()), (&forwarded, token.trim())];

    let on_internal = plain_logins.iter().chain(&envelopes).map(|login| (internal, login));
    let on_external = envelopes.iter().map(|login| (cluster.b.address(), login));
    for (address, (user, password)) in on_internal.chain(on_external) {
        let error = login_error(address, &Login::default().user(user).password(password).database(&database));
        assert!(error.code().is_some() && error.to_string().contains(OURS), "{user} at {address}: {error:?}");
    }
    assert_eq!(locate(cluster.a.address(), &database).unwrap(), format!("b {database}"));
}
