//! Which login ClickHouse sees. It follows from the config and from whether the caller is verified, and
//! from nothing that a client can say.

use std::borrow::Cow;
use std::sync::Arc;

use housegate_policy::Credentials;
use housegate_proto::http::Login;

use super::Group;
use crate::pipeline::{Caller, SessionKind};
use crate::pool::Replica;
use crate::rules::Rules;
use crate::settings::{MemberSettings, QueryAuth};

/// How a caller's statements reach one replica, on any protocol.
pub(crate) struct Access {
    /// The login that stands in for the caller's. Without one, the caller's own is passed through.
    pub stand_in: Option<Credentials>,
    member: Arc<MemberSettings>,
}

impl Access {
    /// The user and password to send.
    pub fn login<'a>(&'a self, caller: &'a Caller) -> (&'a str, &'a [u8]) {
        match &self.stand_in {
            Some(login) => (&login.username, login.password.expose().as_bytes()),
            None => (&caller.user, &caller.password),
        }
    }

    /// The login to send over HTTP, which may also be a token.
    pub fn http_login(&self, caller: &Caller) -> Login {
        let (user, password) = self.login(caller);
        if self.stand_in.is_some() { Login::of(user, password) } else { caller.http_login() }
    }

    /// The database of a caller that names none.
    pub fn database(&self) -> Option<&str> {
        self.member.database.as_deref()
    }

    /// The role to take before any statement runs.
    pub fn role(&self) -> Option<&str> {
        self.member.role.as_deref()
    }
}

impl Replica {
    /// The login, database and role of `caller` on this replica.
    pub fn access(&self, rules: &Rules, caller: &Caller) -> Access {
        let member = self.member();
        let stand_in = stands_in(&member, rules, caller).then(|| {
            let of_node = || Some(rules.service_login.as_ref()?.credentials());
            member.query_login.clone().or_else(of_node).unwrap_or_default()
        });
        Access { stand_in, member }
    }

    /// Whether `caller` speaks for a client, and ClickHouse sees a login of the gateway's in place of its own.
    pub fn replaces_login(&self, rules: &Rules, caller: &Caller) -> bool {
        matches!(caller.kind, SessionKind::Client | SessionKind::Forwarded)
            && stands_in(&self.member(), rules, caller)
    }

    /// The login of probes, discovery and whatever else the gateway does for itself.
    pub fn service_login(&self, rules: &Rules) -> Option<Credentials> {
        let member = self.member();
        (member.service_login.clone())
            .or_else(|| Some(rules.service_login.as_ref()?.credentials()))
            .or_else(|| member.query_login.clone())
    }

    /// Its name in `clusters`, or else its address.
    pub fn cluster(&self) -> Cow<'_, str> {
        match self.member().cluster.as_str() {
            "" => Cow::Borrowed(&self.name),
            cluster => Cow::Owned(cluster.to_owned()),
        }
    }
}

impl Group {
    /// Whether some member runs the statements of `caller` under a login that others have too.
    pub fn shares_login(&self, rules: &Rules, caller: &Caller) -> bool {
        self.settings.shard.replicas.iter().any(|replica| stands_in(&replica.member, rules, caller))
    }

    /// Whether some member gives `caller` one role of a shared login, whose other roles are not for it.
    pub fn fixes_role(&self, rules: &Rules, caller: &Caller) -> bool {
        let mut members = self.settings.shard.replicas.iter().map(|replica| &replica.member);
        members.any(|member| member.role.is_some() && stands_in(member, rules, caller))
    }
}

/// A provider's password is not meant for ClickHouse, so it is replaced even where the gateway has no login.
fn stands_in(member: &MemberSettings, rules: &Rules, caller: &Caller) -> bool {
    let has_login = member.query_login.is_some() || rules.service_login.is_some();
    match member.query_auth {
        _ if caller.needs_service_login => has_login,
        QueryAuth::ServiceAccount => caller.is_verified() || rules.replace_logins && has_login,
        QueryAuth::Passthrough => false,
    }
}
