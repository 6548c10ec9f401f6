//! The supervision tree as the admin API shows it: one branch for each kind of actor.

use prometheus::core::Collector;
use serde::Serialize;
use utoipa::ToSchema;

use super::Supervisor;

/// The kinds that are never restarted, and the kind that each works for.
const DEPENDANTS: [(&str, &str); 2] = [("session", "listener"), ("upstream", "shard_pool")];

/// All actors of one kind.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct ActorStatus {
    pub kind: String,
    pub running: i64,
    /// Whether one that fails starts again. If not, its client gets an error.
    pub is_restarted: bool,
    pub restarts: u64,
    pub panics: u64,
    pub last_panic: Option<String>,
    pub last_panic_age_seconds: Option<f64>,
    #[schema(no_recursion)]
    pub children: Vec<ActorStatus>,
}

impl Supervisor {
    /// The node's children, by name.
    pub fn tree(&self) -> Vec<ActorStatus> {
        let families = self.metrics.running.collect();
        let series = families.iter().flat_map(|family| family.get_metric());
        let mut kinds: Vec<_> =
            series.flat_map(|series| series.get_label()).map(|kind| kind.value()).collect();
        kinds.retain(|kind| !is_dependant(kind));
        kinds.sort_unstable();
        kinds.into_iter().map(|kind| self.status(kind)).collect()
    }

    fn status(&self, kind: &str) -> ActorStatus {
        let last_panic = self.last_panics.lock().get(kind).cloned();
        let children = DEPENDANTS.iter().filter(|(_, parent)| *parent == kind);
        ActorStatus {
            kind: kind.to_owned(),
            running: self.metrics.running.with_label_values(&[kind]).get(),
            is_restarted: !is_dependant(kind),
            restarts: self.metrics.restarts.with_label_values(&[kind]).get(),
            panics: self.metrics.panics.with_label_values(&[kind]).get(),
            last_panic_age_seconds: last_panic.as_ref().map(|(when, _)| when.elapsed().as_secs_f64()),
            last_panic: last_panic.map(|(_, cause)| cause),
            children: children.map(|(child, _)| self.status(child)).collect(),
        }
    }

    /// Starts the counters of a kind and of its dependants at zero, so that an alert sees the first failure.
    pub(super) fn announce(&self, kind: &'static str) {
        self.metrics.restarts.with_label_values(&[kind]);
        self.metrics.panics.with_label_values(&[kind]);
        for (child, _) in DEPENDANTS.iter().filter(|(_, parent)| *parent == kind) {
            self.metrics.panics.with_label_values(&[child]);
        }
    }
}

fn is_dependant(kind: &str) -> bool {
    DEPENDANTS.iter().any(|(child, _)| *child == kind)
}
