//! The native protocol without a server. The end-to-end tests check the same layouts against one.

mod bad_packets;
mod fast_paths;
mod model;
mod refusals;
mod round_trips;
mod splits;
mod support;
