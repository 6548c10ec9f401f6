//! Files, variables and flags, as `housegate check` shows their outcome.

use crate::{Home, KEY, assert_lines};

#[test]
fn the_file_is_that_of_the_flag_then_of_the_variable_then_config_json() {
    let home = Home::new();
    home.write("config.json", r#"{"upstream": "default:1"}"#);
    home.write("variable.YML", "upstream: variable:1");
    home.write("flag.yaml", "upstream: flag:1");
    assert_lines(&home.ok("housegate check"), &["upstream: default:1"]);
    assert_lines(&home.ok("HOUSEGATE_CONFIG=variable.YML housegate check"), &["upstream: variable:1"]);
    for arguments in ["check -config flag.yaml", "check --config=flag.yaml", "-config=flag.yaml check"] {
        assert_lines(
            &home.ok(&format!("HOUSEGATE_CONFIG=variable.YML housegate {arguments}")),
            &["upstream: flag:1"],
        );
    }
    home.fails("housegate check -config absent.yaml", 1, "absent.yaml: cannot be read");
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let home = Home::new();
    home.write(
        "a.yaml",
        "listen: ${UNSET}\nupstream: file:1\nindexer_id: 3\nlogging: {queries: true, data: true}",
    );
    let printed = home.ok(
        "HOUSEGATE_LISTEN=variable:1 HOUSEGATE_UPSTREAM=variable:2 HOUSEGATE_INDEXER_ID= housegate check -config a.yaml \
         -listen first:1 --listen flag:1 -log-queries=false -dial-timeout=1m30s -idle-timeout 0 -metrics-listen ''",
    );
    assert_lines(
        &printed,
        &[
            "listen: flag:1",
            "upstream: variable:2",
            "indexer_id: 3",
            "  queries: false",
            "  data: true",
            "dial_timeout: 1m30s",
            "idle_timeout: 0s",
            "metrics_listen: \"\"",
            "shutdown_timeout: 30s",
        ],
    );
}

#[test]
fn the_variables_of_the_go_proxy_set_their_keys() {
    let home = Home::new();
    home.write("manager.yaml", "credential: {subgraph: {username: svc}}");
    let printed = home.ok(&format!(
        "HOUSEGATE_METRICS_LISTEN=m:1 HOUSEGATE_INDEXER_ID=42 HOUSEGATE_PRIVATE_KEY={KEY} HOUSEGATE_PUBLIC_KEY=ab \
         HOUSEGATE_REDIS_ADDR=r:1 HOUSEGATE_NETWORK_STATE_SOURCE=new:1 HOUSEGATE_NETWORK_STATE_REDIS=old:1 \
         CKH_MANAGER_CONFIG=manager.yaml housegate check"
    ));
    assert_lines(
        &printed,
        &[
            "metrics_listen: m:1",
            "indexer_id: 42",
            "relay_private_key_hex: ${HOUSEGATE_PRIVATE_KEY}",
            "relay_public_key_hex: ab",
            "redis_default_addr: r:1",
            "  source: new:1",
            "ckh_manager_config_path: manager.yaml",
        ],
    );
    assert_lines(&home.ok("HOUSEGATE_NETWORK_STATE_REDIS=old:1 housegate check"), &["  source: old:1"]);
    home.fails("HOUSEGATE_AGENT_DRIVER=1 housegate check -upstream a:1", 1, "not supported by this version");
}

#[test]
fn a_sidecar_needs_no_file() {
    let home = Home::new();
    for script in [
        format!("housegate check -sidecar -sidecar-upstream gw:9001 -sidecar-key {KEY} -listen :9001"),
        format!(
            "HOUSEGATE_SIDECAR=true HOUSEGATE_SIDECAR_UPSTREAM=gw:9001 HOUSEGATE_SIDECAR_KEY={KEY} housegate check"
        ),
        format!("HOUSEGATE_SIDECAR_KEY={KEY} housegate check -sidecar -sidecar-upstream gw:9001"),
    ] {
        let printed = home.ok(&script);
        assert_lines(&printed, &["  mode: true", "  upstream: gw:9001"]);
        assert!(!printed.contains(KEY));
    }
    assert_lines(
        &home.ok("HOUSEGATE_SIDECAR=true housegate check -sidecar=false -state r:1"),
        &["  mode: false"],
    );
}

#[test]
fn starting_gives_the_messages_of_check() {
    let home = Home::new();
    home.fails("housegate", 1, "set `upstream` (for example -upstream localhost:9000");
    home.write("bad.yaml", "upstream: a:1\npool:\n  max_opn: 1");
    let run =
        |command| format!("HOUSEGATE_INDEXER_ID=x housegate {command} -config bad.yaml -dial-timeout soon");
    let messages = home.fails(&run("check"), 1, "error: bad.yaml:3: pool.max_opn: unknown key");
    assert!(
        messages.contains("error: HOUSEGATE_INDEXER_ID: indexer_id: expected a whole number\n"),
        "{messages}"
    );
    assert!(messages.contains("error: -dial-timeout: dial_timeout: expected a duration"), "{messages}");
    assert_eq!(home.fails(&run(""), 1, ""), messages);
}

#[test]
fn wrong_usage_is_explained_without_repeating_a_key() {
    let home = Home::new();
    home.fails("housegate -confg a.yaml", 2, "--config");
    home.fails("housegate a.yaml", 2, "-config FILE");
    home.fails("housegate -log-queries false", 2, "-log-queries=false");
    home.fails("housegate secret-encrypt one", 2, "<OUT>");
    home.fails("housegate -listen :1 secret-keygen", 2, "takes none of the gateway's flags");
    for arguments in ["-sidecar ", "check ", "-sidecar-kye=", "-sidecar-key"] {
        assert!(!home.fails(&format!("housegate {arguments}{KEY}"), 2, "error").contains(KEY), "{arguments}");
    }
    assert_eq!(home.ok("housegate -version"), format!("housegate {}\n", env!("CARGO_PKG_VERSION")));
    assert!(home.ok("housegate -help").contains("HOUSEGATE_SIDECAR_KEY"));
}
