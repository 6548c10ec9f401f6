//! What routing is asked, and what it answers.

use std::sync::Arc;

use bytes::Bytes;

use crate::access::AccessList;
use crate::{AccessSettings, Protocol, Subject, Tags};

/// What routing knows of a cluster group.
pub struct GroupRules {
    pub name: Arc<str>,
    /// Every member runs queries under the client's own login, and so checks it.
    pub passes_login: bool,
    pub default_tags: Tags,
    pub(crate) access: AccessList,
}

impl GroupRules {
    pub fn new(name: &str, passes_login: bool, access: &AccessSettings, default_tags: Tags) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            passes_login,
            default_tags,
            access: AccessList::new(name, access),
        })
    }
}

/// What routers may go by.
pub struct Question<'a> {
    pub subject: Subject<'a>,
    pub protocol: Protocol,
    /// Absent at a login, when patterns match nothing and scripts are not asked.
    pub sql: Option<&'a [u8]>,
    pub database: &'a str,
    /// Names are in lower case.
    pub headers: &'a [(Bytes, Bytes)],
    pub tags: &'a Tags,
    /// The group that the front door names. Routers can then only deny.
    pub named: Option<&'a Arc<GroupRules>>,
    /// It waits for no script.
    pub is_urgent: bool,
    /// Whether a group can take the request at all. One that cannot is never chosen for want of a rule.
    pub can_serve: &'a (dyn Fn(&str) -> bool + Sync),
}

/// The group that runs a request.
pub struct Choice {
    pub group: Arc<GroupRules>,
    /// `router`, `named`, `first_allowed` or `fallback`.
    pub by: &'static str,
}

/// Why no group runs a request.
pub struct NoRoute {
    pub cause: Cause,
    /// The group that the sender may not use, if it came to that.
    pub group: Option<Arc<GroupRules>>,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// By a deny rule.
    Denied,
    Unauthorized,
    /// A script or OpenFGA gave no answer.
    Failed,
}

impl Cause {
    /// Its label in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Denied => "denied",
            Self::Unauthorized => "unauthorized",
            Self::Failed => "failed",
        }
    }
}
