//! A pooled connection carries nothing from one client to another.

use std::thread;

use housegate_proto::{Query, Setting};
use housegate_tests::{ClickHouse, Client, Column, Gateway, Login};
use serde_json::json;

use crate::support::{connect, login_error, wait_at_rest};

const CLIENTS: usize = 50;

fn user(name: &str, more: &str) -> String {
    format!("<{name}><password>of-{name}</password><networks><ip>::/0</ip></networks>{more}</{name}>")
}

fn login(name: &str) -> Login {
    Login::default().user(name).password(format!("of-{name}"))
}

/// All its sessions take turns on one connection.
fn narrow_gateway(server: &ClickHouse) -> Gateway {
    Gateway::start(json!({ "upstream": server.address(), "pool": { "max_open": 1 } }))
}

#[test]
fn fifty_logins_each_see_their_own_user_database_and_settings() {
    let users: String = (0..CLIENTS).map(|index| user(&format!("u{index}"), "")).collect();
    let server = ClickHouse::builder("many")
        .users(&format!("<clickhouse><users>{users}</users></clickhouse>"))
        .start();
    let databases = [(); 3].map(|()| server.create_database("own"));
    let untouched = server.sql("SELECT getSetting('max_block_size')");
    let gateway = Gateway::start(json!({
        "upstream": server.address(),
        "pool": { "max_open": 8, "wait_timeout": "10m" },
        "dial_timeout": "1m",
        "handshake_timeout": "1m",
    }));
    let visit = |name: &str, index: usize| {
        let (mut database, mut setting) = (&databases[index % 3], untouched.clone());
        let mut client = Client::connect(gateway.address(), &login(name).database(database)).unwrap();
        for round in 0..12 {
            if round % 4 == 1 && index.is_multiple_of(2) {
                setting = (1000 + index * 100 + round).to_string();
                client.execute(&format!("SET max_block_size = {setting}")).unwrap();
            }
            if round % 5 == 2 {
                database = &databases[(index + round) % 3];
                client.execute(&format!("USE {database}")).unwrap();
            }
            let seen = client.rows("SELECT currentUser(), currentDatabase(), getSetting('max_block_size')");
            assert_eq!(seen.unwrap(), [[name, database, &setting]]);
        }
    };
    thread::scope(|scope| {
        for index in 0..CLIENTS {
            scope.spawn(move || visit(&format!("u{index}"), index));
        }
        // Only sessions with one login can meet on a connection.
        for index in CLIENTS..CLIENTS + 10 {
            scope.spawn(move || visit("u0", index));
        }
    });
    wait_at_rest(&gateway);
}

#[test]
fn a_wrong_password_never_rides_on_the_right_one() {
    let gateway = narrow_gateway(ClickHouse::shared());
    let svc = Login::default().user("svc");
    let mut client = Client::connect(gateway.address(), &svc.clone().password("s3cret")).unwrap();
    for wrong in ["", "s3cre", "s3cret ", "S3CRET"] {
        assert_eq!(client.value("SELECT currentUser()").unwrap(), "svc");
        assert_eq!(login_error(gateway.address(), &svc.clone().password(wrong)).code(), Some(516));
    }
}

#[test]
fn parameters_settings_and_tables_stay_with_their_session() {
    let gateway = narrow_gateway(ClickHouse::shared());
    let [mut owner, mut other] = [(); 2].map(|()| connect(gateway.address()));
    let (parameter, table) = ("SELECT {p:String}", "SELECT n FROM private");
    let assert_clean = |client: &mut Client| {
        assert_eq!(client.value(parameter).unwrap_err().code(), Some(456));
        assert_eq!(client.value(table).unwrap_err().code(), Some(60));
        assert_eq!(client.value("SELECT getSetting('log_comment')").unwrap(), "");
    };

    let (parameters, settings) =
        (vec![Setting::parameter("p", "mine")], vec![Setting::new("log_comment", "mine")]);
    owner.run(&Query { parameters, settings, ..Query::new(parameter) }).unwrap();
    assert_clean(&mut other);

    owner.send_query_alone(&Query::new(table)).unwrap();
    owner.send_table("private", &[Column::uint64("n", [1])]).unwrap();
    owner.end_upload().unwrap();
    assert_eq!(owner.finish().unwrap().value().unwrap(), "1");
    assert_clean(&mut other);

    owner.execute("SET log_comment = 'half', max_threads = 'many'").unwrap_err();
    assert_clean(&mut other);

    owner.execute("SET param_p = 'mine'").unwrap();
    assert_clean(&mut other);
    assert_eq!(owner.value(parameter).unwrap(), "mine");

    owner.execute("CREATE TEMPORARY TABLE private ENGINE = Memory AS SELECT 2 AS n").unwrap();
    assert_clean(&mut other);
    assert_eq!(owner.value(table).unwrap(), "2");
    drop(owner);
    assert_clean(&mut other);
}

#[test]
fn a_role_stays_with_its_session() {
    let reader = user("reader", "<grants><query>GRANT auditor</query></grants>");
    let auditor = "<auditor><grants><query>GRANT SELECT ON *.*</query></grants></auditor>";
    let users = format!("<clickhouse><roles>{auditor}</roles><users>{reader}</users></clickhouse>");
    let server = ClickHouse::builder("roles").users(&users).start();
    let gateway = narrow_gateway(&server);
    let [mut modest, mut other] =
        [(); 2].map(|()| Client::connect(gateway.address(), &login("reader")).unwrap());
    let roles = "SELECT toString(currentRoles())";

    modest.execute("SET ROLE NONE").unwrap();
    assert_eq!(other.value(roles).unwrap(), "['auditor']");
    assert_eq!(modest.value(roles).unwrap(), "[]");
    drop(modest);
    assert_eq!(other.value(roles).unwrap(), "['auditor']");
}
