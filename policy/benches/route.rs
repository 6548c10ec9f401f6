//! The CPU time that a cached login, routers and access rules add to a query. Linux only.
//!
//! Run it with `cargo bench -p housegate-policy --bench route`. The target is under 10 µs.

mod support;

use std::hint::black_box;
use std::net::Ipv4Addr;

use housegate_policy::{
    AccessSettings, GroupRules, LoginVerifier, Proof, Protocol, Question, RouterSettings, Routing, Subject,
    Tags, Throttle, Trace,
};
use prometheus::Registry;
use serde_json::json;

use self::support::{QUERIES, finish, measure};

const PASSWORD: &str = "the-password-of-ada";

fn main() {
    let routing = routing();
    let (verifier, throttle) = (verifier(), Throttle::new(&Registry::new()));
    let proof = Proof::Password { user: "ada", password: PASSWORD.as_bytes() };
    let sign_in = || verifier.verify(&throttle, black_box(proof), Ipv4Addr::LOCALHOST.into());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    runtime.block_on(sign_in()).expect("the password is right");
    let query = |id| {
        format!(
            "SELECT toStartOfHour(time) AS hour, count(), uniq(user_id) FROM shop.events \
             WHERE site_id = {id} AND time > now() - INTERVAL 1 DAY GROUP BY hour ORDER BY hour"
        )
    };
    let queries: Vec<_> = (0..QUERIES).map(query).collect();

    measure("query with a cached login, 20 rules and an access list", || {
        for sql in &queries {
            // Each HTTP request does this. A native session keeps the principal of its login.
            let principal = finish(sign_in()).expect("the login is cached");
            let question = Question {
                subject: Subject::new(None, Some(&principal), None, false),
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

fn verifier() -> LoginVerifier {
    let ada = json!({ "password": PASSWORD, "groups": ["staff", "berlin", "team-49"] });
    let auth = json!({ "provider": "static", "static": { "users": { "ada": ada } } });
    let auth = serde_json::from_value(auth).expect("the section is well formed");
    LoginVerifier::new(&auth).ok().flatten().expect("the section has no mistake")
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
