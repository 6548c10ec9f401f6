//! The MCP endpoint and `housegate mcp`, before real servers.

mod callers;
mod catalog;
mod clusters;
mod life;
mod protocol;
mod results;
mod rules;
mod sdk;
mod support;
mod tenants;
