//! The start-up checks of the `mcp` section.

use super::{Format, assert_mistakes, load, load_as};

const PASSING_ON: &str =
    "upstream_http: http://a\nmcp:\n  bearer: passthrough\n  authorization_servers: ['https://id']\n";
const VERIFYING: &str = "auth: {provider: oidc, oidc: {issuer: 'https://id', audience: a}}\nmcp:\n";

#[track_caller]
fn refuses(base: &str, line: &str, starts: &[&str]) {
    let number = base.lines().count() + 1;
    let expected: Vec<_> = starts.iter().map(|start| format!("f:{number}: mcp.{start}")).collect();
    let expected: Vec<_> = expected.iter().map(String::as_str).collect();
    assert_mistakes(load_as(Format::Yaml, &format!("{base}  {line}"), &[]), &expected);
}

#[test]
fn each_mistake_in_multicluster_is_named() {
    for (entry, start) in [
        ("path_regex: '^/mcp/(['", "path_regex: not a regular expression"),
        ("path_regex: '^/mcp/([^/]+)$'", "path_regex: needs a group named cluster"),
        ("mount_prefix: /db/", "path_regex: does not find the cluster in /db/cluster"),
        ("mount_prefix: /mcp", "mount_prefix: must start and end with `/`"),
        ("mount_prefix: '/m.*/'", "mount_prefix: must start and end with `/`"),
        ("cluster_name_regex: '('", "cluster_name_regex: not a regular expression"),
        ("cluster_allowlist: [a, evil.example]", "cluster_allowlist[1]: does not match"),
        ("catalog_cache_max: 99", "catalog_cache_max: must be from 100"),
        ("catalog_ttl_fallback: 59s", "catalog_ttl_fallback: must be from 1m to 24h"),
        ("catalog_ttl_fallback: 25h", "catalog_ttl_fallback: must be from 1m to 24h"),
    ] {
        refuses(PASSING_ON, &format!("multicluster: {{{entry}}}"), &[&format!("multicluster.{start}")]);
    }
    refuses("upstream: a:1\nmcp:\n", "multicluster: {}", &["multicluster: needs a token"]);
    refuses(PASSING_ON, "jwe: {enabled: true}", &["jwe.enabled: not supported"]);
    refuses(PASSING_ON, "openapi: {enabled: true}", &["openapi.enabled: not supported"]);
    load(&format!("{PASSING_ON}  multicluster: {{mount_prefix: /, path_regex: '^/(?P<cluster>[^/]+)$'}}"));
}

#[test]
fn a_template_that_gets_our_login_needs_an_allow_list_and_an_access_rule() {
    let listed = format!("{VERIFYING}  multicluster: {{cluster_allowlist: [a]}}\n");
    refuses(&listed, "clickhouse: {host: 'ch-{cluster}'}", &["clickhouse.allow_groups: this or allow_users"]);
    let ruled = format!("{VERIFYING}  clickhouse: {{host: 'ch-{{cluster}}', allow_users: [ann]}}\n");
    refuses(&ruled, "multicluster: {}", &["multicluster.cluster_allowlist: this key is required"]);
    load(&format!("{ruled}  multicluster: {{cluster_allowlist: [a]}}"));

    let template = format!("{PASSING_ON}  clickhouse: {{host: 'ch-{{cluster}}'}}\n");
    assert!(load(&format!("{template}  multicluster: {{}}")).warnings().is_empty());
    assert!(load(&template).warnings()[0].contains("{cluster} is taken literally"));
}

#[test]
fn each_mistake_in_a_tool_rule_is_named() {
    for (line, start) in [
        ("tools: [{type: read, name: write_query}]", "tools[0].name: a rule without a regexp"),
        ("tools: [{type: read, table_regexp: t}]", "tools[0].table_regexp: a read rule takes view_regexp"),
        ("tools: [{type: write, view_regexp: v}]", "tools[0].view_regexp: a write rule takes table_regexp"),
        ("tools: [{type: write, table_regexp: t, mode: upsert}]", "tools[0].mode: "),
        ("tool_input_settings: [max_threads, readonly]", "tool_input_settings[1]: an agent may never"),
        ("listen: ':9001'", "listen: port 9001 is also that of listen"),
    ] {
        refuses(PASSING_ON, line, &[start]);
    }
}

#[test]
fn a_token_is_passed_on_only_where_somebody_checks_it() {
    let refuses_bearer = |base: &str, start: &str| {
        refuses(&format!("upstream_http: http://a\n{base}\nmcp:\n"), "bearer: passthrough", &[start]);
    };
    refuses_bearer("upstream_auth: {}\ncredential_replace_enabled: true", "bearer: nobody would check");
    refuses_bearer(
        "auth: {provider: static, static: {users: {a: {password: b}}}}",
        "bearer: auth.provider would",
    );
}

#[test]
fn the_port_needs_an_http_interface_and_only_it_a_restart() {
    refuses("upstream: a:1\nmcp:\n", "listen: 8125", &["listen: needs ClickHouse's HTTP interface"]);
    let with = |line: &str| load(&format!("{PASSING_ON}  {line}"));
    assert!(with("").keys_needing_restart(&with("max_concurrent_requests: 1")).is_empty());
    assert_eq!(with("").keys_needing_restart(&with("listen: 8125")), ["mcp.listen"]);
}
