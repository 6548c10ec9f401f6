//! The same tools over standard input and output, for a desktop client that starts the process itself.

use std::sync::Arc;

use housegate_proto::Secret;
use http::HeaderMap;
use rmcp::ServiceExt;
use rmcp::service::ServerInitializeError;
use rmcp::transport::async_rw::AsyncRwTransport;

use super::handler::Handler;
use super::{Agent, Login, Mcp, Setup};

/// Holds what a client of the port would send as its bearer.
pub(crate) const TOKEN_VARIABLE: &str = "HOUSEGATE_MCP_TOKEN";

/// What a desktop client gives the process that it starts.
pub(crate) struct Desktop {
    pub cluster: Option<String>,
    pub token: Option<Secret>,
}

impl Mcp {
    /// Serves until standard input ends.
    pub async fn serve_stdio(self: Arc<Self>, client: Desktop) -> Result<(), String> {
        let setup = self.setup();
        let cluster = choose_cluster(&setup, client.cluster)?;
        let login = self.desktop_login(&setup, client.token).await?;
        let (input, output) = rmcp::transport::io::stdio_pipes();
        let limit = setup.settings().max_request_bytes;
        let transport = AsyncRwTransport::new_server(input, output).with_max_line_length(limit);
        let agent = Agent { mcp: self, setup, login, cluster, headers: HeaderMap::new() };
        match Handler(Arc::new(agent)).serve(transport).await {
            Ok(service) => service.waiting().await.map(drop).map_err(|error| error.to_string()),
            Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
            Err(error) => Err(format!("the MCP client did not open a session: {error}")),
        }
    }

    /// Whoever can start the process can read its config, and so has the login in that.
    async fn desktop_login(&self, setup: &Setup, token: Option<Secret>) -> Result<Login, String> {
        let (config, login) = (&setup.config, Login::default());
        if let Some(token) = token {
            let outcome = login.with_token(&self.node, config, token.expose()).await;
            return outcome.map_err(|error| format!("{TOKEN_VARIABLE}: {error}"));
        }
        let mut login = login.with_login_of(&config.mcp);
        if config.has_oidc() && config.auth.is_required() {
            return Err(format!("auth.oidc requires a token; give it in {TOKEN_VARIABLE}"));
        }
        let outcome = self.node.verify_password(&mut login.caller).await;
        outcome.map(|()| login).map_err(|error| format!("mcp.clickhouse.username: {error}"))
    }
}

fn choose_cluster(setup: &Setup, named: Option<String>) -> Result<Option<String>, String> {
    let (settings, groups) = (setup.settings(), setup.config.groups());
    let mut replicas = groups.iter().flat_map(|group| &group.shard.replicas);
    match named {
        Some(name) if setup.has_cluster(&name) => Ok(Some(name)),
        Some(name) => Err(format!("there is no cluster {name:?}")),
        None if settings.routing().is_some() && settings.has_template() => {
            Err("mcp.clickhouse.host needs the name of a cluster; give it with -cluster".to_owned())
        }
        None if !settings.has_template()
            && setup.config.upstream_http.is_none()
            && replicas.all(|replica| replica.http_address().is_none()) =>
        {
            Err("tools need ClickHouse's HTTP interface; set upstream_http or mcp.clickhouse.host".to_owned())
        }
        None => Ok(setup.sole_cluster()),
    }
}
