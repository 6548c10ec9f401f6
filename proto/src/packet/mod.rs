//! The packets of the native protocol.
//!
//! Every `decode` starts at the packet's type and may be retried on [`crate::DecodeError::Incomplete`].
//! None allocates by a claimed length. Every `encode` appends a whole packet, type included.

mod addendum;
mod client_hello;
mod client_info;
mod data;
mod exception;
mod kind;
mod metadata;
mod progress;
mod query;
mod server_hello;
mod setting;
mod tables_status;

pub use addendum::Addendum;
pub use client_hello::ClientHello;
pub use client_info::{ClientInfo, HttpClient, Interface, QueryKind, TcpClient, TraceContext};
pub use data::{BlockHeader, data_table_name, decode_string_rows, encode_empty_data};
pub use exception::Exception;
pub use kind::{ClientPacket, ServerPacket};
pub use metadata::{TableColumns, TimezoneUpdate};
pub use progress::{ProfileInfo, Progress};
pub use query::{Query, Stage};
pub use server_hello::{Chunking, PasswordRule, ServerHello};
pub use setting::Setting;
pub use tables_status::{Replication, TableStatus, TablesStatusRequest, TablesStatusResponse};
