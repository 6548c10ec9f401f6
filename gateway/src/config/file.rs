//! Reading a file that a person wrote: bounded in size, in any Unicode encoding, perhaps encrypted.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::Environment;
use crate::secrets::{self, Identities};

/// The largest config, key or encrypted file that is read.
pub(crate) const MAX_FILE_BYTES: u64 = 16 << 20;

/// The text of a file, decrypted in memory if need be. The error does not name the file.
pub(crate) fn read_text(path: &Path, environment: &Environment) -> Result<String, String> {
    let mut bytes = read_bytes(path).map_err(|error| format!("cannot be read: {error}"))?;
    if secrets::is_encrypted(&bytes) {
        let plain =
            Identities::load(environment).and_then(|identities| secrets::decrypt(&bytes, &identities));
        bytes = plain.map_err(|error| format!("cannot be decrypted: {error}"))?;
    }
    decode(&bytes)
}

/// A path for a message. A file's contents, given in its place by mistake, are not repeated.
pub(super) fn name(path: &Path) -> String {
    let name = path.to_string_lossy();
    let is_contents = name.contains('\n') || name.starts_with('{') || name.contains("-----");
    if is_contents { "(text that is not a path)".to_owned() } else { name.into_owned() }
}

pub(crate) fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let message = format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
    }
    Ok(bytes)
}

/// Decodes UTF-8, UTF-16 or UTF-32. With no byte-order mark, the zeros of the first character tell which.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Some(utf8(bytes)?),
    };
    let text = text.ok_or("is not text, or is damaged UTF-16; save it as UTF-8")?;
    // Old Windows tools end a file with Ctrl-Z.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned())
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = 1 + bytes.iter().take(error.valid_up_to()).filter(|byte| **byte == b'\n').count();
        format!("line {line} is not UTF-8; save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().copied().map(unit).map(char::from_u32).collect()
}
