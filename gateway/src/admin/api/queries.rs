//! Queries that have ended: the latest ones, and their rate, latency and errors.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use axum::extract::State;
use axum::response::Json;
use housegate_actors::{QueryFilter, QueryRecord, TRAFFIC_SECONDS, TrafficSecond};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use crate::admin::Admin;
use crate::admin::peers::Silent;
use crate::admin::request::{Asked, Params, Reply, Scope, bounded};

const USUAL_QUERIES: usize = 100;
const MAX_QUERIES: usize = 1000;
const USUAL_SECONDS: usize = 60;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Choice {
    #[param(inline)]
    scope: Option<Scope>,
    /// Only failed queries, which are kept for longer.
    failed: Option<bool>,
    user: Option<String>,
    database: Option<String>,
    /// Part of the query, its id, user or database, in any case.
    search: Option<String>,
    /// Up to 1,000. Default: 100.
    limit: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(super) struct RecentQueries {
    /// Newest first.
    #[schema(value_type = Vec<QueryRecord>)]
    queries: Vec<Value>,
    silent: Vec<Silent>,
}

/// List recent queries
#[utoipa::path(get, path = "/queries", tag = "queries", params(Choice), responses((status = OK, body = RecentQueries)))]
pub(super) async fn queries(
    State(admin): State<Admin>,
    asked: Asked,
    Params(choice): Params<Choice>,
) -> Reply<RecentQueries> {
    let Choice { scope, failed, user, database, search, limit } = choice;
    let limit = bounded("limit", limit, USUAL_QUERIES, MAX_QUERIES)?;
    let (parts, silent) = admin.gather::<RecentQueries>(&asked, scope.unwrap_or_default()).await;
    let filter = QueryFilter { only_failed: failed.unwrap_or_default(), user, database, search, limit };
    let own = admin.node.recent_queries(&filter).into_iter().map(|query| json!(query));
    let mut queries: Vec<_> = own.chain(parts.into_iter().flat_map(|part| part.queries)).collect();
    queries.sort_by_cached_key(|query| Reverse(query["ended_at"].as_u64()));
    queries.truncate(limit);
    Ok(Json(RecentQueries { queries, silent }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Window {
    #[param(inline)]
    scope: Option<Scope>,
    /// How far back, up to 300. Default: 60.
    seconds: Option<usize>,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct Point {
    counts: TrafficSecond,
    p50_seconds: Option<f64>,
    p99_seconds: Option<f64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(super) struct Traffic {
    /// One a second, oldest first.
    points: Vec<Point>,
    silent: Vec<Silent>,
}

/// Query rate, latency and errors by the second
#[utoipa::path(get, path = "/traffic", tag = "queries", params(Window), responses((status = OK, body = Traffic)))]
pub(super) async fn traffic(
    State(admin): State<Admin>,
    asked: Asked,
    Params(window): Params<Window>,
) -> Reply<Traffic> {
    let count = bounded("seconds", window.seconds, USUAL_SECONDS, TRAFFIC_SECONDS as usize)?;
    // Read first, so that the peers have finished every second that is shown.
    let own = admin.node.traffic(count as u64);
    let (parts, silent) = admin.gather::<Traffic>(&asked, window.scope.unwrap_or_default()).await;
    let mut seconds: BTreeMap<_, _> = own.into_iter().map(|second| (second.time, second)).collect();
    for Point { counts, .. } in parts.iter().flat_map(|part| &part.points) {
        seconds.entry(counts.time).and_modify(|sum| sum.add(counts));
    }
    let point = |counts: TrafficSecond| Point {
        p50_seconds: counts.latencies.quantile(0.5),
        p99_seconds: counts.latencies.quantile(0.99),
        counts,
    };
    Ok(Json(Traffic { points: seconds.into_values().map(point).collect(), silent }))
}
