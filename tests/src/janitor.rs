//! Ends every child and removes every scratch folder once this process is gone.
//!
//! Destructors do not run for statics, nor when a process is killed. So all children join one process
//! group, all folders live under one root, and a shell outside that group waits for a pipe to close
//! that only this process holds.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

const SWEEP: &str = r#"
read -r _
kill -s KILL -- "-$1"
for _ in 1 2 3 4 5; do rm -rf -- "$2" && break; sleep 1; done
"#;

struct Janitor {
    root: PathBuf,
    /// Keeps the children's process group in being while it has no other member.
    group_leader: Child,
    _sweeper: Child,
}

static JANITOR: LazyLock<Janitor> = LazyLock::new(|| Janitor::start().expect("cannot start the janitor"));

impl Janitor {
    fn start() -> io::Result<Self> {
        let root = TempDir::with_prefix("housegate-")?.keep();
        let group_leader = spawn_waiting(&mut Command::new("cat"))?;
        let group = group_leader.id().to_string();
        let sweeper = spawn_waiting(Command::new("sh").args(["-c", SWEEP, "janitor", &group]).arg(&root))?;
        Ok(Self { root, group_leader, _sweeper: sweeper })
    }
}

/// A group of its own keeps the child clear of a Ctrl-C that is meant for us.
fn spawn_waiting(command: &mut Command) -> io::Result<Child> {
    command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}

/// Makes whatever `command` starts, and its descendants, end with this process.
pub fn tethered(command: &mut Command) -> &mut Command {
    command.process_group(JANITOR.group_leader.id().cast_signed())
}

/// An empty folder that is removed when dropped, or else when this process ends.
pub fn scratch_dir() -> TempDir {
    TempDir::new_in(&JANITOR.root).expect("cannot make a scratch folder")
}
