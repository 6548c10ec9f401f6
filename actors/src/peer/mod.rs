//! Moving a session to another node.
//!
//! The Session sends RebindToPeer to the PeerLink, which asks the peer's InternalPort over gRPC. The
//! client's login travels sealed in that call, and the answer is a ticket for one connection to
//! the same port. A peer that does not gossip is dialled with a peer token alone, as the Go proxy does.

mod admin;
mod internal_port;
mod kill;
mod link;
mod reach;
mod takeover;
mod trust;

pub use admin::{AdminAnswer, AdminCall, IncomingCall, MAX_ADMIN_REPLY_BYTES};
pub(crate) use admin::{AdminDesk, ask_peer};
pub(crate) use internal_port::{CloseCalls, InternalPort, Redeem, ServeCalls};
pub(crate) use kill::ask_to_kill;
pub(crate) use link::{PeerLinks, RebindToPeer, Rebound};
pub(crate) use takeover::{redeem, verify_peer_token};
pub(crate) use trust::ClusterTrust;

/// Parts a peer token from the ticket in a Hello's password. No token contains it.
pub(crate) const TICKET_SEPARATOR: char = '~';

/// Ends the client name in a Hello without a ticket. The Go proxy limits a forwarded query at both ends;
/// we leave it to the receiver, and this tells one of ours that the origin took no permit.
pub(crate) const UNLIMITED_MARK: &str = " via House Gate";

/// As [`UNLIMITED_MARK`], from an origin that does not bill either.
pub(crate) const UNBILLED_MARK: &str = " via House Gate, unbilled";

/// Ends the client name in a Hello that a router passes on with no envelope, so that it cannot go in circles.
pub(crate) const ROUTER_MARK: &str = " via a House Gate router";
