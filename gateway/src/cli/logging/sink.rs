//! The buffer between the threads that log and the one that writes.
//!
//! Logging a line only copies it. The writer sleeps while there is nothing to do, is woken by the first
//! line, and then collects for [`BATCH_TIME`] at a stretch until a batch comes up empty. A slow output
//! never holds up a query: lines that do not fit are dropped, and the log says how many.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use parking_lot::{Condvar, Mutex};
use tracing::Level;

use super::line::Style;

/// How much may wait to be written.
pub(super) const MAX_BUFFERED_BYTES: usize = 8 << 20;
/// What a buffer keeps of its memory after a burst.
const RETAINED_BYTES: usize = 512 << 10;
const BATCH_TIME: Duration = Duration::from_millis(50);
/// How long an exit waits for an output that takes nothing.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) type Output = Box<dyn Write + Send>;

#[derive(Clone)]
pub(super) struct Sink(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
    finished: Condvar,
}

#[derive(Default)]
struct State {
    lines: String,
    dropped: usize,
    next_output: Option<Output>,
    is_asleep: bool,
    is_closing: bool,
    is_finished: bool,
}

impl Sink {
    pub fn start(output: Output, style: Style) -> io::Result<Self> {
        let sink = Self(Arc::default());
        let writer = Writer { shared: sink.0.clone(), output, style, batch: String::new(), lost: 0 };
        thread::Builder::new().name("log".to_owned()).spawn(|| writer.run())?;
        Ok(sink)
    }

    /// Queues one line, with its line break.
    pub fn push(&self, line: &str) {
        let mut state = self.0.state.lock();
        if state.lines.len() + line.len() <= MAX_BUFFERED_BYTES {
            state.lines.push_str(line);
        } else {
            state.dropped += 1;
        }
        if mem::take(&mut state.is_asleep) {
            self.0.work.notify_one();
        }
    }

    /// Sends what is not yet written to `output`.
    pub fn switch_to(&self, output: Output) {
        self.0.state.lock().next_output = Some(output);
        self.0.work.notify_one();
    }

    /// Writes out what is queued, and ends the writer.
    pub fn close(&self) {
        let mut state = self.0.state.lock();
        state.is_closing = true;
        self.0.work.notify_one();
        self.0.finished.wait_while_for(&mut state, |state| !state.is_finished, CLOSE_TIMEOUT);
    }
}

struct Writer {
    shared: Arc<Shared>,
    output: Output,
    style: Style,
    batch: String,
    /// Lines that were dropped or could not be written, and that the log has not owned up to yet.
    lost: usize,
}

impl Writer {
    fn run(mut self) {
        loop {
            let is_last = self.collect();
            self.write();
            if is_last {
                break;
            }
        }
        self.shared.state.lock().is_finished = true;
        self.shared.finished.notify_all();
    }

    /// Waits for the next batch. Returns whether it is the last.
    fn collect(&mut self) -> bool {
        let mut state = self.shared.state.lock();
        let is_idle =
            |state: &State| state.lines.is_empty() && state.dropped == 0 && state.next_output.is_none();
        if self.batch.is_empty() && is_idle(&state) && !state.is_closing {
            state.is_asleep = true;
            self.shared.work.wait(&mut state);
            state.is_asleep = false;
        }
        self.shared.work.wait_while_for(&mut state, |state| !state.is_closing, BATCH_TIME);
        self.batch.clear();
        self.batch.shrink_to(RETAINED_BYTES);
        mem::swap(&mut self.batch, &mut state.lines);
        self.lost += mem::take(&mut state.dropped);
        let (next_output, is_last) = (state.next_output.take(), state.is_closing);
        // Closing the old file may block, so not under the lock.
        drop(state);
        if let Some(output) = next_output {
            self.output = output;
        }
        is_last
    }

    fn write(&mut self) {
        if self.output.write_all(self.batch.as_bytes()).is_err() {
            self.lost += self.batch.lines().count();
        } else if self.lost > 0 {
            let mut line = String::new();
            self.style.begin(&mut line, Level::WARN, module_path!());
            self.style.message(&mut line, "log lines were lost: the output was too slow, or failed");
            self.style.literal(&mut line, "lines", self.lost);
            self.style.end(&mut line);
            if self.output.write_all(line.as_bytes()).is_ok() {
                self.lost = 0;
            }
        }
    }
}
