//! `housegate explain`: its flags, and its answer as text.

use clap::{Arg, ArgAction, ArgMatches};
use serde_json::{Map, Value, json};

use super::table::{printable, table};
use super::views::{joined, list, text};

/// Flags that become fields of the request, with their values' names and their help.
const FIELDS: [(&str, &str, &str, &str); 6] = [
    ("user", "user", "NAME", "Who sends it: alice, ldap:alice, clickhouse:alice or a signer's 0x…"),
    ("protocol", "protocol", "NAME", "native, http or mcp. Default: native, or http with --header"),
    ("database", "database", "NAME", "The session's database"),
    ("tags", "tags", "TAGS", "As in query_tags: team:web,batch"),
    ("from", "address", "IP", "The client's address. Default: 127.0.0.1"),
    ("cluster-group", "cluster_group", "NAME", "The group that an MCP call names"),
];

pub(super) fn arguments() -> impl Iterator<Item = Arg> {
    let option = |long, value, help| Arg::new(long).long(long).value_name(value).help(help);
    let pair = |text: &str| {
        let (name, value) = text.split_once(['=', ':']).ok_or("expected NAME=VALUE")?;
        Ok::<_, &str>((name.trim().to_owned(), value.trim().to_owned()))
    };
    let repeated = [
        option("group", "NAME", "An identity group of the user. Default: the static list's or LDAP's"),
        option("role", "NAME", "A role of the user"),
        option("setting", "NAME=VALUE", "A setting that comes with the statement").value_parser(pair),
        option("header", "NAME=VALUE", "An HTTP header").value_parser(pair),
    ];
    (FIELDS.map(|(long, _, value, help)| option(long, value, help)).into_iter())
        .chain(repeated.map(|argument| argument.action(ArgAction::Append)))
        .chain([Arg::new("SQL").required(true).help("The statement, which is not run")])
}

/// The body of the request.
pub(super) fn case(matches: &ArgMatches) -> Value {
    let mut case = json!({ "sql": matches.get_one::<String>("SQL") });
    for (long, field) in [("group", "groups"), ("role", "roles")] {
        if let Some(names) = matches.get_many::<String>(long) {
            case[field] = names.cloned().collect();
        }
    }
    for (long, field) in [("setting", "settings"), ("header", "headers")] {
        if let Some(pairs) = matches.get_many::<(String, String)>(long) {
            case[field] = pairs.cloned().collect();
        }
    }
    if matches.contains_id("header") {
        case["protocol"] = "http".into();
    }
    for (long, field, ..) in FIELDS {
        if let Some(value) = matches.get_one::<String>(long) {
            case[field] = value.as_str().into();
        }
    }
    case
}

pub(super) fn view(answer: &Value) -> String {
    let steps = list(&answer["steps"]).iter();
    let steps = steps.map(|step| ["rule", "kind", "outcome", "group", "detail"].map(|key| text(&step[key])));
    let pairs = |object: &Value, sign: &str| {
        let pair = |(name, value): (&String, &Value)| match text(value) {
            value if value.is_empty() => name.clone(),
            value => format!("{name}{sign}{value}"),
        };
        object.as_object().unwrap_or(&Map::new()).iter().map(pair).collect::<Vec<_>>().join(", ")
    };
    let members: Vec<_> = list(&answer["members"])
        .iter()
        .map(|member| format!("{} as {}", text(&member["cluster"]), text(&member["login"])))
        .collect();
    let verdict = match answer["outcome"].as_str() {
        Some("routed") => {
            format!("cluster group {} ({})", text(&answer["group"]), text(&answer["routed_by"]))
        }
        Some("forwarded") => format!("forwarded; ask with --node {}", joined(&answer["nodes"], " or ")),
        Some("refused") => format!("refused: {}", text(&answer["error"])),
        _ => "answered by the gateway".to_owned(),
    };
    let lines = [
        ("user's groups", joined(&answer["groups"], ", ")),
        ("tags", pairs(&answer["tags"], ":")),
        ("limits", joined(&answer["limits"], ", ")),
        ("added settings", pairs(&answer["settings"], "=")),
        ("members", members.join(", ")),
        ("result", verdict),
    ];
    let lines = lines.iter().filter(|(_, value)| !value.is_empty());
    let summary: String = lines.map(|(label, value)| format!("{label}: {}\n", printable(value))).collect();
    match steps.len() {
        0 => summary,
        _ => table(["RULE", "KIND", "OUTCOME", "GROUP", "DETAIL"], steps) + "\n" + &summary,
    }
}
