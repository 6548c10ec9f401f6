//! `cargo xtask`: the commands that developers and CI share.

mod bench;
mod demo;
mod install;
mod shell;
mod test;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Run three gateways and two ClickHouse servers with sample data, until Ctrl-C
    Demo,
    /// Install what is missing, then lint and run all tests
    Test(test::Options),
    /// Measure the gateway's CPU time against HAProxy's, and its memory
    Bench(bench::Options),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Demo => demo::run(),
        Task::Test(options) => test::run(&options),
        Task::Bench(options) => bench::run(&options),
    }
}
