//! The tuples of the OpenFGA store.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Json;
use housegate_policy::{MAX_TUPLES_A_CALL, OpenFga, OpenFgaError, Tuple, TupleFilter, TuplePage};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::admin::Admin;
use crate::admin::request::{JsonBody, NoParams, Params, Problem, Reply, bounded};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Choice {
    /// Such as `cluster_group:batch`. With `user`, a type alone will do: `cluster_group:`.
    object: Option<String>,
    /// Needs `object`.
    user: Option<String>,
    /// Needs `object`.
    relation: Option<String>,
    /// Up to 100, which is the default.
    limit: Option<usize>,
    /// The `next` of the page before.
    after: Option<String>,
}

/// Up to 100 tuples in all.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Change {
    #[serde(default)]
    writes: Vec<Tuple>,
    #[serde(default)]
    deletes: Vec<Tuple>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Changed {
    written: usize,
    deleted: usize,
}

/// List OpenFGA's tuples
#[utoipa::path(get, path = "/authz/tuples", tag = "routing", params(Choice),
    responses((status = OK, body = TuplePage)))]
pub(super) async fn tuples(State(admin): State<Admin>, Params(choice): Params<Choice>) -> Reply<TuplePage> {
    let Choice { object, user, relation, limit, after } = choice;
    let limit = bounded("limit", limit, MAX_TUPLES_A_CALL, MAX_TUPLES_A_CALL)?;
    if object.is_none() && (user.is_some() || relation.is_some()) {
        return Err(Problem::bad_request("user and relation need object, be it only a type: cluster_group:"));
    }
    let page = store(&admin)?.read(&TupleFilter { user, relation, object }, limit, after.as_deref()).await;
    page.map(Json).map_err(problem)
}

/// Grant and revoke access in OpenFGA
///
/// All of the changes are made, or none. This node heeds them at once, and the others within `cache_ttl`.
#[utoipa::path(post, path = "/authz/tuples", tag = "routing", request_body = Change,
    responses((status = OK, body = Changed)))]
pub(super) async fn change(
    State(admin): State<Admin>,
    _: Params<NoParams>,
    JsonBody(Change { writes, deletes }): JsonBody<Change>,
) -> Reply<Changed> {
    if !(1..=MAX_TUPLES_A_CALL).contains(&(writes.len() + deletes.len())) {
        return Err(Problem::bad_request(format!("give from 1 to {MAX_TUPLES_A_CALL} writes and deletes")));
    }
    writes.iter().chain(&deletes).try_for_each(Tuple::check).map_err(Problem::bad_request)?;
    store(&admin)?.change(&writes, &deletes).await.map_err(problem)?;
    for (change, tuples) in [("written", &writes), ("deleted", &deletes)] {
        for Tuple { user, relation, object } in tuples {
            tracing::warn!(change, user, relation, object, "access changed");
        }
    }
    Ok(Json(Changed { written: writes.len(), deleted: deletes.len() }))
}

fn store(admin: &Admin) -> Result<Arc<OpenFga>, Problem> {
    let absent = || Problem::new(StatusCode::CONFLICT, "authorization.provider is not openfga on this node");
    admin.node.openfga().ok_or_else(absent)
}

fn problem(error: OpenFgaError) -> Problem {
    match error {
        OpenFgaError::Invalid(_) => Problem::bad_request(error),
        OpenFgaError::Unavailable(_) => Problem::new(StatusCode::BAD_GATEWAY, error),
    }
}
