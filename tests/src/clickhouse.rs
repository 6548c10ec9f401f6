//! A real ClickHouse server, started through `tools/clickhouse-dev`.

use std::fs;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::TempDir;

use crate::{Process, free_port, http_request, python, scratch_dir, venv_python, workspace};

/// A server with the users `default` (no password) and `svc` (`s3cret`), whose `getMacro('replica')` is
/// its name. Its [`Process`] has `kill`, `signal` and `log`, which holds warnings and errors.
pub struct ClickHouse {
    process: Process,
    address: SocketAddr,
    http_address: SocketAddr,
    _dir: TempDir,
}

pub struct ClickHouseBuilder {
    name: String,
    host: IpAddr,
    /// Each file's folder and content.
    files: Vec<(&'static str, String)>,
}

impl ClickHouse {
    pub fn start(name: &str) -> Self {
        Self::builder(name).start()
    }

    pub fn builder(name: &str) -> ClickHouseBuilder {
        ClickHouseBuilder { name: name.to_owned(), host: Ipv4Addr::LOCALHOST.into(), files: Vec::new() }
    }

    /// The server `a`, for tests that neither stop it nor count what others do on it.
    pub fn shared() -> &'static Self {
        static SERVER: LazyLock<ClickHouse> = LazyLock::new(|| ClickHouse::start("a"));
        &SERVER
    }

    /// A second shared server, `b`.
    pub fn shared_b() -> &'static Self {
        static SERVER: LazyLock<ClickHouse> = LazyLock::new(|| ClickHouse::start("b"));
        &SERVER
    }

    /// Downloads the PyPI build, unless it is there or a `clickhouse` binary will be used.
    pub fn install() {
        static INSTALLED: LazyLock<io::Result<()>> = LazyLock::new(|| python::run(&mut launcher()));
        INSTALLED.as_ref().unwrap_or_else(|error| panic!("cannot get ClickHouse: {error}"));
    }

    /// The native port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn http_address(&self) -> SocketAddr {
        self.http_address
    }

    /// The HTTP interface as a config names it.
    pub fn url(&self) -> String {
        format!("http://{}", self.http_address)
    }

    /// Kills the server if it runs, and starts it on the same ports and data.
    pub fn restart(&self) {
        self.process.respawn();
        self.wait_ready();
    }

    /// Runs one statement over HTTP as `default`, and returns its tab-separated rows without the last
    /// newline. Panics if it fails.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        match self.try_sql(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql:.200} failed: {error}"),
        }
    }

    pub fn try_sql(&self, sql: &str) -> Result<String, String> {
        let response = http_request(self.http_address, "POST", "/?wait_end_of_query=1", &[], sql.as_bytes())
            .map_err(|error| error.to_string())?;
        let text = response.body.strip_suffix('\n').unwrap_or(&response.body).to_owned();
        if response.status == 200 { Ok(text) } else { Err(text) }
    }

    /// Creates a database whose name, which starts with `prefix`, no other test has.
    pub fn create_database(&self, prefix: &str) -> String {
        let name = unique_name(prefix);
        self.sql(&format!("CREATE DATABASE {name}"));
        name
    }

    /// Whether a query with this id, perhaps behind its owner's prefix, is in `system.processes`.
    pub fn is_running_query(&self, query_id: &str) -> bool {
        let id = query_id.replace('\\', "\\\\").replace('\'', "\\'");
        self.sql(&format!("SELECT count() FROM system.processes WHERE endsWith(':' || query_id, ':{id}')"))
            != "0"
    }

    fn wait_ready(&self) {
        // The native port is open by the time that HTTP answers.
        self.process.wait_until("answers", || self.try_sql("SELECT 1").is_ok());
    }
}

impl Deref for ClickHouse {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl ClickHouseBuilder {
    /// Adds a whole `<clickhouse>` document to `users.d`.
    pub fn users(mut self, xml: &str) -> Self {
        self.files.push(("users.d", xml.to_owned()));
        self
    }

    /// Adds a whole `<clickhouse>` document to `config.d`.
    pub fn config(mut self, xml: &str) -> Self {
        self.files.push(("config.d", xml.to_owned()));
        self
    }

    /// Listens on another loopback address, such as `::1` or `127.0.0.2`.
    pub fn host(mut self, host: &str) -> Self {
        self.host = host.parse().expect("an IP address");
        self
    }

    pub fn start(self) -> ClickHouse {
        ClickHouse::install();
        let dir = scratch_dir();
        for (index, (folder, xml)) in self.files.iter().enumerate() {
            let folder = dir.path().join(folder);
            fs::create_dir_all(&folder).expect("cannot make a config folder");
            fs::write(folder.join(format!("{index}.xml")), xml).expect("cannot write a config file");
        }
        let address = SocketAddr::new(self.host, free_port());
        let http_address = SocketAddr::new(self.host, free_port());
        let mut command = launcher();
        command.arg("--dir").arg(dir.path()).args([
            format!("--name={}", self.name),
            format!("--host={}", self.host),
            format!("--tcp-port={}", address.port()),
            format!("--http-port={}", http_address.port()),
        ]);
        let process = Process::spawn(&format!("ClickHouse {}", self.name), command, dir.path());
        let server = ClickHouse { process, address, http_address, _dir: dir };
        server.wait_ready();
        server
    }
}

/// A name for a database, table or query that no other test in this process has.
pub fn unique_name(prefix: &str) -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    format!("{prefix}_{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

fn launcher() -> Command {
    let mut command = Command::new(venv_python());
    command.arg(workspace::root().join("tools/clickhouse-dev"));
    command
}
