//! The admit stage: a balance to pay with, and a permit to run.

use super::{Bill, Caller, Decision, Destination, Stage};
use crate::error::GateError;
use crate::shared::Shared;

pub(super) async fn admit(
    shared: &Shared,
    caller: &Caller,
    decision: &mut Decision,
) -> Result<(), GateError> {
    // A peer dialled the Go way takes the permit itself.
    let peer_limits =
        matches!(&decision.destination, Destination::Peers(peers) if peers.iter().all(|peer| !peer.gossips));
    let peer_bills = peer_limits && shared.dials_as_client();
    if let Some(usage) = shared.usage.as_ref().filter(|_| caller.runs(Stage::Bill) && !peer_bills) {
        usage.check(&decision.identity).await?;
        decision.bill = Bill::to(&decision.identity);
    }
    if let Some(limiter) = &shared.limiter
        && caller.runs(Stage::Limit)
        && !peer_limits
        && !decision.is_urgent
        && let Some(account) = decision.identity.account()
    {
        decision.permit = Some(limiter.acquire(account).await?);
    }
    Ok(())
}
