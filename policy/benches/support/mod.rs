//! Measuring CPU time.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

/// Few in an unoptimized build, which `cargo test --all-targets` runs only to see that it works.
pub const QUERIES: u32 = if cfg!(debug_assertions) { 10 } else { 10_000 };

pub fn measure<T>(what: &str, work: impl FnOnce() -> T) -> T {
    let before = cpu_time();
    let output = work();
    let each = (cpu_time() - before) / QUERIES;
    println!("{:.1} µs of CPU time per {what} (mean of {QUERIES})", each.as_secs_f64() * 1e6);
    output
}

/// How long this thread has run. The kernel brings the figure up to date when the thread yields.
fn cpu_time() -> Duration {
    std::thread::yield_now();
    let statistics =
        std::fs::read_to_string("/proc/thread-self/schedstat").expect("Linux scheduler statistics");
    let nanoseconds = statistics.split(' ').next().and_then(|field| field.parse().ok());
    Duration::from_nanos(nanoseconds.expect("the first field is the time on a CPU"))
}

/// What is measured waits for nothing, so it needs no runtime.
pub fn finish<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("the work waited"),
    }
}
