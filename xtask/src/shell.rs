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
    let shown = show(command);
    let status =
        command.current_dir(workspace::root()).status().with_context(|| format!("cannot run `{shown}`"))?;
    ensure!(status.success(), "`{shown}` failed ({status})");
    Ok(())
}

/// What `command` prints, trimmed. Its complaints are shown only if it fails.
pub fn output(command: &mut Command) -> Result<String> {
    let shown = show(command);
    let output = command.output().with_context(|| format!("cannot run `{shown}`"))?;
    ensure!(output.status.success(), "`{shown}` failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn show(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}
