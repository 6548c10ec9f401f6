//! A walker's working memory. Threads keep a few spares, so that an idle session can give its own
//! up and the next query still allocates nothing.

use std::cell::RefCell;

use super::frames::Frames;
use super::hop::Backlog;
use super::machine::{Machine, Task};

const MAX_SPARES: usize = 8;
/// Enough for the frames that servers send. Memory that a larger one took is given back.
const MAX_SPARE_BYTES: usize = 5 << 19;

thread_local! {
    static SPARES: RefCell<[Option<Box<Scratch>>; MAX_SPARES]> = const { RefCell::new([const { None }; MAX_SPARES]) };
}

pub(super) struct Scratch {
    pub machine: Machine,
    pub frames: Frames,
    pub backlog: Backlog,
    /// The compressed part of the packet, while its head is being walked.
    pub framed_body: Option<Task>,
}

impl Scratch {
    pub fn acquire() -> Box<Self> {
        let spare = SPARES.with_borrow_mut(|spares| spares.iter_mut().find_map(Option::take));
        spare.unwrap_or_else(|| {
            Box::new(Self {
                machine: Machine::new(),
                frames: Frames::default(),
                backlog: Backlog::default(),
                framed_body: None,
            })
        })
    }

    pub fn release(self: Box<Self>) {
        if self.machine.heap_bytes() + self.frames.heap_bytes() + self.backlog.heap_bytes() > MAX_SPARE_BYTES
        {
            return;
        }
        // Fails only while the thread is ending.
        let _ = SPARES.try_with(|spares| {
            if let Some(slot) = spares.borrow_mut().iter_mut().find(|slot| slot.is_none()) {
                *slot = Some(self);
            }
        });
    }
}
