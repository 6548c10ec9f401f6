//! The part of a Query that says who sent it, and on whose behalf.

use std::fmt;

use bytes::Bytes;

use crate::wire::{Reader, put_string, put_varint};
use crate::{DecodeError, Revision};

const MAX_ROLES: usize = 1 << 16;
const TCP: u8 = 1;
const HTTP: u8 = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum QueryKind {
    /// No other field of the [`ClientInfo`] is sent.
    #[default]
    None = 0,
    Initial = 1,
    /// Sent by a server as part of another query. The receiver believes its `initial_user`.
    Secondary = 2,
}

/// How the initial query arrived. A server passes this on, so it may be HTTP on a TCP connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interface {
    Tcp(TcpClient),
    Http(HttpClient),
    /// Any other interface number. These have no fields.
    Other(u8),
}

impl Default for Interface {
    fn default() -> Self {
        Self::Tcp(TcpClient::default())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TcpClient {
    pub os_user: Bytes,
    pub hostname: Bytes,
    pub name: Bytes,
    pub version_major: u64,
    pub version_minor: u64,
    pub version_patch: u64,
    /// The client's own revision, which says nothing about the layout on this connection.
    pub revision: u64,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct HttpClient {
    pub method: u8,
    pub user_agent: Bytes,
    pub forwarded_for: Bytes,
    pub referer: Bytes,
    pub handler: Bytes,
    pub url: Bytes,
}

/// A W3C trace context, with its identifiers in wire order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TraceContext {
    pub trace_id: [u8; 16],
    pub span_id: [u8; 8],
    pub state: Bytes,
    pub flags: u8,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct ClientInfo {
    pub kind: QueryKind,
    pub initial_user: Bytes,
    pub initial_query_id: Bytes,
    pub initial_address: Bytes,
    pub start_time_micros: u64,
    pub interface: Interface,
    /// Replaces the addendum's key, even when empty.
    pub quota_key: Bytes,
    pub distributed_depth: u64,
    pub trace: Option<TraceContext>,
    pub collaborate_with_initiator: u64,
    pub replica_count: u64,
    pub replica_number: u64,
    pub script_query_number: u64,
    pub script_line_number: u64,
    pub jwt: Option<Bytes>,
    pub agent: Bytes,
    pub internal: bool,
    pub current_roles: Option<Vec<Bytes>>,
}

impl ClientInfo {
    /// Describes an initial TCP query from this program.
    pub fn initial() -> Self {
        let client = TcpClient {
            name: Bytes::from_static(b"housegate"),
            revision: Revision::LATEST.0,
            ..TcpClient::default()
        };
        Self {
            kind: QueryKind::Initial,
            // Servers replace the address, but older ones first insist that it parses.
            initial_address: Bytes::from_static(b"0.0.0.0:0"),
            interface: Interface::Tcp(client),
            ..Self::default()
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>, revision: Revision) -> Result<Self, DecodeError> {
        let kind = match reader.byte()? {
            0 => return Ok(Self::default()),
            1 => QueryKind::Initial,
            2 => QueryKind::Secondary,
            _ => return Err(DecodeError::Invalid("query kind")),
        };
        let mut info = Self {
            kind,
            initial_user: reader.field()?,
            initial_query_id: reader.field()?,
            initial_address: reader.field()?,
            start_time_micros: if revision >= Revision::QUERY_START_TIME {
                u64::from_le_bytes(reader.array()?)
            } else {
                0
            },
            interface: Interface::decode(reader, revision)?,
            quota_key: reader.field()?,
            distributed_depth: reader.varint_if(revision >= Revision::DISTRIBUTED_DEPTH)?,
            ..Self::default()
        };
        if let Interface::Tcp(client) = &mut info.interface {
            client.version_patch = reader.varint_if(revision >= Revision::VERSION_PATCH)?;
        }
        if revision >= Revision::OPENTELEMETRY && reader.flag()? {
            info.trace = Some(TraceContext {
                trace_id: reader.array()?,
                span_id: reader.array()?,
                state: reader.field()?,
                flags: reader.byte()?,
            });
        }
        if revision >= Revision::PARALLEL_REPLICAS {
            info.collaborate_with_initiator = reader.varint()?;
            info.replica_count = reader.varint()?;
            info.replica_number = reader.varint()?;
        }
        if revision >= Revision::SCRIPT_POSITION {
            info.script_query_number = reader.varint()?;
            info.script_line_number = reader.varint()?;
        }
        if revision >= Revision::INTERSERVER_JWT && reader.flag()? {
            info.jwt = Some(reader.field()?);
        }
        if revision >= Revision::CLIENT_AGENT {
            info.agent = reader.field()?;
        }
        info.internal = revision >= Revision::INTERNAL_QUERY_FLAG && reader.flag()?;
        if revision >= Revision::CURRENT_ROLES && reader.flag()? {
            let roles = info.current_roles.insert(Vec::new());
            for _ in 0..reader.count("roles", MAX_ROLES)? {
                let role = reader.field()?;
                if reader.keeps_fields() {
                    roles.push(role);
                }
            }
        }
        Ok(info)
    }

    pub(super) fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        out.push(self.kind as u8);
        if self.kind == QueryKind::None {
            return;
        }
        put_string(&self.initial_user, out);
        put_string(&self.initial_query_id, out);
        put_string(&self.initial_address, out);
        if revision >= Revision::QUERY_START_TIME {
            out.extend_from_slice(&self.start_time_micros.to_le_bytes());
        }
        self.interface.encode(revision, out);
        put_string(&self.quota_key, out);
        if revision >= Revision::DISTRIBUTED_DEPTH {
            put_varint(self.distributed_depth, out);
        }
        if let Interface::Tcp(client) = &self.interface
            && revision >= Revision::VERSION_PATCH
        {
            put_varint(client.version_patch, out);
        }
        if revision >= Revision::OPENTELEMETRY {
            out.push(self.trace.is_some().into());
            if let Some(trace) = &self.trace {
                out.extend_from_slice(&trace.trace_id);
                out.extend_from_slice(&trace.span_id);
                put_string(&trace.state, out);
                out.push(trace.flags);
            }
        }
        if revision >= Revision::PARALLEL_REPLICAS {
            put_varint(self.collaborate_with_initiator, out);
            put_varint(self.replica_count, out);
            put_varint(self.replica_number, out);
        }
        if revision >= Revision::SCRIPT_POSITION {
            put_varint(self.script_query_number, out);
            put_varint(self.script_line_number, out);
        }
        if revision >= Revision::INTERSERVER_JWT {
            out.push(self.jwt.is_some().into());
            if let Some(jwt) = &self.jwt {
                put_string(jwt, out);
            }
        }
        if revision >= Revision::CLIENT_AGENT {
            put_string(&self.agent, out);
        }
        if revision >= Revision::INTERNAL_QUERY_FLAG {
            out.push(self.internal.into());
        }
        if revision >= Revision::CURRENT_ROLES {
            out.push(self.current_roles.is_some().into());
            if let Some(roles) = &self.current_roles {
                put_varint(roles.len() as u64, out);
                roles.iter().for_each(|role| put_string(role, out));
            }
        }
    }
}

impl Interface {
    fn decode(reader: &mut Reader<'_>, revision: Revision) -> Result<Self, DecodeError> {
        Ok(match reader.byte()? {
            TCP => Self::Tcp(TcpClient {
                os_user: reader.field()?,
                hostname: reader.field()?,
                name: reader.field()?,
                version_major: reader.varint()?,
                version_minor: reader.varint()?,
                revision: reader.varint()?,
                // It comes later, among the fields that all interfaces have.
                version_patch: 0,
            }),
            HTTP => Self::Http(HttpClient {
                method: reader.byte()?,
                user_agent: reader.field()?,
                forwarded_for: reader.field_if(revision >= Revision::FORWARDED_FOR)?,
                referer: reader.field_if(revision >= Revision::REFERER)?,
                handler: reader.field_if(revision >= Revision::HTTP_HANDLER)?,
                url: reader.field_if(revision >= Revision::HTTP_HANDLER)?,
            }),
            other => Self::Other(other),
        })
    }

    fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        match self {
            Self::Tcp(client) => {
                out.push(TCP);
                put_string(&client.os_user, out);
                put_string(&client.hostname, out);
                put_string(&client.name, out);
                put_varint(client.version_major, out);
                put_varint(client.version_minor, out);
                put_varint(client.revision, out);
            }
            Self::Http(client) => {
                out.extend_from_slice(&[HTTP, client.method]);
                put_string(&client.user_agent, out);
                if revision >= Revision::FORWARDED_FOR {
                    put_string(&client.forwarded_for, out);
                }
                if revision >= Revision::REFERER {
                    put_string(&client.referer, out);
                }
                if revision >= Revision::HTTP_HANDLER {
                    put_string(&client.handler, out);
                    put_string(&client.url, out);
                }
            }
            Self::Other(code) => out.push(*code),
        }
    }
}

/// Leaves out the JWT.
impl fmt::Debug for ClientInfo {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("ClientInfo")
            .field("kind", &self.kind)
            .field("initial_user", &self.initial_user)
            .field("initial_query_id", &self.initial_query_id)
            .field("initial_address", &self.initial_address)
            .field("interface", &self.interface)
            .finish_non_exhaustive()
    }
}

/// Leaves out the URLs, which can hold a password.
impl fmt::Debug for HttpClient {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("HttpClient").field("user_agent", &self.user_agent).finish_non_exhaustive()
    }
}
