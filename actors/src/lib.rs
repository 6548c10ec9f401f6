//! House Gate's supervised actors and relays (internal).
//!
//! A connection goes from the [`listener`] to a [`session`]. Each of its queries passes the [`pipeline`],
//! gets a connection from [`dispatch`] (out of the [`pool`], or to a [`peer`]) and runs in the [`relay`].
#![allow(rustdoc::private_intra_doc_links)]

mod chore;
mod cluster;
mod dispatch;
mod error;
mod listener;
mod metrics;
mod net;
mod node;
mod peer;
mod pipeline;
mod pool;
mod registry;
mod relay;
mod rules;
mod session;
pub mod settings;
mod shared;
mod supervision;
mod upstream;

pub use cluster::{GossipParts, IndexerId, NetworkStateStatus};
pub use net::{TlsAcceptor, TlsConnector, TlsError};
pub use node::{Node, NodeParts, Totals};
pub use pipeline::SessionKind;
pub use pool::ReplicaStatus;
pub use registry::{SessionInfo, SessionState};
pub use rules::{NetworkRules, Rules, TlsLegs};
pub use shared::{Phase, Sidecar};
pub use supervision::BudgetSpent;
