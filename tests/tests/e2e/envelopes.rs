//! The `__peer__`, `|forwarded` and `__route__` envelopes, and the stages that run for each kind of session.
//!
//! The Go proxy cannot run in tests. A client that sends its Hello stands in for it as an origin, and a
//! recording of what we send stands in for it as a receiver.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use housegate_policy::{MAINTENANCE_SETTING, PLATFORM_OPERATOR_SETTING};
use housegate_proto::ClientHello;
use housegate_tests::{ClickHouse, Client, FaultRelay, Login, Signal, eventually, free_address, python};
use serde_json::json;

use crate::keys::{ALICE, BOB, RELAY, STRANGER, assert_refused, with_token};
use crate::site::{Site, Way, guarded};
use crate::support::{WHERE, assert_ours, connect_to, login_error};
use crate::usage_service::UsageService;

const PERMITS_GRANTED: &str = r#"housegate_concurrency_requests_total{outcome="granted"}"#;

fn route_to(target: SocketAddr, inner: &str) -> String {
    format!("__route__|{target}|{inner}")
}

#[test]
fn each_kind_of_session_runs_its_stages() {
    let (service, internal) = (UsageService::start(), free_address());
    let site = Site::start(Way::Go, |node| {
        let internal = (node == "a").then_some(internal);
        json!({ "usage": service.section(), "concurrency_limit": { "enabled": true }, "internal_listen": internal })
    });
    let nodes = [&site.a, &site.b];
    // The permits granted, and the queries billed.
    let counts = || (nodes.map(|node| node.metric(PERMITS_GRANTED)), service.settled_reports(&nodes).len());
    let who = "SELECT getMacro('replica') || ' ' || currentUser()";

    for port in [site.a.address(), internal] {
        let mut peer = Client::connect(port, &RELAY.as_peer(1, "")).unwrap();
        assert_eq!(peer.value(who).unwrap(), "a svc");
        assert_eq!(STRANGER.value(&mut peer, "SELECT 1").unwrap(), "1");
        assert_eq!(peer.execute(&format!("USE {}", site.on_b)).unwrap_err().code(), Some(81));

        // A Go origin has limited and billed the query already.
        let mut forwarded = Client::connect(port, &RELAY.as_peer(1, "|forwarded")).unwrap();
        assert_refused(forwarded.execute("SELECT 1"), "missing authentication token");
        assert_eq!(ALICE.value(&mut forwarded, who).unwrap(), "a svc");
        let onward = forwarded.run(&ALICE.sign(&format!("USE {}", site.on_b)));
        assert_eq!(onward.unwrap_err().code(), Some(81));
    }
    let inner = format!("__peer__|{}", RELAY.address());
    let routed =
        Login::default().user(route_to(site.door_of_b.address(), &inner)).password(RELAY.peer_token(2));
    assert_eq!(Client::connect(site.a.address(), &routed).unwrap().value(who).unwrap(), "b svc");
    assert_ours(&login_error(internal, &routed), 516, "only peers");
    assert_ours(&login_error(internal, &Login::default()), 516, "only peers");
    assert_eq!(counts(), ([0.0, 0.0], 0));

    let mut ordinary = connect_to(site.a.address(), &site.on_a);
    assert_eq!(ALICE.value(&mut ordinary, who).unwrap(), "a svc");
    assert_eq!(counts(), ([1.0, 0.0], 1));
}

#[test]
fn only_the_relay_key_and_peer_addresses_pass_as_peers() {
    let auth = json!({ "allowed_addresses": [], "peer_addresses": [BOB.address()] });
    let gateway =
        guarded(ClickHouse::shared().address()).config(json!({ "indexer_id": 42, "auth": auth })).start();
    let expired =
        RELAY.peer_token_at(42, Duration::from_secs(60), SystemTime::now() - Duration::from_secs(3600));
    for suffix in ["", "|forwarded"] {
        for key in [RELAY, BOB] {
            Client::connect(gateway.address(), &key.as_peer(42, suffix)).unwrap();
        }
        let as_relay = |token: &str| RELAY.as_peer(42, suffix).password(token);
        for (login, reason) in [
            (ALICE.as_peer(42, suffix), "not a peer"),
            (as_relay(&ALICE.peer_token(42)), "not a peer"),
            (RELAY.as_peer(7, suffix), "42"),
            (as_relay(&expired), "expired"),
            (as_relay(&RELAY.token_at("SELECT 1", SystemTime::now())), "peer token"),
            (as_relay(""), "peer token"),
        ] {
            assert_ours(&login_error(gateway.address(), &login), 516, reason);
        }
    }
}

#[test]
fn remote_reads_and_writes_a_peers_table_through_a_route() {
    let site = Site::start(Way::Go, |_| json!({}));
    let caller = ClickHouse::shared();
    let as_peer = (format!("__peer__|{}", RELAY.address()), RELAY.peer_token(2));
    // With the service login inside, the peer sees an ordinary client, so it checks the route's signatures.
    for (round, (inner, password)) in [as_peer, ("svc".into(), "s3cret".into())].into_iter().enumerate() {
        let user = route_to(site.door_of_b.address(), &inner);
        let remote = format!("remote('{}', {}.t, '{user}', '{password}')", site.a.address(), site.on_b);
        caller.sql(&format!("INSERT INTO FUNCTION {remote} SELECT number FROM numbers(1000)"));
        assert_eq!(caller.sql(&format!("SELECT count() FROM {remote}")), (1000 * (round + 1)).to_string());
    }
    assert!(site.door_of_b.times_sent("SQL_x_auth_token") >= 4);
    for sent in site.door_of_b.client_bytes() {
        let user = ClientHello::decode(&sent).unwrap().0.user;
        assert!(user == "svc" || user.starts_with("__peer__|"), "{user}");
    }
}

#[test]
fn a_route_needs_a_known_peer_and_a_verified_login() {
    let site = Site::start(Way::Go, |_| json!({}));
    let (peer, unknown) = (site.door_of_b.address(), FaultRelay::start(site.b.address()));
    let envelope = format!("__peer__|{}", RELAY.address());
    for (target, inner, password) in [
        (unknown.address(), &*envelope, RELAY.peer_token(2)),
        (unknown.address(), "svc", "s3cret".to_owned()),
        (peer, &envelope, ALICE.peer_token(2)),
        (peer, &envelope, RELAY.peer_token(1)),
        (peer, &format!("{envelope}|forwarded"), RELAY.peer_token(2)),
        (peer, "svc", "wrong".to_owned()),
        (peer, "default", String::new()),
    ] {
        let login = Login::default().user(route_to(target, inner)).password(password);
        assert_ours(&login_error(site.a.address(), &login), 516, "");
    }
    assert_eq!((unknown.connections(), site.door_of_b.connections()), (0, 0));

    // The relay key signs the SQL, and no claim that came with it.
    let login = Login::default().user(route_to(peer, "svc")).password("s3cret");
    let claiming = STRANGER.sign_with("SELECT 1", &[(MAINTENANCE_SETTING, "1")]);
    Client::connect(site.a.address(), &login).unwrap().run(&claiming).unwrap();
    assert_eq!(site.door_of_b.times_sent(MAINTENANCE_SETTING), 0);
}

#[test]
fn a_go_peer_gets_the_hello_and_the_token_that_it_expects() {
    let site = Site::start(Way::Go, |_| json!({ "peer_token_ttl": "7m" }));
    let seconds = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let (earliest, query) = (seconds(), ALICE.sign(WHERE));
    let login = Login::default().user("ann").password("her-password").database(&site.on_b);
    let mut client = Client::connect(site.a.address(), &login).unwrap();
    assert_eq!(client.run(&query).unwrap().value().unwrap(), format!("b {}", site.on_b));

    let [sent] = &site.door_of_b.client_bytes()[..] else { panic!("more than the session came") };
    let (hello, _) = ClientHello::decode(sent).unwrap();
    assert_eq!(hello.user, format!("__peer__|{}|forwarded", RELAY.address()));
    assert_eq!(hello.database, site.on_b);
    let token_at =
        |iat| RELAY.peer_token_at(2, Duration::from_secs(420), UNIX_EPOCH + Duration::from_secs(iat));
    let iat = (earliest..=seconds()).find(|&iat| token_at(iat).as_bytes() == hello.password).unwrap();
    let claims = format!(r#"{{"iat":{iat},"exp":{},"aud":"2","purpose":"peer-relay"}}"#, iat + 420);
    assert_eq!(python("sign.py", [RELAY.hex(), claims]).trim().as_bytes(), hello.password);

    let mut packet = Vec::new();
    query.encode(client.revision(), &mut packet);
    assert_eq!([&packet[..], b"her-password"].map(|bytes| site.door_of_b.times_sent(bytes)), [1, 0]);
}

#[test]
fn a_set_follows_its_session_after_its_token_has_expired() {
    for way in [Way::Go, Way::Gossip] {
        let auth = json!({ "max_token_age": "10m", "platform_operator_addresses": [ALICE.address()] });
        let site = Site::start(way, |_| json!({ "auth": auth }));
        let mut client = connect_to(site.a.address(), &site.on_a);
        let sql = "SET max_threads = 13";
        let mut set = ALICE.sign_with(sql, &[(PLATFORM_OPERATOR_SETTING, "1")]);
        let old_token = ALICE.token_at(sql, SystemTime::now() - Duration::from_secs(300));
        set.settings[0] = with_token(sql, &old_token).settings.remove(0);
        client.run(&set).unwrap();

        site.b.rewrite_config(json!({ "auth": { "max_token_age": "1m" } }));
        site.b.signal(Signal::HUP);
        eventually("the token is too old for b", || {
            connect_to(site.b.address(), &site.on_b).run(&set).is_err()
        });
        client.run(&ALICE.sign(&format!("USE {}", site.on_b))).unwrap();
        let seen =
            ALICE.value(&mut client, "SELECT getMacro('replica') || toString(getSetting('max_threads'))");
        assert_eq!(seen.unwrap(), "b13", "{way:?}");
    }
}
