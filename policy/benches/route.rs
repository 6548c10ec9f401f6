//! The CPU time that routing and access rules add to a query. Linux only.
//!
//! Run it with `cargo bench -p housegate-policy --bench route`. The target is under 10 µs.

mod support;

use std::hint::black_box;

use housegate_policy::{
    AccessSettings, GroupRules, Principal, Protocol, Provider, Question, RouterSettings, Routing, Subject,
    Tags, Trace,
};
use serde_json::json;

use self::support::{QUERIES, finish, measure};

fn main() {
    let routing = routing();
    // A native session keeps the principal of its login.
    let groups = ["staff", "berlin", "team-49"].map(String::from).to_vec();
    let principal =
        Principal { provider: Provider::Oidc, user: "ada".to_owned(), groups, ..Principal::default() };
    let query = |id| {
        format!(
            "SELECT toStartOfHour(time) AS hour, count(), uniq(user_id) FROM shop.events \
             WHERE site_id = {id} AND time > now() - INTERVAL 1 DAY GROUP BY hour ORDER BY hour"
        )
    };
    let queries: Vec<_> = (0..QUERIES).map(query).collect();

    measure("query through 20 rules and an access list", || {
        for sql in &queries {
            let question = Question {
                subject: Subject::new(None, Some(black_box(&principal)), None, false),
                protocol: Protocol::Native,
                sql: Some(sql.as_bytes()),
                database: "shop",
                headers: &[],
                tags: &Tags::parse(black_box(b"team:web,env:prod")).expect("the tags are good"),
                named: None,
                is_urgent: false,
                can_serve: &|_| true,
            };
            let choice = finish(routing.route(&question, &mut Trace::default()));
            assert!(choice.is_ok_and(|choice| choice.by == "router" && &*choice.group.name == "interactive"));
        }
    });
}

/// Twelve patterns, five rules on tags, and three other routers. Only the last matches.
fn routing() -> Routing {
    let pattern = |index| match index % 3 {
        0 => json!({ "regex": format!(r"(?i)^\s*insert\s+into\s+logs_{index}\b"), "target_group": "batch" }),
        1 => json!({ "regex": format!(r"(?i)\bfrom\s+archive_{index}\."), "target_group": "batch" }),
        _ => json!({ "regex": format!(r"(?i)\bdrop\s+table\s+ledger_{index}\b"), "action": "deny" }),
    };
    let tags =
        |index| json!({ "tags": { "env": "prod", "team": format!("t{index}") }, "target_group": "batch" });
    let routers: Vec<RouterSettings> = serde_json::from_value(json!([
        { "type": "queryRegex", "rules": (0..12).map(pattern).collect::<Vec<_>>() },
        { "type": "tags", "rules": (0..5).map(tags).collect::<Vec<_>>() },
        { "type": "header", "header_name": "x-team", "header_value_to_group": { "etl": "batch" } },
        { "type": "userGroup", "user_to_group": { "etl": "batch" } },
        { "type": "protocolBased", "native": "interactive" },
    ]))
    .expect("the routers are well formed");
    let names = |prefix: &str| (0..50).map(|index| format!("{prefix}-{index}")).collect::<Vec<_>>();
    let access: AccessSettings =
        serde_json::from_value(json!({ "allow_users": names("user"), "allow_groups": names("team") }))
            .expect("the lists are well formed");
    let groups = ["batch", "interactive"].map(|name| GroupRules::new(name, false, &access, Tags::default()));
    Routing::new(&routers, None, groups.to_vec(), None).expect("the routers have no mistake")
}
