//! Tenants, and statements that name databases on other nodes.

mod across_nodes;
mod commit_gate;
mod go_configs;
mod judge;
mod kept_changes;
mod pitfalls;
mod service;
mod setup;
mod shared_login;
mod stand_in;
mod view;
