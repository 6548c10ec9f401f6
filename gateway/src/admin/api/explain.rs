//! Where a statement would run.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Json;
use housegate_actors::{Explanation, Supposition};
use housegate_policy::{
    Address, Principal, Protocol, Provider, TAG_SETTINGS, UserName, ldap_groups_of, parse_protocol,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Config;
use crate::admin::Admin;
use crate::admin::request::{JsonBody, NoParams, Params, Problem, Reply};

/// A statement, and who is supposed to send it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Case {
    sql: String,
    /// As rules name one: `alice` of the configured provider, `ldap:alice`, `clickhouse:alice`, or a signer's `0x…`.
    #[schema(value_type = Option<String>)]
    user: Option<UserName>,
    /// Default: what the static list or the LDAP directory says of the user.
    groups: Option<Vec<String>>,
    /// Default: what the static list says of the user.
    roles: Option<Vec<String>>,
    /// `native` (the default), `http` or `mcp`.
    protocol: Option<String>,
    /// Default: 127.0.0.1.
    #[schema(value_type = Option<String>)]
    address: Option<IpAddr>,
    #[serde(default)]
    database: String,
    /// As in `query_tags`.
    tags: Option<String>,
    #[serde(default)]
    settings: BTreeMap<String, String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    /// The cluster group that an MCP call names.
    cluster_group: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Explained {
    node: String,
    /// The provider that vouches for the user, if one does.
    provider: Option<&'static str>,
    /// The user's identity groups.
    groups: Vec<String>,
    #[serde(flatten)]
    explanation: Explanation,
}

/// Show how a statement would be routed
///
/// Routing scripts and OpenFGA are asked. Nothing is run, and nothing counts against a limit.
#[utoipa::path(post, path = "/route/explain", tag = "routing", request_body = Case,
    responses((status = OK, body = Explained)))]
pub(super) async fn explain(
    State(admin): State<Admin>,
    _: Params<NoParams>,
    JsonBody(case): JsonBody<Case>,
) -> Reply<Explained> {
    let protocol = case.protocol.as_deref().map_or(Ok(Protocol::Native), parse_protocol);
    let protocol = protocol.map_err(|problem| Problem::bad_request(format!("protocol: {problem}")))?;
    if protocol == Protocol::Native && !case.headers.is_empty() {
        return Err(Problem::bad_request("the native protocol has no headers; set protocol to http"));
    }
    let (login, principal, signer) = identify(&admin.gateway.config(), &case).await?;
    if principal.is_none() && (case.groups.is_some() || case.roles.is_some()) {
        return Err(Problem::bad_request("only a user whom a provider verifies has groups and roles"));
    }
    let provider = principal.as_ref().map(|principal| principal.provider.name());
    let groups = principal.as_ref().map(|principal| principal.groups.clone()).unwrap_or_default();
    let mut settings = case.settings;
    settings.extend(case.tags.map(|tags| (TAG_SETTINGS[0].to_owned(), tags)));
    let supposition = Supposition {
        protocol,
        client: (case.address.unwrap_or(Ipv4Addr::LOCALHOST.into()), 0).into(),
        login,
        principal,
        signer,
        group: case.cluster_group,
        database: case.database,
        sql: case.sql,
        settings,
        headers: case.headers,
    };
    let explanation = admin.node.explain(supposition).await;
    Ok(Json(Explained { node: admin.node.id().to_owned(), provider, groups, explanation }))
}

/// The login, the principal and the signer that the case's user stands for.
async fn identify(
    config: &Config,
    case: &Case,
) -> Result<(String, Option<Principal>, Option<Address>), Problem> {
    let own = config.auth.provider.unwrap_or_default();
    let (provider, name) = match case.user.clone() {
        None => (Provider::None, "default".to_owned()),
        Some(UserName::Signer(address)) => return Ok(("default".to_owned(), None, Some(address))),
        Some(UserName::Login(name)) => (Provider::None, name),
        Some(UserName::Verified(name)) => (own, name),
        Some(UserName::OfProvider(provider, name)) => (provider, name),
    };
    if provider == Provider::None {
        return Ok((name, None, None));
    }
    let mut principal = Principal { provider, user: name.clone(), ..Principal::default() };
    match (provider, &config.auth.static_users, &config.auth.ldap) {
        (Provider::Static, Some(listed), _) => match listed.users.get(&name) {
            Some(user) => (principal.groups, principal.roles) = (user.groups.clone(), user.roles.clone()),
            None if case.groups.is_some() => {}
            None => {
                let problem = format!("auth.static has no user {name:?}; give groups to suppose one");
                return Err(Problem::new(StatusCode::NOT_FOUND, problem));
            }
        },
        (Provider::Ldap, _, Some(ldap)) if case.groups.is_none() => {
            let groups = ldap_groups_of(ldap, &name).await;
            principal.groups = groups.map_err(|error| Problem::new(StatusCode::BAD_GATEWAY, error))?;
        }
        _ => {}
    }
    principal.groups = case.groups.clone().unwrap_or(principal.groups);
    principal.roles = case.roles.clone().unwrap_or(principal.roles);
    Ok((name, Some(principal), None))
}
