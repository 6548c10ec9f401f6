//! Finding Docker Compose.

use std::process::Command;

use crate::workspace;

/// Compose 2 if Docker has that plugin, else `docker-compose`, at the root of the repository.
pub fn compose_command() -> Command {
    let plugin = Command::new("docker").args(["compose", "version"]).output();
    let has_plugin = plugin.is_ok_and(|output| output.status.success());
    let mut command = Command::new(if has_plugin { "docker" } else { "docker-compose" });
    command.args(has_plugin.then_some("compose")).current_dir(workspace::root());
    command
}
