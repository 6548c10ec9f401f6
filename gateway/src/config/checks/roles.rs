//! Keys and tokens, and sections that make no sense together.

use housegate_policy::{Address, KeySigner};

use crate::config::Config;
use crate::config::load::Report;

pub(super) fn check(config: &Config, report: &mut Report) {
    check_keys(config, report);
    if config.sidecar.mode {
        check_sidecar(config, report);
    } else {
        check_server(config, report);
    }
    check_admin(config, report);
}

fn check_keys(config: &Config, report: &mut Report) {
    for (path, key) in [
        ("relay_private_key_hex", &config.relay_private_key_hex),
        ("sidecar.private_key_hex", &config.sidecar.private_key_hex),
    ] {
        if !key.is_empty()
            && let Err(problem) = KeySigner::from_hex(key.expose())
        {
            report.mistake(path, problem);
        }
    }
    let public_key = config.relay_public_key_hex.trim().to_ascii_lowercase();
    if !public_key.strip_prefix("0x").unwrap_or(&public_key).bytes().all(|byte| byte.is_ascii_hexdigit()) {
        report.mistake("relay_public_key_hex", "expected hex digits after an optional 0x");
    }
    if !config.sidecar.owner.is_empty()
        && let Err(problem) = config.sidecar.owner.parse::<Address>()
    {
        report.mistake("sidecar.owner", problem);
    }
}

/// The Go proxy skips a server's keys in a sidecar, so those get only a warning.
fn check_sidecar(config: &Config, report: &mut Report) {
    if config.membership.is_some() {
        report.mistake("membership", "a sidecar cannot be a member of the cluster; remove this section");
    }
    for (path, is_set) in [
        ("upstream", config.upstream.is_some()),
        ("shard", config.shard.is_some()),
        ("internal_listen", config.internal_listen.is_some()),
        ("ckh_manager_config_path", config.ckh_manager_config_path.is_some()),
        ("auth.enabled", config.auth.enabled),
        ("usage.enabled", config.usage.enabled),
        ("concurrency_limit.enabled", config.concurrency_limit.enabled),
    ] {
        if is_set {
            report.warn(path, "has no effect in sidecar mode");
        }
    }
    if !config.sidecar.upstream.is_empty() && !config.network_state.source.is_empty() {
        report.warn("network_state.source", "has no effect, since sidecar.upstream is set");
    }
}

fn check_server(config: &Config, report: &mut Report) {
    if config.upstream.is_some() && config.shard.is_some() {
        report.warn("upstream", "has no effect, since `shard` is set");
    }
    if !config.sidecar.upstream.is_empty() || !config.sidecar.private_key_hex.is_empty() {
        report.warn("sidecar", "has no effect, since sidecar.mode is not true");
    }
    let (auth, limit) = (&config.auth, &config.concurrency_limit);
    if !auth.enabled {
        if !auth.allowed_addresses.is_empty() {
            report.warn("auth.allowed_addresses", "keeps no client out, since auth.enabled is not true");
        }
        let counts_nobody = limit.enabled && !auth.verifies_logins();
        for (path, enabled) in
            [("concurrency_limit.enabled", counts_nobody), ("usage.enabled", config.usage.enabled)]
        {
            if enabled {
                report.warn(path, "applies to signed queries only, and auth.enabled is not true");
            }
        }
    }
    if !limit.enabled && limit.per_user > 0 {
        report
            .warn("concurrency_limit.per_user", "has no effect, since concurrency_limit.enabled is not true");
    }
}

fn check_admin(config: &Config, report: &mut Report) {
    let admin = &config.admin;
    if !admin.token.expose().bytes().all(|byte| byte.is_ascii_graphic()) {
        report
            .mistake("admin.token", "must be ASCII with no spaces or line breaks, to fit in an HTTP header");
    }
    if admin.admits_logins() && !config.auth.verifies_logins() && !report.is_doubted("auth.provider") {
        report.mistake(
            "admin",
            "allow_users, allow_groups and allow_roles need an auth.provider that checks logins",
        );
    }
    if !admin.token.is_empty() && admin.token_file.is_some() {
        report.warn("admin.token_file", "has no effect, since admin.token is set");
    }
    if report.is_written("admin") && admin.listen.is_none() && config.metrics_listen.is_none() {
        report.warn("admin", "has no effect, since neither admin.listen nor metrics_listen is set");
    }
}
