//! A real HAProxy: a TLS front for ClickHouse, a sender of PROXY headers, and the benchmark's yardstick.

use std::fs;
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::{Process, free_address, http_request, scratch_dir};

/// Debian puts it outside an ordinary user's PATH.
const DEBIAN_PATH: &str = "/usr/sbin/haproxy";

const DEFAULTS: &str = "
defaults
    mode tcp
    timeout connect 60s
    timeout client 1h
    timeout server 1h
";

/// A running HAProxy. Its [`Process`] has `kill`, `signal`, `pid` and `log`.
pub struct Haproxy {
    process: Process,
    _dir: TempDir,
}

impl Haproxy {
    /// Starts with `config`, which follows a `defaults` section for TCP mode with long timeouts, and waits
    /// until every port is bound.
    pub fn start(config: &str) -> Self {
        // A frontend of our own tells when it is up, with no stray connection to the caller's servers.
        let monitor = free_address();
        let monitoring = format!("frontend monitor\n mode http\n bind {monitor}\n monitor-uri /\n");
        let dir = scratch_dir();
        fs::write(dir.path().join("haproxy.cfg"), format!("{DEFAULTS}\n{monitoring}\n{config}\n"))
            .expect("cannot write the config");
        let mut command = Command::new(Self::program());
        command.args(["-db", "-f", "haproxy.cfg"]);
        let process = Process::spawn("HAProxy", command, dir.path());
        process.wait_until("answers", || http_request(monitor, "GET", "/", &[], &[]).is_ok());
        Self { process, _dir: dir }
    }

    /// A `listen` section that passes `listen` on to `target`. The options go on the `bind` and `server`
    /// lines, as in `ssl crt FILE` and `send-proxy-v2`.
    pub fn section(
        listen: SocketAddr,
        bind_options: &str,
        target: SocketAddr,
        server_options: &str,
    ) -> String {
        let port = listen.port();
        format!(
            "listen port{port}\n bind {listen} {bind_options}\n server target {target} {server_options}\n"
        )
    }

    /// The program that [`Self::start`] runs.
    pub fn program() -> &'static str {
        if Path::new(DEBIAN_PATH).exists() { DEBIAN_PATH } else { "haproxy" }
    }
}

impl Deref for Haproxy {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
