//! The flags of the commands that talk to a running gateway.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use uuid::Uuid;

use super::explain;

const MAX_WAIT: Duration = Duration::from_secs(7 * 24 * 3600);

/// Flags of `sessions` that become parameters of the same name, with their values' names and their help.
const FILTERS: [(&str, &str, &str); 7] = [
    ("user", "NAME", "Only this user's"),
    ("database", "NAME", "Only those in this database"),
    ("state", "STATE", "Only those that are in handshake, idle, waiting or running"),
    ("query_id", "ID", "Only those that run the query with this id"),
    ("search", "TEXT", "Only those whose query, user, database, client or upstream holds this"),
    ("min_query_seconds", "SECONDS", "Only those whose query has run this long"),
    ("limit", "COUNT", "At most this many, oldest first. Default: 1000"),
];

pub(in crate::cli) struct Remote {
    pub(super) connection: Connection,
    pub(super) node: Option<String>,
    pub(super) json: bool,
    pub(super) action: Action,
}

/// What the flags say of the gateway to ask.
pub(super) struct Connection {
    pub address: Option<String>,
    pub token: Option<String>,
    pub token_file: Option<PathBuf>,
    pub config: Option<PathBuf>,
}

pub(super) enum Action {
    Status,
    Sessions { filters: Vec<(&'static str, String)> },
    Kill { session: Uuid, close: bool },
    Drain { undo: bool, wait: Option<Duration> },
    Explain { case: serde_json::Value },
}

pub(in crate::cli) fn commands() -> [Command; 5] {
    let filters = FILTERS.map(|(name, value, help)| option(name, value, help));
    let session = Arg::new("SESSION").required(true).value_parser(|text: &str| text.parse::<Uuid>());
    let wait = option("wait", "DURATION", "Wait this long for its sessions to leave, and fail if any remain");
    let wait = wait.conflicts_with("undo").value_parser(humantime::parse_duration);
    [
        command("status", "Show the nodes and replicas of a running cluster"),
        command("sessions", "List the sessions of a running cluster").args(filters),
        command("kill", "Cancel a session's query, on whichever node it is")
            .arg(session.help("An id from `housegate sessions`"))
            .arg(switch("close", "Close the whole session")),
        command("drain", "Take a node out of service; its process stays")
            .args([switch("undo", "Put it back in service"), wait]),
        command("explain", "Show how a running gateway would route a statement").args(explain::arguments()),
    ]
}

fn command(name: &'static str, about: &'static str) -> Command {
    let file = |name, help| option(name, "FILE", help).value_parser(value_parser!(PathBuf));
    Command::new(name).about(about).args([
        option("address", "ADDRESS", "The admin listener. Default: the config's [HOUSEGATE_ADMIN_ADDRESS]"),
        option("token", "TOKEN", "The admin token. Default: the config's [HOUSEGATE_ADMIN_TOKEN]"),
        file("token_file", "A file that holds the token").conflicts_with("token"),
        file("config", "The gateway's config. Default: ./config.json, if it exists [HOUSEGATE_CONFIG]"),
        option("node", "ID", "This node only, which may be another than the one at the address"),
        switch("json", "Print the API's answer instead of a table"),
    ])
}

fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    let long = match name {
        "token_file" => "token-file",
        "query_id" => "query-id",
        "min_query_seconds" => "min-query-seconds",
        name => name,
    };
    Arg::new(name).long(long).value_name(value).help(help)
}

fn switch(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue).help(help)
}

/// `None` if `name` is not one of these commands.
pub(in crate::cli) fn parse(name: &str, matches: &ArgMatches) -> Option<Remote> {
    let text = |id: &str| matches.get_one::<String>(id).cloned();
    let path = |id: &str| matches.get_one::<PathBuf>(id).cloned();
    let action = match name {
        "status" => Action::Status,
        "sessions" => Action::Sessions {
            filters: FILTERS.iter().filter_map(|(name, ..)| Some((*name, text(name)?))).collect(),
        },
        "kill" => Action::Kill { session: *matches.get_one("SESSION")?, close: matches.get_flag("close") },
        "drain" => Action::Drain {
            undo: matches.get_flag("undo"),
            wait: matches.get_one::<Duration>("wait").map(|wait| MAX_WAIT.min(*wait)),
        },
        "explain" => Action::Explain { case: explain::case(matches) },
        _ => return None,
    };
    let connection = Connection {
        address: text("address"),
        token: text("token"),
        token_file: path("token_file"),
        config: path("config"),
    };
    Some(Remote { connection, node: text("node"), json: matches.get_flag("json"), action })
}
