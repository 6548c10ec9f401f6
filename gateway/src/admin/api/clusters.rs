//! Cluster groups and their members. Unlike the switches of a pool, a change here is kept, and is for every node.

use std::num::NonZeroU32;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Json;
use housegate_actors::{AdminCall, GroupStatus};
use housegate_policy::{Adjustment, Changes};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::admin::Admin;
use crate::admin::keeper::FETCH_PATIENCE;
use crate::admin::peers::{self, Silent};
use crate::admin::request::{Asked, JsonBody, NoParams, Params, Problem, Reply, Subject, read_body};

const EVERY_GROUP: &str = "*";

#[derive(Serialize, ToSchema)]
pub(super) struct Clusters {
    node: String,
    groups: Vec<GroupStatus>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Changed {
    node: String,
    /// As they are now.
    groups: Vec<GroupStatus>,
    /// Why a restart could lose the change, if it could.
    not_kept: Option<String>,
    /// The nodes that have not confirmed it. They catch up by themselves.
    silent: Vec<Silent>,
}

type ChangeReply = Result<(StatusCode, Json<Changed>), Problem>;

/// What is left out stays as it is.
#[derive(Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct MemberChange {
    /// A disabled member finishes its queries and keeps its pinned sessions, and gets nothing new.
    enabled: Option<bool>,
    /// 1 or more. Queries that already run are left to finish.
    #[serde(alias = "maxRunningQueries")]
    max_running_queries: Option<u32>,
}

impl MemberChange {
    fn adjustments(&self) -> Result<Vec<Adjustment>, Problem> {
        let mut all = Vec::from_iter(self.enabled.map(|enabled| Adjustment::Enabled(Some(enabled))));
        match self.max_running_queries.map(NonZeroU32::new) {
            Some(None) => {
                return Err(Problem::bad_request(
                    "max_running_queries must be 1 or more; or set enabled=false",
                ));
            }
            Some(limit) => all.push(Adjustment::MaxRunningQueries(limit)),
            None if all.is_empty() => {
                return Err(Problem::bad_request("give enabled or max_running_queries"));
            }
            None => {}
        }
        Ok(all)
    }
}

/// Show the cluster groups
#[utoipa::path(get, path = "/clusters", tag = "clusters", responses((status = OK, body = Clusters)))]
pub(super) async fn clusters(State(admin): State<Admin>, _: Params<NoParams>) -> Json<Clusters> {
    Json(Clusters { node: admin.node.id().to_owned(), groups: admin.node.cluster_groups() })
}

/// Disable, enable or resize a cluster
///
/// The change beats the config, on every node, until it is reset.
#[utoipa::path(post, path = "/clusters/{group}/{cluster}", tag = "clusters",
    params(("group" = String, Path, description = "`*` for every group that lists the cluster"),
        ("cluster" = String, Path), MemberChange),
    responses((status = OK, body = Changed),
        (status = ACCEPTED, body = Changed, description = "It is in force, but could not be stored")))]
pub(super) async fn change_cluster(
    State(admin): State<Admin>,
    Subject(member): Subject<(String, String)>,
    Params(change): Params<MemberChange>,
    asked: Asked,
    body: Body,
) -> ChangeReply {
    // A PATCH that a peer passes on arrives as a POST.
    let change = match (read_body(body).await?.as_slice(), change) {
        ([], change) => change,
        (body, MemberChange { enabled: None, max_running_queries: None }) => serde_json::from_slice(body)
            .map_err(|error| Problem::bad_request(format!("the JSON body is wrong: {error}")))?,
        _ => return Err(Problem::bad_request("give either parameters or a body")),
    };
    adjust(&admin, &asked, &member, &change.adjustments()?).await
}

/// The same, with the change as a JSON body
#[utoipa::path(patch, path = "/clusters/{group}/{cluster}", tag = "clusters",
    params(("group" = String, Path), ("cluster" = String, Path)), request_body = MemberChange,
    responses((status = OK, body = Changed),
        (status = ACCEPTED, body = Changed, description = "It is in force, but could not be stored")))]
pub(super) async fn patch_cluster(
    State(admin): State<Admin>,
    Subject(member): Subject<(String, String)>,
    _: Params<NoParams>,
    asked: Asked,
    JsonBody(change): JsonBody<MemberChange>,
) -> ChangeReply {
    adjust(&admin, &asked, &member, &change.adjustments()?).await
}

/// Leave a cluster to the config again
#[utoipa::path(post, path = "/clusters/{group}/{cluster}/reset", tag = "clusters",
    params(("group" = String, Path), ("cluster" = String, Path)),
    responses((status = OK, body = Changed),
        (status = ACCEPTED, body = Changed, description = "It is in force, but could not be stored")))]
pub(super) async fn reset_cluster(
    State(admin): State<Admin>,
    Subject(member): Subject<(String, String)>,
    _: Params<NoParams>,
    asked: Asked,
) -> ChangeReply {
    adjust(&admin, &asked, &member, &Adjustment::RESETS).await
}

/// The changes that this node knows, with who made each and when
#[utoipa::path(get, path = "/cluster-changes", tag = "clusters", responses((status = OK, body = Object)))]
pub(super) async fn cluster_changes(State(admin): State<Admin>, _: Params<NoParams>) -> Json<Changes> {
    Json(admin.keeper.changes().await)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Source {
    /// The node to fetch them from.
    from: String,
}

/// Take over another node's changes
///
/// A node that was given a change asks this of the others.
#[utoipa::path(post, path = "/cluster-changes/fetch", tag = "clusters", params(Source),
    responses((status = OK, body = Clusters)))]
pub(super) async fn fetch_cluster_changes(
    State(admin): State<Admin>,
    Params(Source { from }): Params<Source>,
) -> Reply<Clusters> {
    let failed = |reason| Problem::new(StatusCode::BAD_GATEWAY, format!("cannot ask {from:?}: {reason}"));
    admin.keeper.fetch_from(&from).await.map_err(failed)?;
    Ok(Json(Clusters { node: admin.node.id().to_owned(), groups: admin.node.cluster_groups() }))
}

async fn adjust(
    admin: &Admin,
    asked: &Asked,
    (group, cluster): &(String, String),
    adjustments: &[Adjustment],
) -> ChangeReply {
    let node = admin.node.id().to_owned();
    let mut groups = admin.node.cluster_groups();
    groups.retain(|listed| {
        (group == EVERY_GROUP || listed.name == *group)
            && listed.members.iter().any(|member| member.cluster == *cluster)
    });
    if groups.is_empty() {
        let problem = format!("node {node} has no cluster {cluster:?} in group {group:?}");
        return Err(Problem::new(StatusCode::NOT_FOUND, problem));
    }
    let making = admin.keeper.make(|known| {
        for group in &groups {
            adjustments.iter().for_each(|set| known.record(&group.name, cluster, *set, &asked.call.by));
        }
    });
    let not_kept = making.await.err();
    let silent = tell_peers(admin, asked).await;
    let status = if not_kept.is_some() { StatusCode::ACCEPTED } else { StatusCode::OK };
    Ok((status, Json(Changed { node, groups: admin.node.cluster_groups(), not_kept, silent })))
}

async fn tell_peers(admin: &Admin, asked: &Asked) -> Vec<Silent> {
    // A node's id may hold any character.
    let id: String = (admin.node.id().bytes())
        .map(
            |byte| {
                if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("%{byte:02X}") }
            },
        )
        .collect();
    let call =
        admin.signed(&AdminCall { uri: format!("/cluster-changes/fetch?from={id}"), ..asked.call.clone() });
    let answers = admin.node.ask_all(&call, 2 * FETCH_PATIENCE).await.into_iter();
    let silent = answers.filter_map(|(node, answer)| {
        let reason = answer.and_then(|answer| peers::read::<IgnoredAny>(&answer)).err()?;
        Some(Silent { node, reason })
    });
    silent.collect()
}
