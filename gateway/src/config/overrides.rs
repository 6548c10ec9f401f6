//! The variables and flags that set a key. This one table serves the loader and the command line.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::Environment;
use super::foreign::NOT_SUPPORTED;
use super::load::{Node, Origin, Report};

/// What the command line says about the config. It may hold a key, so it has no `Debug`.
#[derive(Clone, Default)]
pub(crate) struct Flags {
    pub config: Option<PathBuf>,
    /// By flag name.
    pub values: BTreeMap<&'static str, String>,
}

pub(crate) struct Override {
    path: &'static str,
    /// The first that is not empty counts.
    pub variables: &'static [&'static str],
    pub flag: Option<Flag>,
}

#[derive(Clone, Copy)]
pub(crate) struct Flag {
    pub name: &'static str,
    /// What `--help` calls the value. A switch has none.
    pub value: Option<&'static str>,
    pub help: &'static str,
}

const fn key(path: &'static str, variables: &'static [&'static str]) -> Override {
    Override { path, variables, flag: None }
}

impl Override {
    const fn flag(self, name: &'static str, value: &'static str, help: &'static str) -> Self {
        Self { flag: Some(Flag { name, value: Some(value), help }), ..self }
    }

    const fn switch(self, name: &'static str, help: &'static str) -> Self {
        Self { flag: Some(Flag { name, value: None, help }), ..self }
    }
}

#[rustfmt::skip]
pub(crate) const OVERRIDES: &[Override] = &[
    key("listen", &["HOUSEGATE_LISTEN"])
        .flag("listen", "ADDRESS", "Where clients connect. Default: :9001"),
    key("upstream", &["HOUSEGATE_UPSTREAM"])
        .flag("upstream", "ADDRESS", "The native port of ClickHouse"),
    key("http.listen", &["HOUSEGATE_HTTP_LISTEN"])
        .flag("http-listen", "ADDRESS", "Where HTTP clients connect"),
    key("upstream_http", &["HOUSEGATE_UPSTREAM_HTTP"])
        .flag("upstream-http", "URL", "The HTTP interface of ClickHouse"),
    key("metrics_listen", &["HOUSEGATE_METRICS_LISTEN"])
        .flag("metrics-listen", "ADDRESS", "HTTP for metrics, health and admin. Default: :9091"),
    key("dial_timeout", &[])
        .flag("dial-timeout", "DURATION", "How long connecting to a server may take. Default: 5s"),
    key("idle_timeout", &[])
        .flag("idle-timeout", "DURATION", "When a session that does nothing is closed. Default: 5m"),
    key("network_state.source", &["HOUSEGATE_NETWORK_STATE_SOURCE", "HOUSEGATE_NETWORK_STATE_REDIS"])
        .flag("state", "SOURCE", "Network state: a YAML file or a Redis address"),
    key("sidecar.mode", &["HOUSEGATE_SIDECAR", "HOUSEGATE_AGENT"])
        .switch("sidecar", "Sign queries and pass them to a gateway"),
    key("sidecar.upstream", &["HOUSEGATE_SIDECAR_UPSTREAM", "HOUSEGATE_AGENT_UPSTREAM"])
        .flag("sidecar-upstream", "ADDRESS", "That gateway. Default: one from network state"),
    key("sidecar.private_key_hex", &["HOUSEGATE_SIDECAR_KEY", "HOUSEGATE_AGENT_KEY"])
        .flag("sidecar-key", "HEX", "The key that signs. `ps` shows flags, so prefer the variable"),
    key("sidecar.owner", &["HOUSEGATE_SIDECAR_OWNER", "HOUSEGATE_AGENT_OWNER"])
        .flag("sidecar-owner", "ACCOUNT", "The account to bill. Default: the signer"),
    key("logging.queries", &[])
        .switch("log-queries", "Log the text of each query. Default: true"),
    key("logging.level", &["HOUSEGATE_LOG_LEVEL"])
        .flag("log-level", "LEVEL", "error, warn, info, debug or trace. Default: info"),
    key("logging.format", &["HOUSEGATE_LOG_FORMAT"])
        .flag("log-format", "FORMAT", "text or json. Default: text"),
    key("indexer_id", &["HOUSEGATE_INDEXER_ID"]),
    key("relay_private_key_hex", &["HOUSEGATE_PRIVATE_KEY"]),
    key("relay_public_key_hex", &["HOUSEGATE_PUBLIC_KEY"]),
    key("rewriter.service_addr", &["HOUSEGATE_REWRITER_ADDR"]),
    key("redis_default_addr", &["HOUSEGATE_REDIS_ADDR"]),
    key("ckh_manager_config_path", &["CKH_MANAGER_CONFIG"]),
];

/// Variables of the Go proxy that ask for something this version cannot do.
const REFUSED_VARIABLES: [(&str, &str); 1] = [("HOUSEGATE_AGENT_DRIVER", NOT_SUPPORTED)];

/// Lays variables over the file, and flags over both. As in the Go proxy, an empty variable is unset.
pub(super) fn apply(root: &mut Node, flags: &Flags, environment: &Environment, report: &mut Report) {
    for Override { path, variables, flag } in OVERRIDES {
        if let Some((name, value)) = flag.and_then(|flag| flags.values.get_key_value(flag.name)) {
            root.set(path, value, Origin::Flag(name));
        } else if let Some(name) = variables.iter().find(|name| environment.non_empty(name).is_some()) {
            match environment.get(name) {
                Ok(value) => root.set(path, value.unwrap_or_default(), Origin::Variable(name)),
                Err(problem) => report.refuse(path, problem),
            }
        }
    }
    for (name, reason) in REFUSED_VARIABLES {
        if environment.non_empty(name).is_some() {
            report.mistake_at(Origin::Variable(name), "", reason);
        }
    }
    warn_of_misspelt_variables(environment, report);
}

/// Other names with our prefix are fine: a file may refer to them, and Kubernetes sets several.
fn warn_of_misspelt_variables(environment: &Environment, report: &mut Report) {
    let known =
        || OVERRIDES.iter().flat_map(|key| key.variables).copied().chain([super::source::CONFIG_VARIABLE]);
    for name in environment.names().filter(|name| known().all(|known| known != *name)) {
        if let Some(meant) = known().find(|known| strsim::osa_distance(known, name) == 1) {
            report.warn("", format_args!("the variable {name} sets nothing; did you mean {meant}?"));
        }
    }
}
