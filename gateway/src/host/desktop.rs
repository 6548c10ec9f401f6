//! One run of `housegate mcp`: a node with no port, whose only client is on standard input and output.

use std::sync::Arc;
use std::time::Duration;

use housegate_actors::Node;
use prometheus::Registry;

use super::ports::Ports;
use super::{Error, Gateway, assembly};
use crate::mcp::{Desktop, Mcp};

/// For the sessions of calls that were dropped to stop their queries.
const STOPPING_TIME: Duration = Duration::from_secs(2);

impl Gateway {
    /// Serves MCP until standard input ends or `shutdown` resolves.
    pub(crate) async fn run_on_stdio(
        &self,
        client: Desktop,
        shutdown: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        self.fetch_secrets().await?;
        let (config, registry) = (self.config(), Registry::new());
        if config.membership.is_some() {
            tracing::warn!("`housegate mcp` does not gossip, so it reaches only its own upstream");
        }
        let rules = self.rules(&config)?;
        let parts = assembly::node_parts(&config, &self.0.parts, &Ports::none(), &registry).await?;
        let node = Node::start(parts, rules, &registry).await.map_err(Error::doing("start the actors"))?;
        let node = Arc::new(node);
        let serving = async {
            node.probe().await;
            node.open_without_ports().await;
            let mcp = Mcp::new(self, &node, &registry).map_err(Error::about("mcp"))?;
            mcp.serve_stdio(client).await.map_err(Error::about("mcp"))
        };
        let outcome = tokio::select! {
            outcome = serving => outcome,
            failure = node.supervise() => Err(Error::Failed(failure.to_string())),
            () = shutdown => Ok(()),
        };
        node.close_ports().await;
        node.drain(STOPPING_TIME).await;
        node.stop().await;
        outcome
    }
}
