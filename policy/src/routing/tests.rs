use futures_util::FutureExt;
use serde_json::{Value, json};

use super::*;
use crate::{AccessSettings, Principal, Protocol, Provider, Tags};

/// `groups` are pairs of a name and its `authorization`. Those whose name starts with `own` pass logins.
fn compile(routers: Value, fallback: Option<&str>, groups: Value) -> Result<Routing, Vec<Mistake>> {
    let routers: Vec<RouterSettings> = serde_json::from_value(routers).unwrap();
    let groups: Vec<(String, AccessSettings)> = serde_json::from_value(groups).unwrap();
    let rules = |(name, access): &(String, _)| {
        GroupRules::new(name, name.starts_with("own"), access, Tags::default())
    };
    Routing::new(&routers, fallback, groups.iter().map(rules).collect(), None)
}

fn open_groups(routers: Value) -> Result<Routing, Vec<Mistake>> {
    compile(routers, None, json!([["first", {}], ["other", {}]]))
}

fn ada() -> Principal {
    Principal {
        provider: Provider::Ldap,
        user: "ada".into(),
        groups: vec!["staff".into()],
        ..Principal::default()
    }
}

/// A group whose name starts with `off` cannot serve.
fn question<'a>(subject: Subject<'a>, tags: &'a Tags) -> Question<'a> {
    Question {
        subject,
        protocol: Protocol::Http,
        sql: Some(b"SELECT \xff FROM big"),
        database: "",
        headers: &[],
        tags,
        named: None,
        is_urgent: false,
        can_serve: &|name| !name.starts_with("off"),
    }
}

fn shown(outcome: Option<Result<Choice, NoRoute>>) -> String {
    match outcome.expect("nothing waits") {
        Ok(choice) => format!("{} {}", choice.group.name, choice.by),
        Err(refusal) => refusal.cause.name().to_owned(),
    }
}

fn answer(routing: &Routing, question: &Question<'_>) -> String {
    shown(routing.route(question, &mut Trace::default()).now_or_never())
}

#[test]
fn each_condition_matches_what_it_says() {
    let (ada, tags) = (ada(), Tags::parse(b"team:web,nightly").unwrap());
    let headers = [("x-team".into(), "etl".into())];
    let question =
        Question { headers: &headers, ..question(Subject::new(None, Some(&ada), None, false), &tags) };
    let header = |value| json!({ "type": "header", "headerName": "X-Team", "headerValue": value });
    for (yes, no) in [
        (
            json!({ "type": "protocol", "protocol": "clickhouseHttp" }),
            json!({ "type": "protocol", "protocol": "mcp" }),
        ),
        (header("etl"), header("ETL")),
        (
            json!({ "type": "user", "username": "ldap:ada" }),
            json!({ "type": "user", "username": "oidc:ada" }),
        ),
        (json!({ "type": "group", "group": "staff" }), json!({ "type": "group", "group": "ada" })),
        (json!({ "type": "clientTag", "tag": "team" }), json!({ "type": "clientTag", "tag": "nightly:1" })),
        (
            json!({ "type": "queryRegex", "regex": "SELECT.*big" }),
            json!({ "type": "queryRegex", "regex": "select" }),
        ),
    ] {
        for (combine, conditions, expected) in [
            ("all", json!([yes, yes]), "other router"),
            ("all", json!([yes, no]), "first first_allowed"),
            ("any", json!([no, yes]), "other router"),
            ("any", json!([no]), "first first_allowed"),
        ] {
            let router = json!({ "type": "compound", "combine": combine, "conditions": conditions, "targetGroup": "other" });
            assert_eq!(answer(&open_groups(json!([router])).unwrap(), &question), expected, "{router}");
        }
    }
}

#[test]
fn without_a_router_the_order_of_the_groups_and_the_fallback_decide() {
    let (ada, tags) = (ada(), Tags::default());
    let question = question(Subject::new(None, Some(&ada), None, false), &tags);
    let (hers, closed) = (json!({ "allow_groups": ["staff"] }), json!({ "allow_users": [] }));
    for (groups, fallback, expected) in [
        (json!([["a", closed], ["b", {}], ["c", hers]]), None, "b first_allowed"),
        (json!([["off", hers], ["b", hers]]), None, "b first_allowed"),
        (json!([["a", hers], ["b", {}]]), Some("b"), "a first_allowed"),
        (json!([["a", {}], ["b", {}]]), Some("b"), "b fallback"),
        (json!([["a", {}], ["b", closed]]), Some("b"), "a first_allowed"),
        (json!([["a", closed], ["b", closed]]), Some("b"), "unauthorized"),
        (json!([["a", closed], ["off", closed]]), Some("off"), "unauthorized"),
        (json!([["a", closed], ["off", {}]]), Some("off"), "off fallback"),
    ] {
        assert_eq!(
            answer(&compile(json!([]), fallback, groups.clone()).unwrap(), &question),
            expected,
            "{groups}"
        );
    }
}

#[test]
fn a_named_group_skips_the_routers_but_neither_deny_rules_nor_lists() {
    let rules = json!([{ "regex": "^DROP", "action": "deny" }, { "regex": "big", "target_group": "a" }]);
    let groups = json!([["a", {}], ["b", {}], ["closed", { "allow_users": [] }]]);
    let (routing, tags) =
        (compile(json!([{ "type": "queryRegex", "rules": rules }]), None, groups).unwrap(), Tags::default());
    let naming = |name| Question { named: routing.group(name), ..question(Subject::default(), &tags) };
    assert_eq!(answer(&routing, &naming("b")), "b named");
    assert_eq!(answer(&routing, &naming("closed")), "unauthorized");
    assert_eq!(answer(&routing, &Question { sql: Some(b"DROP TABLE t"), ..naming("b") }), "denied");
}

#[test]
fn a_login_is_proved_on_any_group_that_its_user_may_use() {
    let routers = json!([{ "type": "protocolBased", "clickhouseHttp": "closed" }]);
    let routing = compile(routers, None, json!([["closed", { "allow_users": [] }], ["b", {}]])).unwrap();
    let tags = Tags::default();
    let login = Question { sql: None, ..question(Subject::default(), &tags) };
    assert_eq!(answer(&routing, &login), "unauthorized");
    assert_eq!(shown(routing.route_login(&login, &mut Trace::default()).now_or_never()), "b first_allowed");
}

#[test]
fn a_list_admits_only_whom_its_entry_names() {
    let (ada, tags, key) = (ada(), Tags::default(), crate::Address::from_bytes([1; 20]));
    let namesake = Principal { user: key.to_string(), ..ada.clone() };
    let (verified, claimed) =
        (Subject::new(None, Some(&ada), Some("root"), false), Subject::new(None, None, Some("ada"), false));
    for (entry, group, subject, is_allowed) in [
        ("ada", "lent", verified, true),
        ("root", "own", verified, false),
        ("clickhouse:ada", "own", verified, false),
        ("ada", "lent", claimed, false),
        ("ada", "own", claimed, true),
        ("ldap:ada", "own", claimed, false),
        ("none:ada", "lent", claimed, true),
        ("ada", "lent", Subject::new(None, None, Some("ada"), true), true),
        (&key.to_string(), "lent", Subject::new(Some(key), None, None, false), true),
        (&key.to_string(), "lent", Subject::new(None, Some(&namesake), None, false), false),
    ] {
        let routing = compile(json!([]), None, json!([[group, { "allow_users": [entry] }]])).unwrap();
        assert_eq!(
            answer(&routing, &question(subject, &tags)) != "unauthorized",
            is_allowed,
            "{entry} on {group}"
        );
    }
}

#[test]
fn every_mistake_is_named_by_its_key() {
    let routers = json!([
        { "type": "protocolBased", "postgresWire": "first", "native": "nowhere" },
        { "type": "queryRegex", "rules": [{ "regex": "(", "action": "deny", "target_group": "first" }] },
        { "type": "header", "header_name": "Authorization" },
        { "type": "compound", "target_group": "first", "conditions": [{ "type": "protocol", "protocol": "flightSql" }] },
        { "type": "tags", "rules": [{ "tags": {}, "target_group": "first" }] },
        { "type": "pythonScript", "workers": 0 },
    ]);
    let mistakes = open_groups(routers).err().unwrap();
    let expected = [
        "routers[0].postgres_wire: this version serves ClickHouse alone",
        "routers[0].native: there is no cluster group \"nowhere\"",
        "routers[1].rules[0].regex: bad pattern: unclosed group",
        "routers[1].rules[0].target_group: does not belong here",
        "routers[2].header_name: routers do not see logins",
        "routers[2].header_value_to_group: this key is required",
        "routers[3].conditions[0].protocol: this version serves ClickHouse alone",
        "routers[4].rules[0].tags: name at least one tag",
        "routers[5].workers: must be from 1",
        "routers[5]: give script or script_file",
    ];
    assert_eq!(mistakes.len(), expected.len(), "{mistakes:?}");
    for (mistake, start) in mistakes.iter().zip(expected) {
        assert!(mistake.to_string().starts_with(start), "{mistake}");
    }
}

#[test]
fn a_deny_rule_behind_a_router_that_the_client_steers_is_pointed_out() {
    let deny = json!({ "type": "queryRegex", "rules": [{ "regex": "DROP", "action": "deny" }] });
    let by_tag = json!({ "type": "compound", "target_group": "other", "conditions": [{ "type": "clientTag", "tag": "x" }] });
    let by_user = json!({ "type": "userGroup", "user_to_group": { "admin": "other" } });
    assert_eq!(open_groups(json!([by_tag, deny])).unwrap().avoidable_denial(), Some("routers[1]"));
    assert_eq!(open_groups(json!([by_user, deny, by_tag])).unwrap().avoidable_denial(), None);
}
