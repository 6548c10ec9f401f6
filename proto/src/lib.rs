//! Wire formats of House Gate, without I/O (internal).

mod envelope;
mod error;
mod frame;
pub mod http;
mod packet;
mod proxy_header;
mod revision;
pub mod rpc;
mod secret;
mod walker;
mod wire;

pub use envelope::Envelope;
pub use error::{DecodeError, Decoded};
pub use frame::{MAX_FRAME_BYTES, Method, decode_frame, encode_frame};
pub use packet::*;
pub use proxy_header::{MAX_PROXY_HEADER_BYTES, ProxyPreamble};
pub use revision::Revision;
pub use secret::Secret;
pub use walker::{BlockSummary, Keeper, Packet, PacketWalker, WalkError, Walked};
pub use wire::{put_string, put_varint};
