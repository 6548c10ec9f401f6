//! Who may use a cluster group: its own lists, or OpenFGA.

mod cache;
mod client;
pub(crate) mod openfga;
pub(crate) mod settings;
pub(crate) mod tuple;
mod upkeep;

use std::collections::HashSet;

use self::settings::AccessSettings;
use crate::Subject;
use crate::subject::UserTable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grant {
    Allowed,
    Denied,
}

impl From<bool> for Grant {
    fn from(is_allowed: bool) -> Self {
        if is_allowed { Self::Allowed } else { Self::Denied }
    }
}

/// `allow_users` and `allow_groups` of one cluster group.
pub(crate) struct AccessList {
    pub path: String,
    is_open: bool,
    users: UserTable<()>,
    groups: HashSet<String>,
}

impl AccessList {
    pub fn new(cluster_group: &str, settings: &AccessSettings) -> Self {
        Self {
            path: format!("cluster_groups.{cluster_group}.authorization"),
            is_open: settings.is_open(),
            users: settings.allow_users.iter().flatten().map(|user| (user.clone(), ())).collect(),
            groups: settings.allow_groups.iter().flatten().cloned().collect(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn check(&self, subject: &Subject<'_>, passes_login: bool) -> Grant {
        Grant::from(
            self.is_open
                || self.users.candidates(subject).any(|(user, ())| subject.is(user, passes_login))
                || subject.groups().iter().any(|group| self.groups.contains(group)),
        )
    }
}
