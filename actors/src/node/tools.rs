//! A way into the pipeline for a front door that lives outside this crate.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use housegate_policy::{Principal, Protocol};
use housegate_proto::Secret;
use tokio::io::DuplexStream;

use super::Node;
use crate::pipeline::Caller;
use crate::session::{Arrival, Session};

const PIPE_BYTES: usize = 64 << 10;

/// An MCP client, as its front door has found it to be.
#[derive(Clone, Default)]
pub struct ToolCaller {
    /// Absent for a client on standard input.
    pub address: Option<SocketAddr>,
    pub is_certified: bool,
    /// Who a provider has said that it is. Without one, the provider is asked about `user` and `password`.
    pub principal: Option<Arc<Principal>>,
    pub user: String,
    pub password: Vec<u8>,
    pub bearer: Option<Secret>,
    /// The cluster group that it names.
    pub group: Option<String>,
}

impl Node {
    /// A session that speaks ClickHouse's HTTP interface, with `tool` as the sender of every request.
    /// Dropping the stream stops its query.
    pub fn connect(&self, tool: ToolCaller) -> DuplexStream {
        let ToolCaller { address, is_certified, principal, user, password, bearer, group } = tool;
        let address = address.unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
        let caller = Caller {
            principal,
            user,
            password,
            bearer,
            group,
            ..Caller::new(Protocol::Mcp, address, is_certified)
        };
        let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
        let (shared, registration) = (Arc::clone(&self.shared), self.shared.sessions.register(address));
        let arbiter = &self.arbiters[registration.entry.number as usize % self.arbiters.len()];
        arbiter.spawn_fn(move || Session::start(shared, registration, Arrival::Tool(caller.into(), ours)));
        theirs
    }
}
