use std::net::Ipv4Addr;

use prometheus::Registry;
use serde_json::{Value, json};

use super::*;
use crate::{Principal, Provider, Quotas, overlay_settings};

const HERE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn compile(settings: Value) -> Result<Option<Limits>, Vec<Mistake>> {
    Limits::new(&serde_json::from_value(settings).unwrap())
}

fn of_ada(limits: &Limits) -> Allowance<'_> {
    let groups = vec!["staff".into(), "staff".into()];
    let ada = Principal { provider: Provider::Oidc, user: "ada".into(), groups, ..Principal::default() };
    limits.on(&Subject::new(None, Some(&ada), None, false), HERE, Some("batch"), false)
}

#[test]
fn a_users_entry_replaces_the_default_key_by_key_and_the_others_add_to_it() {
    let limits = compile(json!({
        "default": { "max_concurrent_queries": 1, "requests_per_minute": 1, "allowed_networks": ["10.0.0.0/8"] },
        "users": { "ada": { "requests_per_minute": 1 }, "oidc:ada": { "max_concurrent_queries": 5, "allowed_networks": [] } },
        "groups": { "staff": { "requests_per_minute": 9 }, "others": { "requests_per_minute": 9 } },
        "cluster_groups": { "batch": { "max_concurrent_queries": 9 }, "main": { "max_concurrent_queries": 9 } },
    }));
    let expected = [
        "limits.users.oidc:ada.max_concurrent_queries",
        "limits.default.requests_per_minute",
        "limits.groups.staff.requests_per_minute",
        "limits.cluster_groups.batch.max_concurrent_queries",
    ];
    assert_eq!(of_ada(&limits.unwrap().unwrap()).keys(), expected);
    assert!(compile(json!({ "default": { "requests_per_minute": 0 } })).unwrap().is_none());
}

#[tokio::test]
async fn names_that_prove_nothing_are_counted_by_their_address() {
    let limits = compile(json!({ "default": { "max_concurrent_queries": 1 } })).unwrap().unwrap();
    let quotas = Quotas::new(None, &Registry::new());
    let claiming = |name, passes_login| {
        limits.on(&Subject::new(None, None, Some(name), false), HERE, None, passes_login)
    };
    let seats = quotas.admit(&claiming("one", false)).await.unwrap();
    let refusal = quotas.admit(&claiming("another", false)).await.unwrap_err();
    assert!(refusal.message.starts_with("address 127.0.0.1 is at the limit"), "{refusal}");
    assert!(quotas.admit(&claiming("another", true)).await.is_ok());
    seats.release().await;
    assert!(quotas.admit(&claiming("another", false)).await.is_ok());
}

#[test]
fn the_nearest_entry_gives_a_settings_value_and_forced_beats_default() {
    let limits = compile(json!({
        "users": { "ada": { "default_settings": { "a": "user", "b": "user", "enable_analyzer": "0" } } },
        "groups": { "staff": { "default_settings": { "a": "group" }, "forced_settings": { "c": "group" } } },
        "cluster_groups": { "batch": { "forced_settings": { "b": "cluster", "c": "cluster" } } },
    }));
    let limits = limits.unwrap().unwrap();
    let mut settings = vec![Setting::new("allow_experimental_analyzer", "1"), Setting::new("c", "client")];
    let ours = of_ada(&limits).settings(&settings, b"SELECT 1", &[]).unwrap();
    overlay_settings(&mut settings, ours);
    let shown =
        |setting: &Setting| format!("{}={}", setting.name.escape_ascii(), setting.value.escape_ascii());
    let shown: Vec<_> = settings.iter().map(shown).collect();
    assert_eq!(shown, ["allow_experimental_analyzer=1", "c=group", "b=cluster", "a=user"]);
}

#[test]
fn forbidding_everything_leaves_parameters_and_the_gateways_own_settings() {
    let limits = compile(json!({ "default": { "forbidden_settings": ["*"] } })).unwrap().unwrap();
    let check = |name| of_ada(&limits).settings(&[Setting::new(name, "1")], b"SELECT 1", &[]).is_ok();
    assert_eq!(["param_id", crate::TOKEN_SETTING, "max_threads"].map(check), [true, true, false]);
}

#[test]
fn names_that_cannot_be_limited_are_mistakes() {
    let entry =
        json!({ "forced_settings": { "a b": "1", "dialect": "prql" }, "forbidden_settings": ["*_memory"] });
    let mistakes = compile(json!({ "groups": { "staff": entry } })).err().unwrap();
    let paths: Vec<_> =
        mistakes.iter().map(|mistake| mistake.path.trim_start_matches("limits.groups.staff.")).collect();
    assert_eq!(paths, ["forced_settings", "forced_settings", "forbidden_settings"]);
}
