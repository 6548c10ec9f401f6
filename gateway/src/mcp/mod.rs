//! The Model Context Protocol: ClickHouse as tools for AI agents, over HTTP or standard input and output.
//!
//! Nothing is kept between requests but the [`catalog`] cache, so any gateway serves any request. A transport
//! makes an [`Agent`] of each request, and the [`tools`] reach ClickHouse only through [`query`], which runs the
//! same pipeline as every other front door.

mod agent;
mod catalog;
mod clusters;
mod handler;
mod http;
mod login;
mod metrics;
mod query;
mod resources;
pub(crate) mod settings;
mod setup;
mod stdio;
mod tools;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use housegate_actors::Node;
use parking_lot::Mutex;
use prometheus::Registry;

use self::agent::Agent;
use self::clusters::Pools;
pub(crate) use self::http::McpServer;
use self::login::Login;
use self::metrics::Metrics;
use self::setup::Setup;
pub(crate) use self::stdio::{Desktop, TOKEN_VARIABLE};
pub(crate) use self::tools::BuiltIn;
use crate::Gateway;

/// What all MCP requests of one node share.
pub(crate) struct Mcp {
    gateway: Gateway,
    node: Arc<Node>,
    metrics: Metrics,
    setup: Mutex<Arc<Setup>>,
    pools: Pools,
    /// Those that are under way on the port.
    requests: AtomicUsize,
}

impl Mcp {
    pub fn new(gateway: &Gateway, node: &Arc<Node>, registry: &Registry) -> prometheus::Result<Arc<Self>> {
        let metrics = Metrics::new(registry)?;
        let setup = Mutex::new(Arc::new(Setup::new(gateway.config(), &metrics)));
        let pools = Pools::new(metrics.template_pools.clone());
        Ok(Arc::new(Self {
            gateway: gateway.clone(),
            node: Arc::clone(node),
            metrics,
            setup,
            pools,
            requests: AtomicUsize::new(0),
        }))
    }

    /// What follows from the config that is in force. A reload empties the caches, since rights may have changed.
    fn setup(&self) -> Arc<Setup> {
        let mut setup = self.setup.lock();
        let config = self.gateway.config();
        if !Arc::ptr_eq(&config, &setup.config) {
            *setup = Arc::new(Setup::new(config, &self.metrics));
        }
        Arc::clone(&setup)
    }
}
