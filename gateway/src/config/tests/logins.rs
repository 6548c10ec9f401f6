//! Identity providers, and references to secrets.

use super::{Format, load, load_as};

#[test]
fn each_mistake_names_its_key() {
    let user =
        |password| format!("auth: {{provider: static, static: {{users: {{a: {{password: {password}}}}}}}}}");
    let ldap = |keys| format!("auth: {{provider: ldap, ldap: {{user_search_base: o=a, {keys}}}}}");
    let login = |keys| format!("upstream_auth: {{{keys}}}");
    for (yaml, expected) in [
        ("auth: {provider: odic}".to_owned(), "auth.provider: expected one of"),
        ("auth: {provider: oidc}".to_owned(), "auth.oidc: this section is required"),
        ("auth: {static: {users: {}}}".to_owned(), "auth.static: needs `provider: static`"),
        (
            "auth: {provider: oidc, oidc: {issuer: 'https://a'}}".to_owned(),
            "auth.oidc.audience: this key is required",
        ),
        (
            "auth: {provider: oidc, oidc: {issuer: a, audience: b}}".to_owned(),
            "auth.oidc.issuer: expected http",
        ),
        ("auth: {provider: none}\nadmin: {allow_users: [a]}".to_owned(), "need an auth.provider that checks"),
        (user("''"), "users.a.password: every user needs a password"),
        (user("$argon2id$hunter2"), "users.a.password: this Argon2 hash is damaged"),
        (user("$2b$12$hunter2"), "users.a.password: this kind of hash is not known"),
        (ldap("url: 'ldaps://a:hunter2@b'"), "auth.ldap.url: expected ldap://"),
        (ldap("url: 'ldaps://a', bindDn: cn=a"), "auth.ldap.bind_password: must be set"),
        (
            ldap("url: 'ldaps://a', userSearchFilter: (uid=a)"),
            "auth.ldap.user_search_filter: expected a filter",
        ),
        (ldap("url: 'ldap://a', ca_file: ca.crt"), "auth.ldap.ca_file: needs ldaps://"),
        (login("secretRef: {provider: vault, path: a}"), "upstream_auth.password: a reference to vault has"),
        (login("secretRef: {provider: file, paht: a}"), "secret_ref.paht: unknown key"),
        (
            login("password: hunter2, passwordSecretRef: {provider: env, name: A}"),
            "`password` is given twice",
        ),
    ] {
        let message =
            load_as(Format::Yaml, &format!("upstream: a:1\n{yaml}"), &[]).expect_err(&yaml).to_string();
        assert!(message.contains(expected) && !message.contains("hunter2"), "{yaml}\n{message}");
    }
}

#[test]
fn a_provider_without_tls_gets_a_warning_unless_it_is_on_this_host() {
    let warnings = |host| {
        let ldap = format!("{{url: 'ldap://{host}:389', user_search_base: o=a}}");
        load(&format!("upstream: a:1\nauth: {{provider: ldap, ldap: {ldap}}}")).warnings().len()
    };
    assert_eq!(["example.org", "localhost", "[::1]", "127.0.0.1"].map(warnings), [1, 0, 0, 0]);
}

#[test]
fn a_resolved_reference_still_prints_as_the_reference() {
    let yaml = "upstream: a:1\nupstream_auth: {passwordSecretRef: {provider: env, name: DB, field: key}}";
    let written = load_as(Format::Yaml, yaml, &[("DB", r#"{"key": "hunter2"}"#)]).unwrap();
    let resolved = written.clone().with_secrets().unwrap();
    assert_eq!(resolved.upstream_auth.as_ref().unwrap().password.expose(), "hunter2");
    assert_eq!(load(&resolved.to_masked_yaml().unwrap()).keys, written.keys);
    assert!(!format!("{resolved:?}").contains("hunter2"));
}
