//! A real Redis server.

use std::net::SocketAddr;
use std::ops::Deref;
use std::process::{Command, Output};

use tempfile::TempDir;

use crate::{Process, free_address, scratch_dir};

/// A server that keeps nothing across a restart unless it was told to `SAVE`. Its [`Process`] has `kill`,
/// `signal` and `log`.
pub struct Redis {
    process: Process,
    address: SocketAddr,
    password: Option<String>,
    _dir: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Passes further arguments to `redis-server`. [`Self::command`] uses a `--requirepass` among them.
    pub fn start_with(arguments: &[&str]) -> Self {
        let address = free_address();
        let dir = scratch_dir();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
        command.args(arguments);
        let password =
            arguments.windows(2).find(|pair| pair[0] == "--requirepass").map(|pair| pair[1].into());
        let redis =
            Self { process: Process::spawn("Redis", command, dir.path()), address, password, _dir: dir };
        redis.wait_ready();
        redis
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Kills the server if it runs, and starts it on the same port.
    pub fn restart(&self) {
        self.process.respawn();
        self.wait_ready();
    }

    /// Runs one command through `redis-cli`, and returns the reply, a value a line. Panics on an error.
    #[track_caller]
    pub fn command(&self, words: &[&str]) -> String {
        let output = self.cli(words);
        let reply = String::from_utf8_lossy(&output.stdout).trim_end().to_owned();
        assert!(output.status.success(), "{words:?}: {reply}{}", String::from_utf8_lossy(&output.stderr));
        reply
    }

    fn cli(&self, words: &[&str]) -> Output {
        Command::new("redis-cli")
            .args(["-e", "--raw", "-h", "127.0.0.1", "-p", &self.address.port().to_string()])
            .args(words)
            .envs(self.password.iter().map(|password| ("REDISCLI_AUTH", password)))
            .output()
            .expect("cannot run redis-cli")
    }

    fn wait_ready(&self) {
        self.process.wait_until("answers", || self.cli(&["PING"]).stdout.starts_with(b"PONG"));
    }
}

impl Deref for Redis {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
