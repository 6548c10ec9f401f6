//! Secrets are decrypted in memory only, and reach no log, error or admin reply.

use std::fs;
use std::path::Path;
use std::process::Command;

use housegate_tests::{
    ADMIN_TOKEN, CLUSTER_SECRET, ClickHouse, Client, Gateway, Login, Redis, Signal, eventually, scratch_dir,
    workspace,
};
use serde_json::json;

use crate::credentials::CKH_MANAGER;
use crate::keys::{ALICE, RELAY, STRANGER};
use crate::sidecar::pinned;
use crate::site::{Site, Way, begin_query, end_query};
use crate::support::connect;

/// How every query token and peer token begins.
const ANY_TOKEN: &str = "eyJhbGci";
const CLIENT_PASSWORD: &str = "the-clients-password";
const REDIS_PASSWORD: &str = "the-password-of-redis";
const SQL_PASSWORD: &str = "a-password-in-sql";

/// Runs a shell script in `home`, with the binary as `$housegate`.
fn shell(home: &Path, script: &str) {
    let mut command = Command::new("sh");
    command
        .args(["-ec", script])
        .current_dir(home)
        .env("HOME", home)
        .env("housegate", workspace::housegate_binary());
    assert!(command.status().unwrap().success(), "{script}");
}

#[test]
fn a_gateway_runs_from_encrypted_files_and_leaves_no_plain_text() {
    for name in ["config.json", "config.yaml"] {
        let builder = Gateway::builder();
        let config = json!({
            "listen": builder.address(), "metrics_listen": builder.metrics_address(),
            "upstream": ClickHouse::shared().address(), "ckh_manager_config_path": "ckh.age",
            "relay_private_key_hex": RELAY.hex(), "logging": { "level": "trace" },
        });
        // The comment is what a JSON parser would stumble over.
        let text = if name.ends_with("yaml") { format!("# YAML\n{config}") } else { config.to_string() };
        let builder = builder.file(name, text).file("ckh", CKH_MANAGER);
        let script = format!(
            "$housegate secret-keygen > ~/.housegate.age 2> /dev/null
             HOUSEGATE_AGE_IDENTITY_FILE=~/.housegate.age $housegate secret-encrypt {name} {name}.age
             age -r $(age-keygen -y ~/.housegate.age) -o ckh.age ckh
             rm {name} ckh"
        );
        shell(builder.dir(), &script);
        let identity = builder.dir().join(".housegate.age");
        let gateway = builder
            .env("HOUSEGATE_AGE_IDENTITY_FILE", identity.display())
            .args(["-config", &format!("{name}.age")])
            .start();
        assert_eq!(connect(gateway.address()).value("SELECT currentUser()").unwrap(), "svc");
        gateway.wait_log("currentUser");
        assert!(!gateway.log().contains("AGE-SECRET-KEY"));
        let search =
            Command::new("grep").args(["-r", "-e", "s3cret", "-e", &RELAY.hex()]).arg(gateway.dir()).status();
        assert_eq!(search.unwrap().code(), Some(1));
    }
}

#[test]
fn no_secret_shows_in_the_most_verbose_log_or_any_reply() {
    let (redis, dir) = (Redis::start_with(&["--requirepass", REDIS_PASSWORD]), scratch_dir());
    let ckh_manager = dir.path().join("ckh.yaml");
    fs::write(&ckh_manager, CKH_MANAGER).unwrap();
    let logging =
        json!({ "level": "trace", "data": true, "max_query_bytes": 100_000, "max_data_bytes": 100_000 });
    let url = |password: &str| format!("redis://:{password}@{}/1", redis.address());

    for way in [Way::Go, Way::Gossip] {
        let site = Site::start(way, |_| {
            let limit = json!({ "enabled": true, "redis_addr": url(REDIS_PASSWORD) });
            json!({ "logging": logging, "ckh_manager_config_path": ckh_manager, "concurrency_limit": limit })
        });
        let sidecar = pinned(ALICE, &site.a).config(json!({ "logging": logging })).start();
        let wrong_redis = json!({ "source": url(&format!("{REDIS_PASSWORD}-mistyped")) });
        let router = Gateway::start(json!({ "logging": logging, "network_state": wrong_redis }));
        let gateways = [&sidecar, &router, &site.a, &site.b];

        let mut said = Vec::new();
        let own = Login::default().user("ann").password(CLIENT_PASSWORD).database(&site.on_b);
        let route = format!("__route__|{}|__peer__|{}", site.door_of_b.address(), RELAY.address());
        let routed = Login::default().user(&route).password(RELAY.peer_token(2));
        for (gateway, login) in [
            (&router, own.clone()),
            (&site.a, STRANGER.as_peer(1, "")),
            (&site.a, RELAY.as_peer(9, "|forwarded")),
            (&site.a, routed.clone().password(CLIENT_PASSWORD)),
        ] {
            said.push(Client::connect(gateway.address(), &login).unwrap_err().to_string());
        }
        let mut through_route = Client::connect(site.a.address(), &routed).unwrap();
        through_route.execute("SELECT 1").unwrap();
        let mut direct = Client::connect(site.a.address(), &own).unwrap();
        said.push(direct.run(&STRANGER.sign("SELECT 1")).unwrap_err().to_string());
        let with_password = format!(
            "SELECT * FROM remote('{}', system.one, 'svc', '{SQL_PASSWORD}')",
            ClickHouse::shared().address()
        );
        direct.run(&ALICE.sign(&with_password)).unwrap_err();

        let mut uploading = Client::connect(sidecar.address(), &own).unwrap();
        begin_query(&mut uploading, ALICE).unwrap();
        for gateway in gateways {
            said.extend(["/admin/sessions", "/admin/cluster"].map(|path| gateway.admin(path).to_string()));
            said.extend(
                ["/metrics", "/health", "/readyz", "/admin/sessions"].map(|path| gateway.get(path).body),
            );
            let check =
                Gateway::command().args(["check", "-config"]).arg(gateway.config_path()).output().unwrap();
            said.push(String::from_utf8([check.stdout, check.stderr].concat()).unwrap());
        }
        end_query(&mut uploading);
        drop((uploading, direct, through_route));
        for gateway in gateways {
            gateway.signal(Signal::HUP);
            eventually("it has reloaded", || gateway.log().contains("config reloaded"));
            gateway.signal(Signal::TERM);
        }
        for gateway in gateways {
            gateway.wait_exit();
            said.push(gateway.log());
        }

        let said = said.join("\n");
        assert!(
            said.contains("remote(") && said.contains("INSERT INTO t") && said.contains("WRONGPASS"),
            "{said}"
        );
        let fixed =
            ["s3cret", CLIENT_PASSWORD, REDIS_PASSWORD, SQL_PASSWORD, ADMIN_TOKEN, CLUSTER_SECRET, ANY_TOKEN];
        for secret in fixed.into_iter().chain([&*RELAY.hex(), &ALICE.hex()]) {
            assert_eq!(said.lines().find(|line| line.contains(secret)), None, "{secret}");
        }
    }
}
