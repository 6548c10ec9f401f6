//! Connections that we open: to ClickHouse, or to another gateway.

mod actor;
mod connection;
mod doze;
mod http;
mod inspector;

pub(crate) use actor::UpstreamHandle;
pub(crate) use connection::{Connection, ConnectionError, Login};
pub(crate) use doze::LONGEST_DOZE;
pub(crate) use http::HttpConnection;
pub(crate) use inspector::Inspector;
