//! The account stage: usage, permits, metrics and the query log.

use std::time::Duration;

use housegate_policy::{Identity, Usage};
use housegate_sql::{Statement, redact};

use super::{Decision, Request};
use crate::error::{GateError, code};
use crate::history::{Ended, clipped};
use crate::rules::Rules;
use crate::shared::Shared;

const LOGGED_GROUP_BYTES: usize = 1024;

/// How a query ended upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Success,
    Exception(i32),
    /// The result could not be walked, so only the client knows.
    Unseen,
}

/// Who pays for a query, if anyone does.
#[derive(Default)]
pub(crate) struct Bill {
    payer: Option<Identity>,
    /// Set while another gateway has the query and may yet refuse it. Unless it does, the drop reports it.
    deferred: Option<Usage>,
}

impl Bill {
    pub(super) fn to(identity: &Identity) -> Self {
        Self { payer: Some(identity.clone()), deferred: None }
    }

    /// Notes that the query is on its way upstream. However often it is retried, it is billed once.
    pub fn note_sent(&mut self, shared: &Shared, to_gateway: bool) {
        shared.metrics.queries_forwarded.inc();
        let (Some(usage), Some(payer)) = (&shared.usage, &self.payer) else { return };
        if to_gateway {
            self.deferred = Some(usage.clone());
        } else {
            usage.record(payer);
            self.payer = None;
        }
    }

    /// Waives the bill of a query that the next gateway refused. One that began its result was not refused.
    pub fn note_ending(&mut self, ending: Ending, has_result: bool) {
        if ending == Ending::Exception(code::REFUSED) && !has_result {
            self.payer = None;
        }
    }
}

impl Drop for Bill {
    fn drop(&mut self) {
        if let (Some(usage), Some(payer)) = (&self.deferred, &self.payer) {
            usage.record(payer);
        }
    }
}

impl Decision {
    /// Ends the query. Call it before the client can see the end, or its next query may find the permit taken.
    pub async fn finish(self, shared: &Shared) -> Identity {
        if let Some(permit) = self.permit {
            Box::pin(permit.release()).await;
        }
        if matches!(self.statement, Statement::Ddl { changes_databases: true }) {
            shared.databases_changed.notify_one();
        }
        self.identity
    }
}

/// Writes the one log line and the metrics of a request that has ended, or was refused.
pub(crate) fn account(
    shared: &Shared,
    rules: &Rules,
    request: &Request<'_>,
    identity: &Identity,
    upstream: Option<&str>,
    outcome: &Result<Ending, GateError>,
    took: Duration,
) {
    shared.metrics.query_seconds.observe(took.as_secs_f64());
    let code = match outcome {
        Ok(Ending::Success | Ending::Unseen) => None,
        Ok(Ending::Exception(code)) => {
            shared.metrics.count_upstream_exception();
            Some(*code)
        }
        Err(error) => {
            shared.metrics.count_failure(error);
            Some(error.code())
        }
    };
    shared.history.record(&Ended {
        kind: request.caller.kind,
        client: request.caller.address,
        user: request.caller.name(),
        principal: request.caller.principal.as_ref(),
        database: request.database,
        upstream,
        id: request.id,
        sql: request.sql,
        took,
        code,
        error: outcome.as_ref().err(),
    });
    if rules.log.queries {
        let principal = request.caller.principal.as_ref();
        tracing::info!(
            client = %request.caller.address,
            user = request.caller.name(),
            provider = principal.map(|principal| principal.provider.name()),
            groups = principal.filter(|principal| !principal.groups.is_empty()).map(|principal| {
                clipped(principal.groups.join(",").as_bytes(), LOGGED_GROUP_BYTES)
            }),
            signer = identity.signer.as_ref().map(display),
            database = request.database,
            upstream,
            query_id = (!request.id.is_empty()).then(|| redact(request.id, rules.log.max_query_bytes)),
            micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX),
            code,
            error = outcome.as_ref().err().map(GateError::for_log),
            sql = redact(request.sql, rules.log.max_query_bytes),
            "query"
        );
    }
}
