//! Turns a request's `Authorization` header into a login, or into a challenge.

use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use housegate_actors::{Node, ToolCaller, ToolClient};
use housegate_policy::SignInError;
use http::StatusCode;
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::request::Parts;

use super::{metadata, refusal};
use crate::Config;
use crate::mcp::login::{Login, denied};

pub(super) enum Denial {
    Missing,
    Refused(SignInError),
}

pub(super) async fn log_in(
    node: &Node,
    config: &Config,
    client: ToolClient,
    head: &Parts,
) -> Result<Login, Denial> {
    let settings = &config.mcp;
    let ToolClient { address, is_certified, .. } = client;
    let caller = ToolCaller { address: Some(address), is_certified, ..ToolCaller::default() };
    let login = Login { caller, ..Login::default() };
    let Some(header) = head.headers.get(AUTHORIZATION) else {
        // Without a login of ours to hand out, the pipeline judges a nameless caller as it does any other.
        let is_open = !config.mcp_needs_bearer()
            && !config.auth.is_required()
            && settings.clickhouse.username.is_empty();
        let is_admitted = is_open || settings.allow_anonymous;
        return is_admitted.then(|| login.with_login_of(settings)).ok_or(Denial::Missing);
    };
    let (scheme, credentials) =
        header.to_str().ok().and_then(|text| text.split_once(' ')).unwrap_or_default();
    let credentials = credentials.trim();
    let outcome = if scheme.eq_ignore_ascii_case("bearer") {
        login.with_token(node, config, credentials).await
    } else if config.mcp_needs_bearer() {
        Err(denied("expected a bearer token"))
    } else {
        let pair = STANDARD.decode(credentials).ok().and_then(|pair| String::from_utf8(pair).ok());
        let pair = pair.filter(|_| scheme.eq_ignore_ascii_case("basic"));
        let needs_password = config.auth.verifies_logins() && config.auth.is_required();
        match pair.as_deref().and_then(|pair| pair.split_once(':')) {
            Some((_, "")) if needs_password => Err(denied("a password is required (auth.required)")),
            Some((user, password)) => login.with_password(node, user, password).await,
            None => Err(denied("expected Basic credentials")),
        }
    };
    outcome.map_err(Denial::Refused)
}

impl Denial {
    pub fn into_response(self, config: &Config, head: &Parts) -> Response {
        let mut challenge =
            format!("Bearer resource_metadata=\"{}\"", quotable(&metadata::url(config, head)));
        if !config.mcp.scopes.is_empty() {
            challenge += &format!(", scope=\"{}\"", quotable(&config.mcp.scopes.join(" ")));
        }
        // That credentials could not be checked says nothing against them.
        let unchecked =
            |status, error: SignInError| refusal(status, "temporarily_unavailable", &error.to_string());
        let (error, description) = match self {
            // RFC 6750 has no error code in the challenge to a request without credentials.
            Self::Missing => ("unauthorized", "credentials are required".to_owned()),
            Self::Refused(SignInError::Denied(problem)) => {
                challenge +=
                    &format!(", error=\"invalid_token\", error_description=\"{}\"", quotable(&problem));
                ("invalid_token", problem)
            }
            Self::Refused(error @ SignInError::Throttled(_)) => {
                return unchecked(StatusCode::TOO_MANY_REQUESTS, error);
            }
            Self::Refused(error) => return unchecked(StatusCode::SERVICE_UNAVAILABLE, error),
        };
        if !config.mcp_needs_bearer() {
            "Basic realm=\"housegate\"".clone_into(&mut challenge);
        }
        ([(WWW_AUTHENTICATE, challenge)], refusal(StatusCode::UNAUTHORIZED, error, &description))
            .into_response()
    }
}

fn quotable(text: &str) -> String {
    text.replace(|letter: char| !matches!(letter, ' '..='~') || matches!(letter, '"' | '\\'), "'")
}
