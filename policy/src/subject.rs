//! Who a rule is about, and whether a request comes from them.

use std::collections::HashMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Address, Principal, Provider};

const PROVIDERS: [Provider; 4] = [Provider::None, Provider::Static, Provider::Oidc, Provider::Ldap];
const CLICKHOUSE: &str = "clickhouse";

/// A user, as a rule names them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum UserName {
    /// `0x…`: whoever signs with this key, and nobody who merely has such a name.
    Signer(Address),
    /// `alice`: whoever a provider or ClickHouse knows by this name.
    Verified(String),
    /// `oidc:alice`. With `none:`, whoever claims the name.
    OfProvider(Provider, String),
    /// `clickhouse:alice`: a login that is passed through.
    Login(String),
}

impl TryFrom<String> for UserName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.starts_with("0x") || text.starts_with("0X") {
            return text.parse().map(Self::Signer).map_err(|error| error.to_string());
        }
        let (prefix, name) = text.split_once(':').unwrap_or(("", &text));
        match PROVIDERS.into_iter().find(|provider| provider.name() == prefix) {
            _ if name.is_empty() => Err("a user's name cannot be empty".to_owned()),
            Some(provider) => Ok(Self::OfProvider(provider, name.to_owned())),
            None if prefix == CLICKHOUSE => Ok(Self::Login(name.to_owned())),
            None => Ok(Self::Verified(text)),
        }
    }
}

impl From<UserName> for String {
    fn from(name: UserName) -> Self {
        name.to_string()
    }
}

impl fmt::Display for UserName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Signer(address) => address.fmt(formatter),
            Self::Verified(name) => name.fmt(formatter),
            Self::OfProvider(provider, name) => write!(formatter, "{}:{name}", provider.name()),
            Self::Login(name) => write!(formatter, "{CLICKHOUSE}:{name}"),
        }
    }
}

impl PartialOrd for UserName {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// As they are written.
impl Ord for UserName {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.to_string().cmp(&other.to_string())
    }
}

/// Every name that a request goes by.
///
/// A login proves nothing by itself. It counts on a cluster group that `passes_login`, since ClickHouse
/// then checks it before the query runs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Subject<'a> {
    signer: Option<Address>,
    /// Always verified.
    principal: Option<&'a Principal>,
    login: Option<&'a str>,
    trusts_login: bool,
}

impl<'a> Subject<'a> {
    /// `login` is the user name that ClickHouse would be given. With `trusts_login` it is taken at its word.
    pub fn new(
        signer: Option<Address>,
        principal: Option<&'a Principal>,
        login: Option<&'a str>,
        trusts_login: bool,
    ) -> Self {
        let principal = principal.filter(|principal| principal.is_verified());
        // Beside a token, the user name is whatever the client likes.
        let login = login.filter(|_| principal.is_none());
        let login = login.map(|login| if login.is_empty() { "default" } else { login });
        Self { signer, principal, login, trusts_login }
    }

    pub(crate) fn signer(&self) -> Option<Address> {
        self.signer
    }

    pub(crate) fn principal(&self) -> Option<&'a Principal> {
        self.principal
    }

    /// The identity groups that a provider has vouched for.
    pub(crate) fn groups(&self) -> &'a [String] {
        self.principal.map_or(&[], |principal| &principal.groups)
    }

    /// Its name, verified or not.
    pub(crate) fn claimed_name(&self) -> Option<&'a str> {
        self.principal.map(|principal| principal.user.as_str()).or(self.login)
    }

    /// Its name, if that counts.
    pub(crate) fn name(&self, passes_login: bool) -> Option<&'a str> {
        self.claimed_name().filter(|_| self.principal.is_some() || passes_login || self.trusts_login)
    }

    pub(crate) fn is(&self, user: &UserName, passes_login: bool) -> bool {
        match user {
            UserName::Signer(address) => self.signer == Some(*address),
            UserName::Verified(name) => self.name(passes_login) == Some(name),
            UserName::OfProvider(provider, name) => {
                self.principal.map_or(Provider::None, |principal| principal.provider) == *provider
                    && self.claimed_name() == Some(name)
            }
            UserName::Login(name) => passes_login && self.login == Some(name),
        }
    }

    /// Its name with the source of that, if it counts.
    pub(crate) fn named_account(&self, passes_login: bool) -> Option<UserName> {
        let name = self.name(passes_login)?.to_owned();
        Some(match self.principal {
            Some(principal) => UserName::OfProvider(principal.provider, name),
            None if passes_login => UserName::Login(name),
            None => UserName::OfProvider(Provider::None, name),
        })
    }

    /// The one name under which it is counted and shown: its principal's, its signer's or its login's.
    pub(crate) fn account(&self, passes_login: bool) -> Option<UserName> {
        let signer = self.signer.filter(|_| self.principal.is_none());
        signer.map(UserName::Signer).or_else(|| self.named_account(passes_login))
    }

    /// What to call it in a refusal.
    pub(crate) fn describe(&self, passes_login: bool) -> String {
        self.account(passes_login)
            .map_or_else(|| "an unverified user".to_owned(), |name| format!("user {name}"))
    }
}

/// What rules say of users, found without a search.
pub(crate) struct UserTable<T> {
    signers: HashMap<Address, Vec<(UserName, T)>>,
    names: HashMap<String, Vec<(UserName, T)>>,
}

impl<T> UserTable<T> {
    pub fn is_empty(&self) -> bool {
        self.signers.is_empty() && self.names.is_empty()
    }

    /// The entries that may be the subject's, which [`Subject::is`] decides: first by name, where one with
    /// a prefix comes before one without, and then by signer.
    pub fn candidates(&self, subject: &Subject<'_>) -> impl Iterator<Item = &(UserName, T)> {
        let named = subject.claimed_name().and_then(|name| self.names.get(name));
        named.into_iter().chain(subject.signer.and_then(|signer| self.signers.get(&signer))).flatten()
    }
}

impl<T> FromIterator<(UserName, T)> for UserTable<T> {
    fn from_iter<I: IntoIterator<Item = (UserName, T)>>(entries: I) -> Self {
        let mut table = Self { signers: HashMap::new(), names: HashMap::new() };
        for (user, value) in entries {
            match &user {
                UserName::Signer(address) => table.signers.entry(*address).or_default().push((user, value)),
                UserName::Verified(name) => table.names.entry(name.clone()).or_default().push((user, value)),
                UserName::OfProvider(_, name) | UserName::Login(name) => {
                    table.names.entry(name.clone()).or_default().insert(0, (user, value));
                }
            }
        }
        table
    }
}
