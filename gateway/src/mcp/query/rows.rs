//! Reads `JSONCompactEachRowWithNamesAndTypes` as it arrives, and holds no more of it than the caps allow.

use std::ops::ControlFlow::{self, Break, Continue};

use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Type, cells, error_text};

pub(super) const FORMAT: &str = "JSONCompactEachRowWithNamesAndTypes";
/// For the line of names, and that of types.
const MAX_HEADER_BYTES: usize = 1 << 20;
/// How much is read of what comes in place of rows.
const MAX_FAILURE_BYTES: usize = 32 << 10;
/// Encloses an error that comes after status 200.
const EXCEPTION_MARK: &str = "__exception__";

#[derive(Clone, Copy, Debug)]
pub(in crate::mcp) struct Caps {
    pub rows: usize,
    pub bytes: usize,
}

/// A result, in the shape that tools return.
#[derive(Debug, Default, Serialize)]
pub(in crate::mcp) struct Table {
    pub columns: Vec<String>,
    pub types: Vec<String>,
    pub rows: Vec<Vec<Value>>,
    pub count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub truncated: Option<Truncation>,
    /// The size of the rows as ClickHouse sent them.
    #[serde(skip)]
    pub bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(in crate::mcp) struct Truncation {
    pub reason: &'static str,
    pub limit: usize,
    pub returned_rows: usize,
    pub returned_bytes_approx: usize,
}

pub(super) struct RowReader {
    caps: Caps,
    table: Table,
    types: Vec<Type>,
    lines_read: usize,
    /// The line that is not yet whole or, after a line that is no row, everything from there on.
    pending: Vec<u8>,
    has_failed: bool,
}

impl RowReader {
    pub fn new(caps: Caps) -> Self {
        let (table, types, pending) = Default::default();
        Self { caps, table, types, lines_read: 0, pending, has_failed: false }
    }

    /// Breaks when no more is needed.
    pub fn feed(&mut self, bytes: &[u8]) -> ControlFlow<()> {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.has_failed |= self.pending.is_empty() && !piece.starts_with(b"[");
            if !self.has_failed {
                self.check_caps(self.pending.len() + piece.len())?;
            }
            self.pending.extend_from_slice(piece);
            if self.has_failed && self.pending.len() > self.caps.bytes.saturating_add(MAX_FAILURE_BYTES) {
                return Break(());
            }
            if !self.has_failed && piece.ends_with(b"\n") {
                match self.read_line() {
                    Some(()) => self.pending.clear(),
                    None => self.has_failed = true,
                }
            }
        }
        Continue(())
    }

    fn check_caps(&mut self, line_bytes: usize) -> ControlFlow<()> {
        let Table { count, bytes, .. } = self.table;
        let (reason, limit) = match self.lines_read {
            0 | 1 if line_bytes > MAX_HEADER_BYTES => ("max_result_bytes", MAX_HEADER_BYTES),
            0 | 1 => return Continue(()),
            _ if count == self.caps.rows => ("max_result_rows", self.caps.rows),
            _ if bytes + line_bytes > self.caps.bytes => ("max_result_bytes", self.caps.bytes),
            _ => return Continue(()),
        };
        self.table.truncated =
            Some(Truncation { reason, limit, returned_rows: count, returned_bytes_approx: bytes });
        Break(())
    }

    fn read_line(&mut self) -> Option<()> {
        // ClickHouse's strings are bytes.
        let line = String::from_utf8_lossy(&self.pending);
        let table = &mut self.table;
        match self.lines_read {
            0 => table.columns = serde_json::from_str(&line).ok()?,
            1 => {
                table.types = serde_json::from_str(&line).ok()?;
                self.types = table.types.iter().map(|name| Type::parse(name)).collect();
            }
            _ => {
                let cells: Vec<&RawValue> = serde_json::from_str(&line).ok()?;
                if cells.len() != self.types.len() {
                    return None;
                }
                let row = cells.iter().zip(&self.types).map(|(cell, kind)| cells::exact(cell, kind).ok());
                table.rows.push(row.collect::<Option<_>>()?);
                table.count += 1;
                table.bytes += self.pending.len();
            }
        }
        self.lines_read += 1;
        Some(())
    }

    /// The result, given whether the stream came to its proper end.
    pub fn finish(self, is_whole: bool) -> Result<Table, String> {
        if self.has_failed {
            return Err(failure_in(&String::from_utf8_lossy(&self.pending)));
        }
        let is_complete = is_whole && self.pending.is_empty() && self.lines_read != 1;
        if is_complete || self.table.truncated.is_some() {
            return Ok(self.table);
        }
        Err("the connection to ClickHouse was cut before the result ended".to_owned())
    }
}

/// The error in what came in place of rows.
fn failure_in(text: &str) -> String {
    if let Some((_, block)) = text.split_once(&format!("{EXCEPTION_MARK}\r\n"))
        && let Some((tag, rest)) = block.split_once("\r\n")
    {
        // The message is followed by a line with its length and the tag.
        let end = rest.find(&format!(" {tag}\r\n"));
        let message = end.and_then(|end| rest[..end].rsplit_once('\n')).map_or(rest, |(message, _)| message);
        return error_text(message);
    }
    match text.find("Code: ") {
        Some(start) => error_text(&text[start..]),
        None => "the result cannot be read; leave out settings that change its format".to_owned(),
    }
}

impl Table {
    /// Each row as an object with the columns' names.
    pub fn into_objects(self) -> Vec<Value> {
        self.rows.into_iter().map(|row| self.columns.iter().cloned().zip(row).collect()).collect()
    }

    /// The error in the last row, where ClickHouse puts it under `http_write_exception_in_output_format`.
    pub(super) fn trailing_exception(&self) -> Option<String> {
        let [Value::String(text)] = &self.rows.last()?[..] else { return None };
        (text.starts_with("Code: ") && text.contains(". DB::")).then(|| error_text(text))
    }
}
