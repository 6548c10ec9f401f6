//! Checks of meaning, on a config whose values have the right types. None of them touches the network.

mod addresses;
mod files;
mod groups;
mod http;
mod identity;
mod mcp;
mod needs;
mod numbers;
mod roles;
mod tenants;
mod workload;

pub(crate) use self::needs::Supplied;
pub(super) use self::needs::check_needs;
use super::Config;
use super::load::Report;

/// Everything that holds however the gateway is embedded.
pub(super) fn check(config: &Config, report: &mut Report) {
    numbers::check(config, report);
    addresses::check(config, report);
    groups::check(config, report);
    roles::check(config, report);
    http::check(config, report);
    mcp::check(config, report);
    identity::check(config, report);
    tenants::check(config, report);
    workload::check(config, report);
    files::check(config, report);
}
