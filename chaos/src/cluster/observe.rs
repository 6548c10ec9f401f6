//! What the gateways, ClickHouse and Redis say about themselves.

use std::collections::BTreeMap;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use housegate_tests::{Client, PATIENCE, http_request, metric_sum};
use serde_json::Value;

use super::{Cluster, ENTRIES, Node, REDIS_PORT, SECRET, SERVERS, Server, USER, login};
use crate::history::{Seen, View};
use crate::load::{QUERY_MARK, ROWS_TABLE};

/// `concurrency_limit.timeout` in the compose configs.
const PERMIT_SECONDS: u64 = 10;

/// The gauges that are zero on a node with no clients.
const HOLDINGS: [&str; 5] = [
    "clickhouse_proxy_active_connections",
    r#"housegate_actors{kind="session"}"#,
    r#"housegate_pool_connections{state="leased"}"#,
    r#"housegate_pool_connections{state="pinned"}"#,
    "housegate_pool_waiting",
];

impl Cluster {
    pub(crate) fn view(&self, node: Node) -> Result<View> {
        let answer = self.admin(node, "GET", "/admin/cluster")?;
        let seen = |node: &Value| {
            let seen = Seen {
                state: node["state"].as_str()?.to_owned(),
                generation: node["generation"].as_u64().unwrap_or_default(),
                indexer_id: node["indexer_id"].as_u64()?,
                databases: serde_json::from_value(node["databases"].clone()).ok()?,
            };
            Some((node["id"].as_str()?.to_owned(), seen))
        };
        let view = answer["nodes"].as_array().and_then(|nodes| nodes.iter().map(seen).collect());
        view.with_context(|| format!("not a list of nodes: {answer}"))
    }

    /// Whether each of `witnesses` takes each of `nodes` for dead.
    pub(crate) fn see_dead(&self, witnesses: &[Node], nodes: &[Node]) -> Result<bool> {
        for witness in witnesses {
            let view = self.view(*witness)?;
            if !nodes.iter().all(|node| view.get(node.name).is_some_and(|seen| seen.state == "dead")) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `/health` shows `status` on each of `nodes`.
    pub(crate) fn have_status(&self, nodes: &[Node], status: &str) -> Result<bool> {
        for node in nodes {
            if self.admin(*node, "GET", "/health")?["status"] != status {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(crate) fn sessions(&self, node: Node) -> Result<Vec<Value>> {
        let mut answer = self.admin(node, "GET", "/admin/sessions")?;
        Ok(serde_json::from_value(answer["sessions"].take())?)
    }

    /// The sum over `nodes`. A series that has not appeared yet counts as zero.
    pub(crate) fn metric(&self, nodes: &[Node], selector: &str) -> Result<u64> {
        let value = |node: &Node| {
            Ok(metric_sum(&self.http(*node, "GET", "/metrics")?, selector).unwrap_or(0.0) as u64)
        };
        nodes.iter().map(value).sum()
    }

    /// The ClickHouse server that answers a new session for `database` through `node`.
    pub(crate) fn server_behind(&self, node: Node, database: &str) -> Result<String> {
        Ok(Client::connect(self.address(node.native_port), &login(database))?
            .value("SELECT name FROM server")?)
    }

    /// Gives each database an empty table for the load's inserts.
    pub(crate) fn reset_rows(&self) -> Result<()> {
        for (server, database) in copies() {
            let table = format!("{database}.{ROWS_TABLE}");
            self.sql(
                server,
                &format!("CREATE TABLE IF NOT EXISTS {table} (id UInt64) ENGINE = MergeTree ORDER BY id"),
            )?;
            self.sql(server, &format!("TRUNCATE TABLE {table}"))?;
        }
        Ok(())
    }

    /// How often each id is in each database, asked of the servers directly.
    pub(crate) fn stored_rows(&self) -> Result<BTreeMap<String, BTreeMap<u64, u64>>> {
        let mut stored = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (server, database) in copies() {
            let rows = stored.entry(database.to_owned()).or_default();
            for id in self.sql(server, &format!("SELECT id FROM {database}.{ROWS_TABLE}"))?.lines() {
                *rows.entry(id.parse()?).or_default() += 1;
            }
        }
        Ok(stored)
    }

    /// All that is held for clients. The permits of a gateway that was killed can only expire.
    pub(crate) fn held(&self, may_have_expired_permits: bool) -> Result<BTreeMap<String, u64>> {
        let mut held = BTreeMap::new();
        for node in ENTRIES {
            held.insert(format!("sessions on {}", node.name), self.sessions(node)?.len() as u64);
            let page = self.http(node, "GET", "/metrics")?;
            for gauge in HOLDINGS {
                let value = metric_sum(&page, gauge).unwrap_or(0.0);
                held.insert(format!("{gauge} on {}", node.name), value.abs() as u64);
            }
        }
        for server in &SERVERS {
            let count =
                format!("SELECT count() FROM system.processes WHERE startsWith(query, '{QUERY_MARK}')");
            held.insert(format!("queries on {}", server.name), self.sql(server, &count)?.trim().parse()?);
        }
        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        let oldest = if may_have_expired_permits { now - PERMIT_SECONDS } else { 0 };
        let mut redis = self.redis()?;
        for key in redis::cmd("KEYS").arg("housegate:concurrency:*").query::<Vec<String>>(&mut redis)? {
            let permits = redis::cmd("ZCOUNT").arg(&key).arg(oldest).arg("+inf").query(&mut redis)?;
            held.insert(format!("permits in {key}"), permits);
        }
        Ok(held)
    }

    pub(super) fn admin(&self, node: Node, method: &str, path: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.http(node, method, path)?)?)
    }

    pub(super) fn redis(&self) -> Result<redis::Connection> {
        let client = redis::Client::open(format!("redis://:{SECRET}@{}", self.address(REDIS_PORT)))?;
        Ok(client.get_connection_with_timeout(PATIENCE)?)
    }

    fn http(&self, node: Node, method: &str, path: &str) -> Result<String> {
        let bearer = format!("Bearer {SECRET}");
        let answer =
            http_request(self.address(node.admin_port), method, path, &[("Authorization", &bearer)], &[])
                .with_context(|| format!("{} does not answer {path}", node.name))?;
        ensure!(answer.status == 200, "{} answers {path} with {answer:?}", node.name);
        Ok(answer.body)
    }

    fn sql(&self, server: &Server, sql: &str) -> Result<String> {
        let login = [("X-ClickHouse-User", USER), ("X-ClickHouse-Key", SECRET)];
        let answer = http_request(self.address(server.http_port), "POST", "/", &login, sql.as_bytes())
            .with_context(|| format!("{} does not answer", server.name))?;
        ensure!(answer.status == 200, "{} answers `{sql}` with {answer:?}", server.name);
        Ok(answer.body)
    }
}

fn copies() -> impl Iterator<Item = (&'static Server, &'static str)> {
    SERVERS.iter().flat_map(|server| server.databases.map(|database| (server, database)))
}
