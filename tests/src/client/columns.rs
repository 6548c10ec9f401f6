//! Writes and reads the values of simple columns.

use housegate_proto::{BlockHeader, Revision, put_string};

use super::{ClientError, Result};

const NULL: &str = "NULL";
const SPARSE: u8 = 1;
const REPLICATED: u8 = 4;
const LAST_GAP: usize = 1 << 62;

/// A column to upload.
#[derive(Clone, Debug)]
pub struct Column {
    name: String,
    values: Values,
}

#[derive(Clone, Debug)]
enum Values {
    UInt64(Vec<u64>),
    String(Vec<Vec<u8>>),
}

impl Column {
    pub fn uint64(name: &str, values: impl IntoIterator<Item = u64>) -> Self {
        Self { name: name.to_owned(), values: Values::UInt64(values.into_iter().collect()) }
    }

    pub fn string<S: AsRef<[u8]>>(name: &str, values: impl IntoIterator<Item = S>) -> Self {
        let values = values.into_iter().map(|value| value.as_ref().to_vec()).collect();
        Self { name: name.to_owned(), values: Values::String(values) }
    }

    pub(super) fn rows(&self) -> u64 {
        match &self.values {
            Values::UInt64(values) => values.len() as u64,
            Values::String(values) => values.len() as u64,
        }
    }

    pub(super) fn encode(&self, revision: Revision, out: &mut Vec<u8>) {
        put_string(&self.name, out);
        put_string(if matches!(self.values, Values::UInt64(_)) { "UInt64" } else { "String" }, out);
        if revision >= Revision::CUSTOM_SERIALIZATION {
            out.push(0);
        }
        match &self.values {
            Values::UInt64(values) => {
                values.iter().for_each(|value| out.extend_from_slice(&value.to_le_bytes()))
            }
            Values::String(values) if revision < Revision::STRING_OFFSETS => {
                values.iter().for_each(|value| put_string(value, out));
            }
            Values::String(values) => {
                let mut end = 0;
                for value in values {
                    end += value.len() as u64;
                    out.extend_from_slice(&end.to_le_bytes());
                }
                values.iter().for_each(|value| out.extend_from_slice(value));
            }
        }
    }
}

pub(super) fn decode_rows(block: &[u8], revision: Revision) -> Result<Vec<Vec<String>>> {
    let (header, length) = BlockHeader::decode(block)?;
    let mut decoder = Decoder { rest: &block[length..], offsets: revision >= Revision::STRING_OFFSETS };
    let mut rows = vec![Vec::new(); header.rows as usize];
    for _ in 0..header.columns {
        let (_name, data_type) = (decoder.string(), decoder.string());
        let custom = revision >= Revision::CUSTOM_SERIALIZATION && decoder.integer(1) != 0;
        let kind = if custom { decoder.integer(1) as u8 } else { 0 };
        if rows.is_empty() {
            break;
        }
        let values = decoder.column(&data_type, kind, rows.len()).ok_or_else(|| {
            ClientError::Protocol(format!(
                "the test client cannot read {data_type} of serialization kind {kind}"
            ))
        })?;
        rows.iter_mut().zip(values).for_each(|(row, value)| row.push(value));
    }
    Ok(rows)
}

/// The column names of a block without rows.
pub(super) fn decode_names(block: &[u8], revision: Revision) -> Result<Vec<String>> {
    let (header, length) = BlockHeader::decode(block)?;
    let mut decoder = Decoder { rest: &block[length..], offsets: false };
    let mut names = Vec::new();
    for _ in 0..header.columns {
        names.push(decoder.string());
        decoder.string();
        if revision >= Revision::CUSTOM_SERIALIZATION && decoder.integer(1) != 0 {
            decoder.take(1);
        }
    }
    Ok(names)
}

/// Reads a block that the walker has found to be whole. `None` is a type that it does not know.
struct Decoder<'a> {
    rest: &'a [u8],
    /// Whether String columns have offsets.
    offsets: bool,
}

impl<'a> Decoder<'a> {
    fn column(&mut self, data_type: &str, kind: u8, rows: usize) -> Option<Vec<String>> {
        if inside("LowCardinality", data_type).is_some() {
            self.take(8);
        }
        match kind {
            0 => self.values(data_type, rows),
            SPARSE => self.sparse(data_type, rows),
            REPLICATED => {
                let (_rows, width) = (self.varint(), self.integer(1));
                let indexes = self.integers(width, rows);
                let count = self.varint();
                Some(look_up(&self.values(data_type, count)?, &indexes))
            }
            _ => None,
        }
    }

    fn sparse(&mut self, data_type: &str, rows: usize) -> Option<Vec<String>> {
        let gaps: Vec<_> =
            std::iter::repeat_with(|| self.varint()).take_while(|gap| gap & LAST_GAP == 0).collect();
        let (data_type, default) = match (inside("Nullable", data_type), data_type) {
            (Some(inner), _) => (inner, NULL),
            (None, "String") => (data_type, ""),
            (None, "Bool") => (data_type, "false"),
            (None, _) => (data_type, "0"),
        };
        let mut column = Vec::new();
        for (gap, value) in gaps.iter().zip(self.values(data_type, gaps.len())?) {
            column.resize(column.len() + gap, default.to_owned());
            column.push(value);
        }
        column.resize(rows, default.to_owned());
        Some(column)
    }

    fn values(&mut self, data_type: &str, rows: usize) -> Option<Vec<String>> {
        if let Some(inner) = inside("Nullable", data_type) {
            let nulls = self.take(rows);
            let values = self.values(inner, rows)?.into_iter().zip(nulls);
            return Some(
                values.map(|(value, &null)| if null == 0 { value } else { NULL.to_owned() }).collect(),
            );
        }
        if let Some(inner) = inside("LowCardinality", data_type) {
            return self.low_cardinality(inner, rows);
        }
        if let Some(inner) = inside("Array", data_type).filter(|inner| !inner.contains("LowCardinality")) {
            let ends = self.integers(8, rows);
            let (items, mut start) = (self.values(inner, ends.last().copied().unwrap_or(0))?, 0);
            let array = |end| format!("[{}]", items[std::mem::replace(&mut start, end)..end].join(","));
            return Some(ends.into_iter().map(array).collect());
        }
        if data_type == "String" && self.offsets {
            let mut start = 0;
            let ends = self.integers(8, rows).into_iter();
            return Some(ends.map(|end| text(self.take(end - std::mem::replace(&mut start, end)))).collect());
        }
        (0..rows).map(|_| self.value(data_type)).collect()
    }

    fn low_cardinality(&mut self, data_type: &str, rows: usize) -> Option<Vec<String>> {
        let nullable = inside("Nullable", data_type);
        let (flags, size) = (self.integer(8), self.integer(8));
        let mut dictionary: Vec<_> =
            (0..size).map(|_| self.value(nullable.unwrap_or(data_type))).collect::<Option<_>>()?;
        if nullable.is_some() {
            dictionary[0] = NULL.to_owned();
        }
        self.take(8);
        Some(look_up(&dictionary, &self.integers(1 << (flags & 0xff), rows)))
    }

    fn value(&mut self, data_type: &str) -> Option<String> {
        Some(match data_type {
            "String" => self.string(),
            "Bool" => (self.integer(1) != 0).to_string(),
            "UInt8" | "Nothing" => self.integer(1).to_string(),
            "UInt16" | "Date" => self.integer(2).to_string(),
            "UInt32" | "DateTime" => self.integer(4).to_string(),
            "UInt64" => self.integer(8).to_string(),
            "Int8" => (self.integer(1) as i8).to_string(),
            "Int16" => (self.integer(2) as i16).to_string(),
            "Int32" => (self.integer(4) as i32).to_string(),
            "Int64" => (self.integer(8) as i64).to_string(),
            "Float32" => f32::from_bits(self.integer(4) as u32).to_string(),
            "Float64" => f64::from_bits(self.integer(8) as u64).to_string(),
            _ if inside("Enum8", data_type).is_some() => (self.integer(1) as i8).to_string(),
            _ => text(self.take(inside("FixedString", data_type)?.parse().ok()?)),
        })
    }

    fn take(&mut self, count: usize) -> &'a [u8] {
        self.rest.split_off(..count).expect("the block ends early")
    }

    fn integer(&mut self, width: usize) -> usize {
        self.take(width).iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte))
    }

    fn integers(&mut self, width: usize, count: usize) -> Vec<usize> {
        (0..count).map(|_| self.integer(width)).collect()
    }

    fn varint(&mut self) -> usize {
        let byte = self.integer(1);
        if byte < 0x80 { byte } else { byte & 0x7f | self.varint() << 7 }
    }

    fn string(&mut self) -> String {
        let length = self.varint();
        text(self.take(length))
    }
}

fn inside<'a>(family: &str, data_type: &'a str) -> Option<&'a str> {
    data_type.strip_prefix(family)?.strip_prefix('(')?.strip_suffix(')')
}

fn look_up(values: &[String], indexes: &[usize]) -> Vec<String> {
    indexes.iter().map(|&index| values[index].clone()).collect()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
