//! The ways to hurt the cluster, and to mend it.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Cluster, GATEWAYS, GOSSIP_PORT, INTERNAL_PORT, Node, docker, output};

const TABLE: &str = "inet chaos";

/// Which packets a partition drops.
#[derive(Clone, Copy)]
pub enum Traffic {
    All,
    Gossip,
    InternalPort,
}

/// A change of packet filters. Docker is asked beforehand, so that all nodes change at nearly one moment.
pub struct Filter(Vec<Command>);

impl Filter {
    pub fn apply(mut self) -> Result<()> {
        self.0.iter_mut().try_for_each(|command| output(command).map(drop))
    }
}

impl Cluster {
    /// SIGKILL. Docker takes it for the operator's wish, so the container stays down.
    pub(crate) fn kill(&self, service: &str) -> Result<()> {
        self.order("kill", service)
    }

    /// SIGTERM, and the wait for the drain. Fails unless the process exits by itself with 0.
    pub(crate) fn stop(&self, service: &str) -> Result<()> {
        docker(&["stop", "-t", "90", self.container(service)?])?;
        let code = self.inspect(service, "{{.State.ExitCode}}")?;
        ensure!(code == "0", "{service} exited with {code} after SIGTERM");
        Ok(())
    }

    pub(crate) fn revive(&self, service: &str) -> Result<()> {
        self.order("start", service)
    }

    /// Freezes the process. Its kernel still accepts connections and acknowledges bytes.
    pub(crate) fn pause(&self, service: &str) -> Result<()> {
        self.order("pause", service)
    }

    pub(crate) fn resume(&self, service: &str) -> Result<()> {
        self.order("unpause", service)
    }

    /// Signals the container's process behind Docker's back, so that its restart policy applies.
    pub(crate) fn signal(&self, service: &str, signal: &str) -> Result<()> {
        output(as_root("sh").args(["-c", r#"kill -s "$0" "$1""#, signal, &self.pid(service)?])).map(drop)
    }

    /// How often its restart policy has brought the container back.
    pub(crate) fn restarts(&self, service: &str) -> Result<u64> {
        Ok(self.inspect(service, "{{.RestartCount}}")?.parse()?)
    }

    pub(crate) fn is_running(&self, service: &str) -> Result<bool> {
        Ok(self.inspect(service, "{{.State.Status}}")? == "running")
    }

    /// Makes each actor of a kind panic, and says how many there were.
    pub(crate) fn crash(&self, node: Node, kind: &str) -> Result<u64> {
        let answer = self.admin(node, "POST", &format!("/admin/crash/{kind}"))?;
        answer["crashed"].as_u64().context("the binary was built without the crash-actors feature")
    }

    /// Prepares to drop what `senders` send to `receivers`, inside the receivers' own network namespaces.
    pub(crate) fn filter(&self, senders: &[Node], receivers: &[Node], traffic: Traffic) -> Result<Filter> {
        let address =
            |node: &Node| self.inspect(node.name, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}");
        let addresses = senders.iter().map(address).collect::<Result<Vec<_>>>()?.join(", ");
        let ports = match traffic {
            Traffic::All => String::new(),
            Traffic::Gossip => format!("udp dport {GOSSIP_PORT}"),
            Traffic::InternalPort => format!("tcp dport {INTERNAL_PORT}"),
        };
        let rules = format!(
            "add table {TABLE}; add chain {TABLE} input {{ type filter hook input priority 0; }}; \
             add rule {TABLE} input ip saddr {{ {addresses} }} {ports} drop"
        );
        self.nft(receivers, &rules)
    }

    pub(crate) fn heal_network(&self) -> Result<()> {
        // Adding it first makes this safe where there is none.
        self.nft(&GATEWAYS, &format!("add table {TABLE}; delete table {TABLE}"))?.apply()
    }

    /// Changes the database's record in network state. No data moves.
    pub(crate) fn assign(&self, database: &str, indexer_id: u64) -> Result<()> {
        let record = serde_json::json!({ "indexerId": indexer_id }).to_string();
        Ok(redis::cmd("HSET")
            .arg("statemirror:v1:Databases")
            .arg(database)
            .arg(record)
            .exec(&mut self.redis()?)?)
    }

    fn nft(&self, nodes: &[Node], rules: &str) -> Result<Filter> {
        let command = |node: &Node| {
            let mut command = as_root("nsenter");
            command.args(["--target", &self.pid(node.name)?, "--net", "/usr/sbin/nft", rules]);
            Ok(command)
        };
        nodes.iter().map(command).collect::<Result<_>>().map(Filter)
    }

    fn pid(&self, service: &str) -> Result<String> {
        let pid = self.inspect(service, "{{.State.Pid}}")?;
        ensure!(pid.parse::<u32>()? > 1, "{service} is not running");
        Ok(pid)
    }

    fn order(&self, verb: &str, service: &str) -> Result<()> {
        docker(&[verb, self.container(service)?]).map(drop)
    }
}

fn as_root(program: &str) -> Command {
    let mut command = Command::new(if nix::unistd::geteuid().is_root() { "env" } else { "sudo" });
    command.arg(program);
    command
}
