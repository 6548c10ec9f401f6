//! Who makes a request, and of which cluster.

use std::sync::Arc;

use housegate_actors::ToolCaller;
use http::HeaderMap;

use super::catalog::Key;
use super::{Login, Mcp, Setup};

/// One caller's request to one cluster.
pub(super) struct Agent {
    pub mcp: Arc<Mcp>,
    pub setup: Arc<Setup>,
    pub login: Login,
    /// Without one, the routers choose.
    pub cluster: Option<String>,
    /// Those of the request that routers go by.
    pub headers: HeaderMap,
}

impl Agent {
    pub fn key(&self) -> Key {
        Key { digest: self.login.digest, cluster: self.cluster.clone() }
    }

    pub fn tool_caller(&self) -> ToolCaller {
        ToolCaller { group: self.cluster.clone(), ..self.login.caller.clone() }
    }
}
