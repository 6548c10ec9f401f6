//! `clusters` and `cluster_groups`.

use std::path::Path;
use std::time::Duration;

use housegate_actors::settings::Strategy;

use super::{Format, load, load_as};

#[test]
fn both_spellings_give_the_same_groups() {
    let camel = "
credential_replace_enabled: true
clusters:
  one:
    engine: clickHouse
    endpoint: http://one:8123
    nativeEndpoint: one:9000
    auth: {type: basic, username: svc, password: a}
    authProfiles: {etl: {username: loader, password: b}, bi: {username: reader}}
    defaultAuthProfile: bi
    queryAuth: {type: serviceAccount}
    maxRunningQueries: 3
  two: {endpoint: 'https://two'}
clusterGroups:
  zeta:
    members: [{cluster: one, defaultAuthProfile: etl, connection: {type: clickHouse, database: d}}, two]
    strategy: {type: leastLoaded}
    maxRunningQueries: 7
    maxQueuedQueries: 0
    capacityWaitTimeoutSecs: 9
  alpha: {members: [one], enabled: false}";
    let underscore = |letter: char| match letter.is_ascii_uppercase() {
        true => format!("_{}", letter.to_ascii_lowercase()),
        false => letter.to_string(),
    };
    let groups = load(camel).groups();
    assert_eq!(groups, load(&camel.chars().map(underscore).collect::<String>()).groups());

    let [zeta, alpha] = &groups[..] else { panic!("{groups:?}") };
    assert_eq!(
        (zeta.name(), zeta.routing.strategy, alpha.is_disabled),
        ("zeta", Strategy::LeastLoaded, true)
    );
    assert_eq!((zeta.queue.max_queued, zeta.queue.wait_timeout), (None, Duration::from_secs(9)));
    let members = zeta.shard.replicas.iter().chain(&alpha.shard.replicas).map(|listed| &listed.member);
    let seen: Vec<_> = members
        .map(|member| (member.max_running, member.query_login.as_ref().map(|login| login.username.as_str())))
        .collect();
    assert_eq!(seen, [(Some(3), Some("loader")), (Some(7), None), (Some(3), Some("reader"))]);
}

#[test]
fn without_groups_each_cluster_is_one_after_that_of_upstream() {
    let groups =
        load("upstream: u:1\nclusters: {b: {native_endpoint: 'b:1'}, a: {native_endpoint: 'a:1'}}").groups();
    assert_eq!(groups.iter().map(|group| group.name()).collect::<Vec<_>>(), ["default", "b", "a"]);
}

fn cluster(keys: &str) -> String {
    format!("clusters: {{one: {{native_endpoint: 'a:1', {keys}}}}}")
}

fn group(keys: &str) -> String {
    format!("{}\nclusterGroups: {{g: {{{keys}}}}}", cluster(""))
}

#[track_caller]
fn assert_each_refused(cases: &[(String, &str)]) {
    for (yaml, expected) in cases {
        let message = load_as(Format::Yaml, yaml, &[]).expect_err(yaml).to_string();
        assert!(message.contains(expected) && !message.contains("hunter2"), "{yaml}\n{message}");
    }
}

#[test]
fn other_engines_and_their_protocols_come_later() {
    let later = "is not supported by this version, and comes later";
    assert_each_refused(&[
        (cluster("engine: trino"), later),
        ("clusters: {d: {engine: duckDb, databasePath: /tmp/d}}".to_owned(), later),
        (cluster("auth: {type: keyPair, privateKeyPem: hunter2}"), later),
        (cluster("queryAuth: {type: impersonate}"), later),
        (cluster("queryAuth: {type: tokenExchange, clientSecret: hunter2}"), later),
        (group("members: [one], strategy: {type: engineAffinity, preference: [trino]}"), later),
        (group("members: [{cluster: one, connection: {type: snowflake, warehouse: w}}]"), later),
        (format!("{}\nqueryflux: {{frontends: {{trinoHttp: {{port: 8080}}}}}}", cluster("")), "come later"),
    ]);
}

#[test]
fn each_mistake_names_its_key() {
    assert_each_refused(&[
        (cluster("engine: clickhous"), "clusters.one.engine: expected"),
        ("clusters: {one: {enabled: true}}".to_owned(), "clusters.one.endpoint: a cluster needs"),
        ("clusters: {'a/b': {native_endpoint: 'a:1'}}".to_owned(), "a name is up to 128"),
        (cluster("maxRunningQueries: 0"), "clusters.one.maxRunningQueries: must be 1 or more"),
        (cluster("defaultAuthProfile: etl"), "defaultAuthProfile: cluster one has no \"etl\""),
        (cluster("queryAuth: serviceAccount"), "clusters.one.queryAuth: serviceAccount needs a login"),
        (
            cluster("auth: {password: hunter2, secretRef: {provider: env, name: A}}"),
            "`password` is given twice",
        ),
        (group("members: []"), "clusterGroups.g.members: a group needs at least one member"),
        (group("members: [onne]"), "there is no \"onne\" in `clusters`; did you mean `one`?"),
        (group("members: [one, one]"), "members[1]: one is listed twice"),
        (group("members: [{cluster: one, defaultAuthProfile: x}]"), "cluster one has no \"x\""),
        (group("members: [{cluster: one, connection: {catalog: x}}]"), "connection.catalog: unknown key"),
        (group("members: [one], strategy: {type: weighted, weights: {two: 1}}"), "weights.two: this is not"),
        (format!("{}\ngroup_state: {{slot_timeout: 1s}}", cluster("")), "slot_timeout: must be from 3s"),
        (format!("{}\ngroup_state: {{redis_addr: 'x://hunter2'}}", cluster("")), "expected a Redis address"),
    ]);
}

#[test]
fn what_has_no_effect_gets_a_warning() {
    for (yaml, expected) in [
        (cluster("auth: {username: svc}, queryAuth: serviceAccount"), "clients keep their own logins"),
        (group("members: [{cluster: one, weight: 2}]"), "weights have no effect"),
    ] {
        let warnings = load(&yaml).warnings().join("\n");
        assert!(warnings.contains(expected), "{yaml}\n{warnings}");
    }
}

#[test]
fn changes_are_kept_in_the_state_folder_of_the_service_or_else_of_the_user() {
    let variables = [("STATE_DIRECTORY", "/var/lib/gate:/more"), ("XDG_STATE_HOME", "/x"), ("HOME", "/h")];
    let file = |first| load_as(Format::Yaml, &cluster(""), &variables[first..]).unwrap().group_state_file();
    for (first, folder) in ["/var/lib/gate", "/x/housegate", "/h/.local/state/housegate"].iter().enumerate() {
        assert_eq!(file(first), Some(Path::new(folder).join("clusters-9001.json")));
    }
    assert_eq!(file(3), None);
}
