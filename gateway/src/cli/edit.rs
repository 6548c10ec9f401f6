//! `secret-edit`: the one place where plain text reaches a file, since an editor needs one.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;
use tokio::process::Command;
use tokio::signal::unix::{SignalKind, signal};

use super::{note, secret};
use crate::config::Environment;
use crate::secrets::{self, Recipients};

/// A file system in memory, where there is one.
const MEMORY_DIRECTORY: &str = "/dev/shm";

pub(super) fn edit(path: &Path, flags: &[String], environment: &Environment) -> Result<()> {
    let stored = if path.exists() { secret::read(path)? } else { Vec::new() };
    let was_encrypted = secrets::is_encrypted(&stored);
    // The keys are settled first, so that nobody's edits are lost for want of one.
    let recipients = Recipients::gather(flags, path, environment)?;
    let before = if was_encrypted {
        let (had, have) = (secrets::count_recipients(&stored), recipients.count());
        ensure!(
            !recipients.are_implied || had <= have,
            "{0} is encrypted to {had} keys, and saving it for yours alone would lock the others out; \
             name them with -r, HOUSEGATE_AGE_RECIPIENTS or {0}.recipients",
            path.display()
        );
        secret::decrypt_bytes(path, &stored, environment)?
    } else {
        stored
    };

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let after = runtime.block_on(run_editor(plain_name(path), &before, environment))?;
    if after == before {
        let state = if was_encrypted || before.is_empty() { "" } else { ", and is still not encrypted" };
        note(&format!("{} is unchanged{state}", path.display()));
        return Ok(());
    }
    secret::write_encrypted(path, &after, &recipients)
}

/// The file's name without `.age`, by which an editor knows the language.
fn plain_name(path: &Path) -> &OsStr {
    let name = if path.extension().is_some_and(|ending| ending == "age") {
        path.file_stem()
    } else {
        path.file_name()
    };
    name.unwrap_or(OsStr::new("secret"))
}

async fn run_editor(name: &OsStr, text: &[u8], environment: &Environment) -> Result<Vec<u8>> {
    // No signal may end us before the text is wiped. Ctrl-C is for the editor to act on.
    let _left_to_the_editor = (signal(SignalKind::interrupt())?, signal(SignalKind::quit())?);
    let (mut terminate, mut hangup) = (signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);

    let scratch = Scratch::new().context("cannot make a temporary directory")?;
    let file = scratch.0.path().join(name);
    secret::write_private(&file, text).context("cannot write a temporary file")?;

    let editor =
        environment.non_empty("EDITOR").or(environment.non_empty("VISUAL")).unwrap_or(OsStr::new("vi"));
    // The shell splits an editor with arguments, such as `code --wait`. The path is never parsed.
    let script: OsString = [editor, OsStr::new(" \"$1\"")].into_iter().collect();
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(script).arg("sh").arg(&file).kill_on_drop(true);
    let status = tokio::select! {
        status = shell.status() => status.context("cannot start the editor")?,
        _ = terminate.recv() => bail!("stopped by a signal; nothing was saved"),
        _ = hangup.recv() => bail!("the terminal closed; nothing was saved"),
    };
    ensure!(status.success(), "the editor `{}` failed ({status}); nothing was saved", editor.display());
    secret::read(&file)
}

/// A private directory. Its files, the editor's backups among them, are zeroed before it is removed.
struct Scratch(TempDir);

impl Scratch {
    fn new() -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix("housegate-").permissions(Permissions::from_mode(0o700));
        builder.tempdir_in(MEMORY_DIRECTORY).or_else(|_| builder.tempdir()).map(Self)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for entry in fs::read_dir(self.0.path()).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_file())
                && let Err(error) = zero(&entry.path())
            {
                note(&format!("warning: cannot wipe {}: {error}", entry.path().display()));
            }
        }
    }
}

fn zero(path: &Path) -> io::Result<()> {
    let mut file = File::options().write(true).open(path)?;
    io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
    file.sync_all()
}
