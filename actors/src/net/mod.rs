//! Sockets, TLS and buffers, shared by both legs of the relay.

mod alarm;
mod buffer;
mod dial;
mod stream;
mod tls;

pub(crate) use alarm::Alarm;
pub(crate) use buffer::Buffer;
pub(crate) use dial::{Endpoint, within};
pub(crate) use stream::{Socket, Stream};
pub use tls::{TlsAcceptor, TlsConnector, TlsError};
