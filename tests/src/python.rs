//! The project's Python environment, and the driver scripts that run in it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::{Process, scratch_dir, workspace};

/// The interpreter of `target/venv`, which is made on first use and again when the pins change.
pub fn venv_python() -> &'static Path {
    static PYTHON: LazyLock<io::Result<PathBuf>> = LazyLock::new(prepare_venv);
    PYTHON.as_ref().unwrap_or_else(|error| panic!("cannot make the Python environment: {error}"))
}

/// Runs a script of `tests/drivers` to its end and returns what it printed, standard error included.
/// Panics if it fails.
#[track_caller]
pub fn python<A: AsRef<OsStr>>(script: &str, arguments: impl IntoIterator<Item = A>) -> String {
    let dir = scratch_dir();
    let process = Process::spawn(script, python_command(script, arguments), dir.path());
    let status = process.wait_exit();
    assert!(status.success(), "{script} failed ({status})");
    process.log()
}

/// The command behind [`python`], for a script that runs beside the test as a [`Process`].
pub fn python_command<A: AsRef<OsStr>>(script: &str, arguments: impl IntoIterator<Item = A>) -> Command {
    let mut command = Command::new(venv_python());
    command.args(["-B", "-u"]).arg(workspace::root().join("tests/drivers").join(script)).args(arguments);
    command
}

fn prepare_venv() -> io::Result<PathBuf> {
    let target = workspace::target_dir();
    fs::create_dir_all(&target)?;
    let lock = File::create(target.join("venv.lock"))?;
    lock.lock()?;

    let venv = target.join("venv");
    let python = venv.join("bin/python");
    let pins = workspace::root().join("tools/requirements.txt");
    let installed = venv.join("requirements.txt");
    if !python.exists() || fs::read(&installed).ok() != Some(fs::read(&pins)?) {
        run(Command::new("python3").args(["-m", "venv", "--clear"]).arg(&venv))?;
        run(Command::new(&python)
            .args(["-m", "pip", "install", "--disable-pip-version-check", "-r"])
            .arg(&pins))?;
        fs::copy(&pins, &installed)?;
    }
    Ok(python)
}

/// Runs an installer, whose progress goes to standard error.
pub(crate) fn run(command: &mut Command) -> io::Result<()> {
    let status = command.stdout(io::stderr()).status()?;
    if status.success() { Ok(()) } else { Err(io::Error::other(format!("{command:?} failed ({status})"))) }
}
