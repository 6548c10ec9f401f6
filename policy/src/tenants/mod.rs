//! Tenants: what an account may do to which logical database, and the hooks around that decision.

mod account;
pub mod gate;
pub mod observer;
pub mod rewriter;
pub mod service;
pub mod settings;
