//! Waits out the moment in which nodes disagree on where a database is: each hears of a move in its own time.

use std::time::Duration;

use crate::error::GateError;
use crate::rules::Rules;

const FIRST_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct Dispute {
    waited: Duration,
}

impl Dispute {
    /// Pauses, and says that the request is to be placed anew, if it met only redirects and has time left.
    pub async fn waits_out<T>(&mut self, rules: &Rules, outcome: &Result<T, GateError>) -> bool {
        let left = rules.session.dial_timeout.saturating_sub(self.waited);
        if !matches!(outcome, Err(GateError::Redirected { .. })) || left.is_zero() {
            return false;
        }
        let pause = self.waited.max(FIRST_PAUSE).min(left);
        self.waited += pause;
        Box::pin(tokio::time::sleep(pause)).await;
        true
    }
}
