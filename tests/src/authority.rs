//! A certificate authority for tests, made with `openssl`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::scratch_dir;

const NEW_CERTIFICATE: &str =
    "req -x509 -config /dev/null -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1";

/// Its files go away with it.
pub struct Authority {
    dir: TempDir,
}

impl Authority {
    pub fn create(name: &str) -> Self {
        let authority = Self { dir: scratch_dir() };
        authority.openssl(&format!(
            "-subj /CN={name} -keyout ca.key -out ca.crt \
             -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign"
        ));
        authority
    }

    /// The file with its own certificate.
    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("ca.crt")
    }

    /// One file with a certificate for `host`, a name or an IP address, and its key.
    pub fn issue(&self, host: &str) -> PathBuf {
        let kind = if host.parse::<std::net::IpAddr>().is_ok() { "IP" } else { "DNS" };
        self.openssl(&format!(
            "-subj /CN={host} -keyout new.key -out new.crt -CA ca.crt -CAkey ca.key \
             -addext subjectAltName={kind}:{host}"
        ));
        let parts =
            ["new.crt", "new.key"].map(|name| fs::read(self.dir.path().join(name)).expect("a new file"));
        let path = self.dir.path().join(format!("{host}.pem"));
        fs::write(&path, parts.concat()).expect("cannot write a certificate");
        path
    }

    fn openssl(&self, arguments: &str) {
        let arguments = NEW_CERTIFICATE.split(' ').chain(arguments.split(' '));
        let output = Command::new("openssl").args(arguments).current_dir(self.dir.path()).output();
        let output = output.expect("cannot run openssl; `cargo xtask test` installs it");
        assert!(output.status.success(), "openssl failed: {}", String::from_utf8_lossy(&output.stderr));
    }
}
