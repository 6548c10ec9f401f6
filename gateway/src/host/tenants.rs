//! Assembles what tenants need: their rules, and network state with a place to keep their changes.

use std::sync::Arc;

use housegate_actors::Tenancy;
use housegate_membership::{
    NetworkStateMetrics, NetworkStateSource, NetworkStateStore, RedisStore, is_yaml_source,
    open_network_state, open_state_file, redis_client,
};
use housegate_policy::{Rewriter, RewriterService};

use super::Error;
use super::builder::Parts;
use crate::Config;

/// Network state, and where changes to it are written.
#[derive(Default)]
pub(super) struct State {
    pub source: Option<Arc<dyn NetworkStateSource>>,
    pub store: Option<Arc<dyn NetworkStateStore>>,
}

/// Whether statements are checked against databases and permissions.
fn has_tenants(config: &Config, parts: &Parts) -> bool {
    let is_authenticated = config.auth.enabled || config.auth.provider.is_some() || parts.validator.is_some();
    let has_rewriter = !config.rewriter.service_addr.is_empty() || parts.rewriter.is_some();
    !config.sidecar.mode
        && (!config.rewriter.physical_database.is_empty() || has_rewriter && is_authenticated)
}

pub(super) fn tenancy(config: &Config, parts: &Parts) -> Result<Option<Tenancy>, Error> {
    let (settings, static_database) = (config.rewriter.clone(), config.static_database());
    let rewriter = match &parts.rewriter {
        None if !settings.service_addr.is_empty() => {
            let service = RewriterService::new(&settings, static_database.clone());
            Some(Arc::new(service.map_err(Error::about("rewriter.service_addr"))?) as Arc<dyn Rewriter>)
        }
        supplied => supplied.clone(),
    };
    let is_wanted = has_tenants(config, parts) || rewriter.is_some() || !parts.observers.is_empty();
    Ok((is_wanted && !config.sidecar.mode).then(|| Tenancy {
        settings,
        rewriter,
        observers: parts.observers.clone(),
        static_database,
    }))
}

pub(super) fn state(
    config: &Config,
    parts: &Parts,
    metrics: impl FnOnce() -> Result<NetworkStateMetrics, Error>,
) -> Result<State, Error> {
    if parts.network_state.is_some() {
        return Ok(State { source: parts.network_state.clone(), store: None });
    }
    let (address, settings) = (config.network_state_source(), &config.network_state);
    if has_tenants(config, parts) && config.membership.is_none() && address.is_none_or(is_yaml_source) {
        let (source, store) =
            open_state_file(address, settings, metrics()?).map_err(Error::about("network_state"))?;
        return Ok(State { source: Some(source), store: Some(store) });
    }
    let Some(address) = address else { return Ok(State::default()) };
    let redis = parts.redis_clients.get(address).cloned();
    let open = |metrics| {
        let writer =
            settings.writable.then(|| redis.clone().map_or_else(|| redis_client(address), Ok)).transpose()?;
        let store = writer.map(|client| Arc::new(RedisStore(client)) as Arc<dyn NetworkStateStore>);
        open_network_state(address, settings, redis, metrics)
            .map(|source| State { source: Some(source), store })
    };
    open(metrics()?).map_err(Error::about("network_state.source"))
}
