//! The files and stores that a config names.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use housegate_membership::{NetworkStateMetrics, open_network_state, redis_client};
use prometheus::Registry;

use crate::config::load::Report;
use crate::config::{Config, file};

pub(super) fn check(config: &Config, report: &mut Report) {
    check_tls(config, report);
    check_stores(config, report);
    if let Err(problem) = config.read_ckh_manager() {
        report.mistake("ckh_manager_config_path", problem);
    }
    if let Some(directory) = config.logging.file.as_ref().and_then(|file| file.parent())
        && !directory.as_os_str().is_empty()
        && !directory.is_dir()
    {
        report.mistake("logging.file", format_args!("there is no directory {}", directory.display()));
    }
}

/// A network state file is loaded. Of a Redis server, only the address is looked at.
fn check_stores(config: &Config, report: &mut Report) {
    for (path, address) in [
        ("redis_default_addr", config.redis_default_addr.expose()),
        ("limits.redis_addr", config.limits.redis_addr.expose()),
        ("group_state.redis_addr", config.group_state.redis_addr.expose()),
        ("usage.redis_addr", config.usage.redis_addr.expose()),
        ("concurrency_limit.redis_addr", config.concurrency_limit.redis_addr.expose()),
    ] {
        // The error is not passed on: it quotes the address, which may be a misplaced password.
        if !address.is_empty() && redis_client(address).is_err() {
            report.mistake(path, "expected a Redis address: host:port, or a redis:// or rediss:// URL");
        }
    }
    if let Some(source) = config.network_state_source().filter(|_| !config.network_state.source.is_empty())
        && let Ok(metrics) = NetworkStateMetrics::new(&Registry::new())
        && let Err(problem) = open_network_state(source, &config.network_state, None, metrics)
    {
        report.mistake("network_state.source", problem);
    }
}

fn check_tls(config: &Config, report: &mut Report) {
    let mut files: Vec<(&str, Option<&PathBuf>)> = Vec::new();
    if let Some(tls) = &config.tls {
        files.extend([
            ("tls.cert_file", Some(&tls.cert_file)),
            ("tls.key_file", Some(&tls.key_file)),
            ("tls.client_ca_file", tls.client_ca_file.as_ref()),
        ]);
        if tls.client_cert_optional && tls.client_ca_file.is_none() {
            report.mistake("tls.client_ca_file", "this key is required when client_cert_optional is true");
        }
    }
    if let Some(tls) = &config.upstream_tls {
        files.extend([
            ("upstream_tls.ca_file", tls.ca_file.as_ref()),
            ("upstream_tls.cert_file", tls.cert_file.as_ref()),
            ("upstream_tls.key_file", tls.key_file.as_ref()),
        ]);
        match (&tls.cert_file, &tls.key_file) {
            (Some(_), None) => report.mistake("upstream_tls.key_file", "this key is required with cert_file"),
            (None, Some(_)) => report.mistake("upstream_tls.cert_file", "this key is required with key_file"),
            _ => {}
        }
    }
    if let Some(tls) = &config.peer_tls {
        files.extend([
            ("peer_tls.cert_file", Some(&tls.cert_file)),
            ("peer_tls.key_file", Some(&tls.key_file)),
            ("peer_tls.ca_file", Some(&tls.ca_file)),
        ]);
    }
    for (path, file) in files {
        if let Some(Err(problem)) = file.map(|file| check_readable(file)) {
            report.mistake(path, problem);
        }
    }
}

fn check_readable(path: &Path) -> Result<(), String> {
    if path.as_os_str().is_empty() {
        return Err("expected the path of a PEM file".to_owned());
    }
    let opened = match fs::metadata(path) {
        Ok(metadata) if metadata.is_file() => File::open(path).map(drop),
        Ok(_) => Err(io::Error::other("it is not a file")),
        Err(error) => Err(error),
    };
    opened.map_err(|error| format!("{}: cannot be read: {error}", file::name(path)))
}
