//! The route stage: which cluster group runs what stays on this node.

use std::sync::Arc;

use super::{Caller, Destination};
use crate::error::GateError;
use crate::groups::Group;
use crate::shared::Shared;

/// The group for a login or a statement. There is none for what leaves the node, or on a node without groups.
pub(crate) fn route(
    shared: &Shared,
    caller: &Caller,
    destination: &Destination,
) -> Result<Option<Arc<Group>>, GateError> {
    match (destination, &caller.group) {
        (Destination::Local, Some(name)) => shared.groups.find(name).map(Some),
        (Destination::Local, None) => Ok(shared.groups.first()),
        _ => Ok(None),
    }
}
