//! Running other programs, and saying what is going on.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use housegate_tests::workspace;

/// Announces a step, which may take a while.
pub fn step(title: &str) {
    eprintln!("==> {title}");
}

/// Runs `command` at the root of the repository, with our own output.
pub fn run(command: &mut Command) -> Result<()> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let shown = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
    let status =
        command.current_dir(workspace::root()).status().with_context(|| format!("cannot run `{shown}`"))?;
    ensure!(status.success(), "`{shown}` failed ({status})");
    Ok(())
}
