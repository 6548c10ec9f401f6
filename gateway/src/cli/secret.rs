//! `secret-keygen`, `secret-encrypt` and `secret-decrypt`.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{FileType, Mode};
use tempfile::NamedTempFile;

use super::{note, print};
use crate::config::{Environment, file};
use crate::secrets::{self, Identities, Recipients};

pub(super) fn keygen(output: Option<&Path>) -> Result<()> {
    let (identity, public_key) = secrets::generate_identity();
    let bytes = identity.expose().as_bytes();
    match output {
        Some(path) => {
            write_private(path, bytes).with_context(|| format!("cannot create {}", path.display()))?
        }
        None => {
            if others_can_read_stdout() {
                note("warning: other users can read the file that the key goes to; run chmod 600 on it");
            }
            print(bytes)?;
        }
    }
    note(&format!("Public key: {public_key}"));
    Ok(())
}

fn others_can_read_stdout() -> bool {
    rustix::fs::fstat(io::stdout()).is_ok_and(|status| {
        FileType::from_raw_mode(status.st_mode) == FileType::RegularFile
            && Mode::from_raw_mode(status.st_mode).contains(Mode::ROTH)
    })
}

pub(super) fn encrypt(
    input: &Path,
    output: &Path,
    flags: &[String],
    environment: &Environment,
) -> Result<()> {
    let plain = read(input)?;
    ensure!(
        !secrets::is_encrypted(&plain),
        "{} is already encrypted; use secret-edit to change it",
        input.display()
    );
    write_encrypted(output, &plain, &Recipients::gather(flags, output, environment)?)
}

pub(super) fn decrypt(path: &Path, environment: &Environment) -> Result<()> {
    let bytes = read(path)?;
    ensure!(secrets::is_encrypted(&bytes), "{} is not an age-encrypted file", path.display());
    print(&decrypt_bytes(path, &bytes, environment)?)
}

pub(super) fn read(path: &Path) -> Result<Vec<u8>> {
    file::read_bytes(path).with_context(|| format!("cannot read {}", path.display()))
}

pub(super) fn decrypt_bytes(path: &Path, bytes: &[u8], environment: &Environment) -> Result<Vec<u8>> {
    let plain = Identities::load(environment).and_then(|identities| secrets::decrypt(bytes, &identities));
    plain.with_context(|| format!("cannot decrypt {}", path.display()))
}

/// Writes a new file that only its owner can read. An existing one is never overwritten.
pub(super) fn write_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

pub(super) fn write_encrypted(path: &Path, plain: &[u8], recipients: &Recipients) -> Result<()> {
    let encrypted = secrets::encrypt(plain, recipients)?;
    ensure!(
        encrypted.len() as u64 <= file::MAX_FILE_BYTES,
        "the encrypted file would be larger than the {} MiB that can be read again",
        file::MAX_FILE_BYTES >> 20
    );
    replace(path, &encrypted).with_context(|| format!("cannot write {}", path.display()))
}

/// Replaces a file in one step, so that a reload never sees half of it. A link keeps pointing at it.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        // A pipe or a device, such as /dev/stdout, must not be renamed over.
        return fs::write(path, bytes);
    }
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    file.write_all(bytes)?;
    file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    Ok(())
}
