//! What a user, an identity group and a cluster group may ask of ClickHouse.
//!
//! A query is under its user's entry, that of each of the user's groups, and that of its cluster group.
//! All of them must allow it, so the strictest wins.

mod aliases;
pub(crate) mod query_settings;
pub(crate) mod quotas;
mod rate;
pub(crate) mod settings;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use housegate_proto::Setting;

use self::settings::{LimitSettings, LimitsSettings};
use crate::mistake::Mistakes;
use crate::subject::UserTable;
use crate::{Mistake, Network, Subject, TAG_SETTINGS, UserName, is_gateway_setting};

/// The kinds of limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitKind {
    Concurrency,
    Rate,
    Time,
    Network,
    Settings,
    /// The counts cannot be read.
    Unavailable,
}

impl LimitKind {
    pub const ALL: [Self; 6] =
        [Self::Concurrency, Self::Rate, Self::Time, Self::Network, Self::Settings, Self::Unavailable];

    /// Its label in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Concurrency => "max_concurrent_queries",
            Self::Rate => "requests_per_minute",
            Self::Time => "max_execution_time",
            Self::Network => "allowed_networks",
            Self::Settings => "settings",
            Self::Unavailable => "unavailable",
        }
    }
}

/// A query is against a limit, which the message names by its key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Breach {
    pub kind: LimitKind,
    pub message: String,
}

/// A limit, and the key that sets it.
#[derive(Clone, Debug)]
pub struct Limit<T> {
    pub value: T,
    pub key: Arc<str>,
}

impl<T> Limit<T> {
    pub fn breach(&self, kind: LimitKind, what: impl fmt::Display) -> Breach {
        Breach { kind, message: format!("{what} ({})", self.key) }
    }
}

/// One entry of `limits`, without what it lifts.
#[derive(Default)]
struct Entry {
    concurrency: Option<Limit<u32>>,
    rate: Option<Limit<u32>>,
    time: Option<Limit<Duration>>,
    networks: Option<Limit<Vec<Network>>>,
    defaults: Option<Limit<Vec<Setting>>>,
    forced: Option<Limit<Vec<Setting>>>,
    forbidden: Option<Limit<Vec<String>>>,
}

impl Entry {
    /// Takes each key from the first of `layers` that has it.
    fn new(layers: &[(&str, &LimitSettings)]) -> Self {
        fn pick<T: Clone + Default + PartialEq>(
            layers: &[(&str, &LimitSettings)],
            key: &str,
            field: fn(&LimitSettings) -> &Option<T>,
        ) -> Option<Limit<T>> {
            let (path, value) =
                layers.iter().find_map(|(path, entry)| Some((path, field(entry).clone()?)))?;
            (value != T::default()).then(|| Limit { value, key: format!("{path}.{key}").into() })
        }
        let listed = |Limit { value, key }: Limit<BTreeMap<String, String>>| Limit {
            value: value.iter().map(|(name, value)| query_settings::setting(name, value)).collect(),
            key,
        };
        Self {
            concurrency: pick(layers, "max_concurrent_queries", |entry| &entry.max_concurrent_queries),
            rate: pick(layers, "requests_per_minute", |entry| &entry.requests_per_minute),
            time: pick(layers, "max_execution_time", |entry| &entry.max_execution_time),
            networks: pick(layers, "allowed_networks", |entry| &entry.allowed_networks),
            defaults: pick(layers, "default_settings", |entry| &entry.default_settings).map(listed),
            forced: pick(layers, "forced_settings", |entry| &entry.forced_settings).map(listed),
            forbidden: pick(layers, "forbidden_settings", |entry| &entry.forbidden_settings),
        }
    }

    fn keys(&self) -> impl Iterator<Item = &Arc<str>> {
        fn key<T>(limit: &Option<Limit<T>>) -> Option<&Arc<str>> {
            limit.as_ref().map(|limit| &limit.key)
        }
        let Self { concurrency, rate, time, networks, defaults, forced, forbidden } = self;
        [key(concurrency), key(rate), key(time), key(networks), key(defaults), key(forced), key(forbidden)]
            .into_iter()
            .flatten()
    }

    fn is_empty(&self) -> bool {
        self.keys().next().is_none()
    }
}

/// The `limits` section, ready for use.
pub struct Limits {
    default: Entry,
    users: UserTable<Entry>,
    groups: HashMap<String, Entry>,
    cluster_groups: HashMap<String, Entry>,
    fail_open: bool,
}

impl Limits {
    /// `None` if it limits nobody.
    pub fn new(settings: &LimitsSettings) -> Result<Option<Self>, Vec<Mistake>> {
        let mut mistakes = Mistakes::default();
        let mut entry = |path: String, own: &LimitSettings, is_user: bool| {
            check_names(&path, own, &mut mistakes);
            let layers = [(path.as_str(), own), ("limits.default", &settings.default)];
            Entry::new(&layers[..1 + usize::from(is_user)])
        };
        let default = entry("limits.default".to_owned(), &settings.default, false);
        let users = settings.users.iter();
        let users: UserTable<_> = users
            .map(|(user, own)| (user.clone(), entry(format!("limits.users.{user}"), own, true)))
            .collect();
        let mut section = |key: &str, entries: &BTreeMap<String, LimitSettings>| -> HashMap<_, _> {
            entries
                .iter()
                .map(|(name, own)| (name.clone(), entry(format!("limits.{key}.{name}"), own, false)))
                .collect()
        };
        let (groups, cluster_groups) =
            (section("groups", &settings.groups), section("cluster_groups", &settings.cluster_groups));
        let is_empty =
            default.is_empty() && users.is_empty() && groups.is_empty() && cluster_groups.is_empty();
        mistakes.or((!is_empty).then_some(Self {
            default,
            users,
            groups,
            cluster_groups,
            fail_open: settings.fail_open,
        }))
    }

    /// Whether some query of `subject` may be under a limit, on whichever cluster group.
    pub fn may_apply_to(&self, subject: &Subject<'_>) -> bool {
        !self.default.is_empty()
            || !self.cluster_groups.is_empty()
            || self.users.candidates(subject).next().is_some()
            || subject.groups().iter().any(|group| self.groups.contains_key(group))
    }

    /// The limits on a query of `subject` that comes from `address` and runs on `group`, or on another node.
    pub fn on<'a>(
        &'a self,
        subject: &Subject<'_>,
        address: IpAddr,
        group: Option<&str>,
        passes_login: bool,
    ) -> Allowance<'a> {
        let own = || self.users.candidates(subject).filter(|(user, _)| subject.is(user, passes_login));
        let is_signer = |(user, _): &&(UserName, Entry)| matches!(user, UserName::Signer(_));
        // One who has both a name and a key is under the entries of both.
        let named = own().find(|entry| !is_signer(entry)).map(|(user, entry)| {
            (Owner::User(subject.named_account(passes_login).unwrap_or_else(|| user.clone())), entry)
        });
        let signed = own().find(is_signer).map(|(user, entry)| (Owner::User(user.clone()), entry));
        let mut entries: Vec<_> = named.into_iter().chain(signed).collect();
        let has_own_entry = !entries.is_empty();
        let mut groups: Vec<_> =
            subject.groups().iter().filter_map(|name| self.groups.get_key_value(name)).collect();
        groups.sort_by_key(|(name, _)| *name);
        groups.dedup_by_key(|(name, _)| *name);
        entries.extend(groups.into_iter().map(|(name, entry)| (Owner::Group(name), entry)));
        let cluster_group = group.and_then(|name| self.cluster_groups.get_key_value(name));
        entries.extend(cluster_group.map(|(name, entry)| (Owner::ClusterGroup(name), entry)));
        if !has_own_entry && !self.default.is_empty() {
            let account = subject.account(passes_login);
            entries
                .push((account.map_or(Owner::Address(address.to_canonical()), Owner::User), &self.default));
        }
        Allowance { entries, address, fail_open: self.fail_open }
    }
}

fn check_names(path: &str, entry: &LimitSettings, mistakes: &mut Mistakes) {
    let is_name = |name: &str| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    for (key, settings) in
        [("default_settings", &entry.default_settings), ("forced_settings", &entry.forced_settings)]
    {
        for name in settings.iter().flat_map(BTreeMap::keys) {
            let is_taken = is_gateway_setting(name.as_bytes())
                || TAG_SETTINGS.contains(&name.as_str())
                || query_settings::NOT_FOR_OPERATORS.contains(&name.as_str());
            if !is_name(name) || is_taken {
                mistakes.add(format_args!("{path}.{key}"), format_args!("{name:?} cannot be set here"));
            }
        }
    }
    for pattern in entry.forbidden_settings.iter().flatten() {
        if pattern != "*" && !is_name(pattern.strip_suffix('*').unwrap_or(pattern)) {
            let problem =
                format_args!("{pattern:?} is neither a setting's name, nor the start of one and then *");
            mistakes.add(format_args!("{path}.forbidden_settings"), problem);
        }
    }
}

/// Whose count a query adds to.
enum Owner<'a> {
    User(UserName),
    /// Stands in for a user whose name proves nothing.
    Address(IpAddr),
    Group(&'a str),
    ClusterGroup(&'a str),
}

impl fmt::Display for Owner<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => write!(formatter, "user {name}"),
            Self::Address(address) => write!(formatter, "address {address}"),
            Self::Group(name) => write!(formatter, "group {name}"),
            Self::ClusterGroup(name) => write!(formatter, "cluster group {name}"),
        }
    }
}

/// The entries that one query is under, the one whose settings win first.
pub struct Allowance<'a> {
    entries: Vec<(Owner<'a>, &'a Entry)>,
    address: IpAddr,
    fail_open: bool,
}

impl<'a> Allowance<'a> {
    /// The keys of all its limits.
    pub fn keys(&self) -> Vec<String> {
        self.entries.iter().flat_map(|(_, entry)| entry.keys()).map(ToString::to_string).collect()
    }

    /// Whether [`Quotas::admit`](crate::Quotas::admit) has anything to count.
    pub fn is_counted(&self) -> bool {
        self.entries.iter().any(|(_, entry)| entry.concurrency.is_some() || entry.rate.is_some())
    }

    /// Whether it limits how many queries run at once, or for how long.
    pub fn bounds_running(&self) -> bool {
        self.entries.iter().any(|(_, entry)| entry.concurrency.is_some() || entry.time.is_some())
    }

    pub fn check_network(&self) -> Result<(), Breach> {
        let address = self.address;
        match self.each(|entry| &entry.networks).find(|limit| !Network::any_contains(&limit.value, address)) {
            Some(limit) => {
                Err(limit.breach(LimitKind::Network, format_args!("queries from {address} are not allowed")))
            }
            None => Ok(()),
        }
    }

    pub fn time_limit(&self) -> Option<Limit<Duration>> {
        self.each(|entry| &entry.time).min_by_key(|limit| limit.value).cloned()
    }

    fn each<T: 'a>(&self, field: fn(&Entry) -> &Option<Limit<T>>) -> impl Iterator<Item = &'a Limit<T>> {
        self.entries.iter().filter_map(move |&(_, entry)| field(entry).as_ref())
    }
}
