//! A real OpenBao server, which speaks the API of Vault.

use std::net::SocketAddr;
use std::ops::Deref;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Process, free_address, http_request, scratch_dir, venv_python};

/// A development server, with a KV version 2 engine at `secret/`.
pub struct OpenBao {
    process: Process,
    address: SocketAddr,
    _dir: TempDir,
}

impl OpenBao {
    pub const TOKEN: &str = "the-root-token-of-the-tests";

    pub fn start() -> Self {
        let (address, dir) = (free_address(), scratch_dir());
        let mut command = Command::new(venv_python().with_file_name("bao"));
        command.args(["server", "-dev", "-dev-no-store-token", &format!("-dev-listen-address={address}")]);
        command.arg(format!("-dev-root-token-id={}", Self::TOKEN)).env("HOME", dir.path());
        // It would listen on the port after its own too, which may be another test's.
        command.env("BAO_CLUSTER_ADDR", format!("https://{}", free_address()));
        let bao = Self { process: Process::spawn("OpenBao", command, dir.path()), address, _dir: dir };
        bao.process.wait_until("takes secrets", || bao.try_put("ready", json!({ "ready": "yes" })));
        bao
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Writes a new version of `secret/NAME`.
    #[track_caller]
    pub fn put(&self, name: &str, fields: Value) {
        assert!(self.try_put(name, fields), "OpenBao did not take {name}");
    }

    fn try_put(&self, name: &str, fields: Value) -> bool {
        let (path, body) = (format!("/v1/secret/data/{name}"), json!({ "data": fields }).to_string());
        http_request(self.address, "POST", &path, &[("X-Vault-Token", Self::TOKEN)], body.as_bytes())
            .is_ok_and(|response| response.status == 200)
    }
}

impl Deref for OpenBao {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
