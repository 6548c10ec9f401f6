//! Settings and query parameters, which share a layout.

use std::fmt;

use bytes::Bytes;

use crate::DecodeError;
use crate::wire::{Reader, put_string, put_varint};

/// ClickHouse has under 2,000 settings. Generated queries can have many more parameters.
const MAX_ENTRIES: usize = 1 << 16;

#[derive(Clone, PartialEq, Eq)]
pub struct Setting {
    pub name: Bytes,
    pub flags: u64,
    pub value: Bytes,
}

impl Setting {
    /// A server that does not know the setting fails the query instead of ignoring it.
    pub const IMPORTANT: u64 = 1;
    /// The value is a typed literal. Query parameters and user-defined settings have this flag.
    pub const CUSTOM: u64 = 2;

    pub fn new(name: &str, value: &str) -> Self {
        Self { name: name.to_owned().into(), flags: 0, value: value.to_owned().into() }
    }

    /// A user-defined setting whose value is the string `value`.
    pub fn custom(name: &str, value: &str) -> Self {
        let quoted = format!("'{}'", value.replace('\\', r"\\").replace('\'', r"\'"));
        Self { name: name.to_owned().into(), flags: Self::CUSTOM, value: quoted.into() }
    }

    /// A query parameter that stands for exactly `value`. The server unescapes these twice.
    pub fn parameter(name: &str, value: &str) -> Self {
        Self::custom(name, &value.replace('\\', r"\\").replace('\t', r"\t").replace('\n', r"\n"))
    }
}

/// Leaves the value out, because tokens travel in settings.
impl fmt::Debug for Setting {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Setting")
            .field("name", &self.name)
            .field("flags", &self.flags)
            .finish_non_exhaustive()
    }
}

pub(super) fn decode_settings(
    reader: &mut Reader<'_>,
    what: &'static str,
) -> Result<Vec<Setting>, DecodeError> {
    let mut settings = Vec::new();
    for _ in 0..=MAX_ENTRIES {
        let name = reader.string()?;
        if name.is_empty() {
            return Ok(settings);
        }
        let flags = reader.varint()?;
        let value = reader.string()?;
        if reader.keeps_fields() {
            settings.push(Setting { name: reader.keep(name), flags, value: reader.keep(value) });
        }
    }
    Err(DecodeError::TooMany { what, limit: MAX_ENTRIES })
}

pub(super) fn encode_settings(settings: &[Setting], out: &mut Vec<u8>) {
    // An empty name ends the list, so the rest of such an entry would be read as later fields.
    for setting in settings.iter().filter(|setting| !setting.name.is_empty()) {
        put_string(&setting.name, out);
        put_varint(setting.flags, out);
        put_string(&setting.value, out);
    }
    out.push(0);
}
