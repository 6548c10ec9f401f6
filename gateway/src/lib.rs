//! A clustered gateway for ClickHouse.

#[doc(hidden)]
pub mod cli;
mod config;
mod secrets;

pub use config::{Config, ConfigError};
