//! `auth.provider` and its sections, and the stores of secrets.

use std::net::IpAddr;

use housegate_policy::{LoginVerifier, Provider};

use crate::config::Config;
use crate::config::load::Report;

pub(super) fn check(config: &Config, report: &mut Report) {
    check_stores(config, report);
    let auth = &config.auth;
    if config.sidecar.mode {
        if auth.provider.is_some() || auth.required.is_some() {
            report.mistake("auth", "a sidecar checks no logins; set provider and required on its gateway");
        }
        return;
    }
    if report.is_doubted("auth.provider") {
        return;
    }
    // Left unused, such a section would leave the gateway open while it looks guarded.
    for (provider, is_written) in [
        (Provider::Static, auth.static_users.is_some()),
        (Provider::Oidc, auth.oidc.is_some()),
        (Provider::Ldap, auth.ldap.is_some()),
    ] {
        let path = format!("auth.{}", provider.name());
        match auth.provider {
            None if is_written => {
                report.mistake(&path, format_args!("needs `provider: {}`", provider.name()))
            }
            Some(chosen) if is_written && chosen != provider => {
                report.warn(&path, format_args!("has no effect, since auth.provider is {}", chosen.name()));
            }
            _ => {}
        }
    }
    if let Err(mistake) = LoginVerifier::new(auth) {
        report.mistake(&mistake.key, mistake.problem);
    }
    if let Some(oidc) = auth.oidc.as_ref().filter(|_| auth.provider == Some(Provider::Oidc)) {
        if is_exposed(oidc.jwks_uri.as_ref().unwrap_or(&oidc.issuer), "http://") {
            report.warn(
                "auth.oidc",
                "its keys are fetched without TLS, so whoever is on the path can forge tokens",
            );
        }
        if oidc.timeout.is_zero() {
            report.mistake("auth.oidc.timeout", "must be more than zero");
        }
    }
    if let Some(ldap) = auth.ldap.as_ref().filter(|_| auth.provider == Some(Provider::Ldap)) {
        if is_exposed(&ldap.url, "ldap://") && !ldap.start_tls {
            report.warn("auth.ldap.url", "passwords go there in the clear; use ldaps:// or start_tls");
        }
        if ldap.timeout.is_zero() {
            report.mistake("auth.ldap.timeout", "must be more than zero");
        }
    }
}

fn check_stores(config: &Config, report: &mut Report) {
    let stores = &config.secret_stores;
    if stores.timeout.is_zero() {
        report.mistake("secret_stores.timeout", "must be more than zero");
    }
    if stores.vault.token.is_some() && stores.vault.token_file.is_some() {
        report.mistake("secret_stores.vault.token_file", "set either this or `token`");
    }
}

/// Whether `url` has the scheme `plain`, and leaves this host.
fn is_exposed(url: &str, plain: &str) -> bool {
    let is_local = |host: &str| {
        host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|address: IpAddr| address.is_loopback())
    };
    url.starts_with(plain) && !url.parse::<http::Uri>().is_ok_and(|url| url.host().is_some_and(is_local))
}
