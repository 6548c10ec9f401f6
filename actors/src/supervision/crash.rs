//! Makes actors panic, for tests. Only the `crash-actors` feature builds this module.

use actix::{Addr, Message, WeakRecipient};
use parking_lot::Mutex;

use super::Child;

/// Panics in the handler of whichever actor gets it.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Crash;

/// Every living actor, by kind.
#[derive(Default)]
pub(crate) struct Victims(Mutex<Vec<(&'static str, WeakRecipient<Crash>)>>);

impl Victims {
    pub fn add<A: Child>(&self, address: &Addr<A>) {
        let mut victims = self.0.lock();
        if victims.len() == victims.capacity() {
            victims.retain(|(_, victim)| victim.upgrade().is_some_and(|victim| victim.connected()));
        }
        victims.push((A::KIND, address.downgrade().recipient()));
    }

    /// Crashes all actors of one kind, and says how many there were.
    pub fn crash(&self, kind: &str) -> usize {
        let victims = self.0.lock();
        let living = victims.iter().filter(|victim| victim.0 == kind).filter_map(|victim| victim.1.upgrade());
        living.filter(|victim| victim.connected()).map(|victim| victim.do_send(Crash)).count()
    }
}
