//! `hash-password`. It reads standard input, since arguments show in `ps` and in a shell's history.

use std::io::{self, BufRead, IsTerminal, Read};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};

use super::{note, print};

const MAX_PASSWORD_BYTES: usize = 1024;

pub(super) fn hash() -> Result<()> {
    let password = if io::stdin().is_terminal() { ask_twice()? } else { read_line()? };
    ensure!(!password.is_empty(), "the password is empty; give it on standard input");
    let hash = housegate_policy::hash_password(&password).map_err(|cause| anyhow!(cause))?;
    print(format!("{hash}\n").as_bytes())
}

fn ask_twice() -> Result<Vec<u8>> {
    let echo = |mode| Command::new("stty").arg(mode).status().is_ok_and(|status| status.success());
    if !echo("-echo") {
        note("warning: what you type will show");
    }
    let answers = ["Password:", "Again:"].map(|prompt| {
        note(prompt);
        read_line()
    });
    echo("echo");
    let [first, second] = answers;
    let password = first?;
    ensure!(password == second?, "the two passwords differ");
    Ok(password)
}

fn read_line() -> Result<Vec<u8>> {
    let mut line = Vec::new();
    let mut input = io::stdin().lock().take(MAX_PASSWORD_BYTES as u64 + 2);
    input.read_until(b'\n', &mut line).context("cannot read standard input")?;
    for end in [b'\n', b'\r'] {
        line.pop_if(|last| *last == end);
    }
    ensure!(line.len() <= MAX_PASSWORD_BYTES, "the password is longer than {MAX_PASSWORD_BYTES} bytes");
    Ok(line)
}
