//! Which login ClickHouse sees, and that a gateway says so when anyone can have the service login.

use housegate_tests::{ClickHouse, Client, Login};
use serde_json::{Value, json};

use crate::keys::ALICE;
use crate::site::patient;

pub const CKH_MANAGER: &str = "
roles:
  base: &base { username: nobody, database: subgraph }
  service: &service { username: svc, password: s3cret }
credential:
  subgraph:
    <<: [*service, *base]
shards: [{ index: 0, allow_tiers: [0], addresses: { external_tcp_proxy: unused } }]
";

const WARNING: &str = "SECURITY: anyone who can reach this gateway";

/// Starts a gateway with all of `configs`, and checks whether it replaces logins and whether it warns.
#[track_caller]
fn check(configs: &[Value], replaces: bool, warns: bool) {
    let builder = patient().config(json!({ "upstream": ClickHouse::shared().address() }));
    let builder = configs.iter().cloned().fold(builder, |builder, config| builder.config(config));
    let gateway = builder.file("ckh.yaml", CKH_MANAGER).start();
    let user_of =
        |login| ALICE.value(&mut Client::connect(gateway.address(), &login)?, "SELECT currentUser()");

    assert_eq!(user_of(Login::default()).unwrap(), if replaces { "svc" } else { "default" });
    let unknown = user_of(Login::default().user("unknown").password("wrong")).map_err(|error| error.code());
    assert_eq!(unknown, if replaces { Ok("svc".to_owned()) } else { Err(Some(516)) });
    gateway.wait_log("housegate listening");
    assert_eq!(gateway.log().contains(WARNING), warns);
}

fn signed() -> Value {
    json!({ "auth": { "enabled": true, "allowed_addresses": [ALICE.address()] } })
}

fn replacing(enabled: bool) -> Value {
    json!({ "credential_replace_enabled": enabled })
}

#[test]
fn the_ckh_manager_login_stands_in_unless_that_is_turned_off() {
    let file = || json!({ "ckh_manager_config_path": "ckh.yaml" });
    check(&[file()], true, true);
    check(&[file(), signed()], true, false);
    check(&[file(), signed(), json!({ "auth": { "allowed_addresses": [] } })], true, true);
    check(&[file(), signed(), replacing(false)], false, false);
}

#[test]
fn upstream_auth_stands_in_only_for_authenticated_clients_or_when_told_to() {
    let login = || json!({ "upstream_auth": { "username": "svc", "password": "s3cret" } });
    check(&[login()], false, false);
    check(&[login(), signed()], true, false);
    check(&[login(), signed(), json!({ "auth": { "allow_no_auth": true } })], false, false);
    check(&[login(), replacing(true)], true, true);
}
