//! The end-to-end tests, one module a topic. They form one binary, so that they link once and share servers.

mod admin;
mod bad_input;
mod checksum;
mod cluster;
mod driver;
mod harness;
mod insert;
mod packets;
mod peer_trust;
mod remote;
mod revisions;
mod shutdown;
mod startup;
mod story;
mod support;
mod types;
mod unwalkable;
