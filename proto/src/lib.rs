//! Wire formats of House Gate, without I/O (internal).

mod proxy_header;
pub mod rpc;
mod secret;

pub use proxy_header::{MAX_PROXY_HEADER_BYTES, ProxyPreamble};
pub use secret::Secret;
