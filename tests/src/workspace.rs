//! Where the project is, and the programs that cargo builds from it.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

/// Names a `housegate` binary that is already built.
pub const BINARY_VARIABLE: &str = "HOUSEGATE_BINARY";

/// The root of the repository.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the harness is inside the workspace")
}

pub fn target_dir() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// Cargo, run at the root as if from a shell.
pub fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // Some build scripts watch what cargo sets for the program that it runs, and would run again.
    remove_variables(&mut command, &["CARGO_PKG_", "CARGO_MANIFEST_"]);
    command.current_dir(root());
    command
}

/// Runs `cargo build` with `arguments`, its progress shown, and returns the path of the binary `name`.
pub fn build_binary(name: &str, arguments: &[&str]) -> Result<PathBuf, String> {
    let output = cargo()
        .args(["build", "--message-format=json-render-diagnostics", "--bin", name])
        .args(arguments)
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| format!("cannot run cargo: {error}"))?;
    String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|artifact| artifact["target"]["name"] == name && artifact["profile"]["test"] == false)
        .find_map(|artifact| artifact["executable"].as_str().map(PathBuf::from))
        .filter(|_| output.status.success())
        .ok_or_else(|| format!("cargo could not build {name}"))
}

/// The binary that [`BINARY_VARIABLE`] names, or else a debug build, made once.
pub fn housegate_binary() -> &'static Path {
    static BINARY: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| match env::var_os(BINARY_VARIABLE) {
        Some(path) => Ok(root().join(path)),
        None => build_binary("housegate", &["--package", "housegate", "--features", "crash-actors"]),
    });
    BINARY.as_ref().unwrap_or_else(|error| panic!("{error}"))
}

/// Keeps our own variables that start with one of `prefixes` from `command`.
pub(crate) fn remove_variables(command: &mut Command, prefixes: &[&str]) {
    for (name, _) in env::vars_os() {
        if prefixes.iter().any(|prefix| name.as_encoded_bytes().starts_with(prefix.as_bytes())) {
            command.env_remove(name);
        }
    }
}
