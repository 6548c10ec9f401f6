//! How a request came to its cluster group, step by step.

use serde::Serialize;
use utoipa::ToSchema;

/// One thing that was asked, and its answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
pub struct RouteStep {
    /// The config key that was consulted.
    pub rule: String,
    /// The type of a router, `access` or `named`.
    pub kind: &'static str,
    pub outcome: StepOutcome,
    pub group: Option<String>,
    pub detail: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum StepOutcome {
    Matched,
    NoMatch,
    Allowed,
    Denied,
    /// A script or OpenFGA gave no answer.
    Failed,
}

/// By default it keeps no steps, and costs nothing.
#[derive(Debug, Default)]
pub struct Trace {
    steps: Option<Vec<RouteStep>>,
    pub script_failures: u64,
    pub openfga_failures: u64,
}

impl Trace {
    pub fn recording() -> Self {
        Self { steps: Some(Vec::new()), ..Self::default() }
    }

    pub fn into_steps(self) -> Vec<RouteStep> {
        self.steps.unwrap_or_default()
    }

    pub(crate) fn note(&mut self, rule: &str, kind: &'static str, outcome: StepOutcome, group: Option<&str>) {
        if let Some(steps) = &mut self.steps {
            steps.push(RouteStep {
                rule: rule.to_owned(),
                kind,
                outcome,
                group: group.map(str::to_owned),
                detail: None,
            });
        }
    }

    /// Adds to the last step.
    pub(crate) fn detail(&mut self, detail: &str) {
        if let Some(step) = self.steps.as_mut().and_then(|steps| steps.last_mut()) {
            step.detail = Some(detail.to_owned());
        }
    }
}
