//! Administrators who come with their own identity, in place of the admin token.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::StatusCode;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use housegate_actors::Node;
use housegate_policy::{Principal, Proof, SignInError};

use super::request::Problem;
use crate::config::AdminSettings;

/// Marks a request with who has logged in for it.
#[derive(Clone)]
pub(super) struct Administrator(pub Arc<Principal>);

/// Has `auth.provider` check the two parts of an `Authorization` header, and `settings` admit its user.
pub(super) async fn log_in(
    node: &Node,
    settings: &AdminSettings,
    (scheme, credentials): (&str, &str),
    from: IpAddr,
) -> Result<Administrator, Problem> {
    let decoded = BASE64_STANDARD.decode(credentials).unwrap_or_default();
    let proof = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(Proof::Bearer(credentials)),
        "basic" => user_and_password(&decoded),
        _ => None,
    };
    let malformed =
        || Problem::new(StatusCode::UNAUTHORIZED, "expected Bearer TOKEN, or Basic with user:password");
    let principal =
        node.verify_login(proof.ok_or_else(malformed)?, from).await.map_err(|error| match error {
            SignInError::Denied(reason) => Problem::new(
                StatusCode::UNAUTHORIZED,
                format!("this is neither admin.token nor a valid login: {reason}"),
            ),
            SignInError::Unavailable { .. } => Problem::new(StatusCode::SERVICE_UNAVAILABLE, error),
            SignInError::Throttled(_) => Problem::new(StatusCode::TOO_MANY_REQUESTS, error),
        })?;
    let any_listed = |own: &[String], listed: &[String]| own.iter().any(|name| listed.contains(name));
    if settings.allow_users.contains(&principal.user)
        || any_listed(&principal.groups, &settings.allow_groups)
        || any_listed(&principal.roles, &settings.allow_roles)
    {
        return Ok(Administrator(principal));
    }
    let problem = format!("{principal} is not in admin.allow_users, admin.allow_groups or admin.allow_roles");
    Err(Problem::new(StatusCode::FORBIDDEN, problem))
}

fn user_and_password(pair: &[u8]) -> Option<Proof<'_>> {
    let mut parts = pair.splitn(2, |byte| *byte == b':');
    Some(Proof::Password { user: str::from_utf8(parts.next()?).ok()?, password: parts.next()? })
}
