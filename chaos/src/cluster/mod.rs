//! A private copy of the compose cluster: starting it, and making sure that it goes away.

mod faults;
mod observe;
mod topology;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use housegate_tests::{compose_command, tethered};

pub(crate) use self::faults::Traffic;
pub(crate) use self::topology::*;

/// Waits for its input to close, which happens however this process ends, and removes the project. It
/// goes round twice, since Docker may still be making what it was asked for.
const SWEEP: &str = r#"
read -r _
label="label=com.docker.compose.project=$1"
for pause in 1 0; do
    docker ps -q --filter "$label" --filter status=paused | xargs -r docker unpause
    docker ps -aq --filter "$label" | xargs -r docker rm --force --volumes
    docker network ls -q --filter "$label" | xargs -r docker network rm
    docker volume ls -q --filter "$label" | xargs -r docker volume rm
    sleep $pause
done
"#;

pub struct Cluster {
    /// A loopback address of its own keeps its ports apart from those of another copy.
    host: Ipv4Addr,
    /// Container ids by service.
    containers: HashMap<String, String>,
    sweeper: Child,
}

impl Cluster {
    /// Starts docker-compose.yml on the images that the environment names, and waits until it serves.
    pub fn start() -> Result<Self> {
        let project = format!("housegate-chaos-{}", std::process::id());
        let mut sweeper = Command::new("sh");
        // A group of its own keeps it clear of a Ctrl-C.
        sweeper.args(["-c", SWEEP, "sweeper", &project]).process_group(0);
        let sweeper = sweeper.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        let mut cluster = Self { host: free_host()?, containers: HashMap::new(), sweeper };

        let mut up = compose_command();
        up.args(["--project-name", &project, "up", "--detach", "--no-build"]).envs(SECRETS);
        up.env("LOOPBACK", cluster.host.octets()[3].to_string()).env("COMPOSE_HTTP_TIMEOUT", "300");
        let started = output(tethered(&mut up));
        let label = format!("--filter=label=com.docker.compose.project={project}");
        let format = r#"--format={{.Label "com.docker.compose.service"}} {{.ID}}"#;
        let listing = docker(&["ps", "--all", &label, format])?;
        let pairs = listing.lines().filter_map(|line| line.split_once(' '));
        cluster.containers = pairs.map(|(service, id)| (service.to_owned(), id.to_owned())).collect();
        started.and_then(|_| cluster.wait_until_healthy()).with_context(|| cluster.last_words())?;
        Ok(cluster)
    }

    /// Writes each container's log into `folder`.
    pub fn save_logs(&self, folder: &Path) -> io::Result<()> {
        for (service, id) in &self.containers {
            let file = File::create(folder.join(format!("{service}.log")))?;
            Command::new("docker").args(["logs", id]).stdout(file.try_clone()?).stderr(file).status()?;
        }
        Ok(())
    }

    pub(crate) fn address(&self, port: u16) -> SocketAddr {
        (self.host, port).into()
    }

    fn container(&self, service: &str) -> Result<&str> {
        self.containers
            .get(service)
            .map(String::as_str)
            .with_context(|| format!("{service} has no container"))
    }

    fn inspect(&self, service: &str, template: &str) -> Result<String> {
        docker(&["inspect", "--format", template, self.container(service)?])
    }

    fn wait_until_healthy(&self) -> Result<()> {
        for node in ENTRIES {
            crate::stage::wait_for(&format!("{} passes its health check", node.name), || {
                Ok(self.inspect(node.name, "{{.State.Health.Status}}")? == "healthy")
            })?;
        }
        Ok(())
    }

    fn last_words(&self) -> String {
        let mut words = "the cluster did not start".to_owned();
        for (service, id) in &self.containers {
            if let Ok(log) = Command::new("docker").args(["logs", "--tail=5", id]).output() {
                let log = [log.stdout, log.stderr].concat();
                words += &format!("\n--- {service}\n{}", String::from_utf8_lossy(&log).trim_end());
            }
        }
        words
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.sweeper.wait();
    }
}

fn free_host() -> Result<Ipv4Addr> {
    let first = rand::random_range(2..128);
    let mut hosts = (first..first + 100).map(|last| Ipv4Addr::new(127, 0, 0, last));
    hosts
        .find(|host| published_ports().all(|port| TcpListener::bind((*host, port)).is_ok()))
        .context("a program holds one of the ports of docker-compose.yml on every loopback address")
}

fn docker(arguments: &[&str]) -> Result<String> {
    output(Command::new("docker").args(arguments))
}

fn output(command: &mut Command) -> Result<String> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let shown = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
    let output = command.output().with_context(|| format!("cannot run `{shown}`"))?;
    ensure!(output.status.success(), "`{shown}` failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
