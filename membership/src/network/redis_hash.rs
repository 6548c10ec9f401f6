//! The copy of one Redis hash. A scan parses only the records whose bytes have changed.

use std::collections::HashMap;

use redis::{Connection, ErrorKind, RedisResult, Value};

use super::redis_records::{KEY_PREFIX, Record};
use super::{NetworkSnapshot, NetworkStateMetrics};

/// Redis serves a page of this size in about a millisecond, so its other clients barely wait.
const PAGE_RECORDS: usize = 1_000;
const MAX_RECORDS: usize = 5_000_000;
/// The rest are only counted.
const MAX_WARNINGS_PER_SCAN: usize = 10;
const MAX_LOGGED_CHARS: usize = 200;

/// A [`MirroredHash`] of any kind of record.
pub(super) trait Mirrored: Send {
    fn key(&self) -> &str;

    /// Reads the whole hash. After an error, the copy is fit only to be scanned again.
    fn scan(&mut self, connection: &mut Connection, metrics: &NetworkStateMetrics) -> RedisResult<()>;

    /// `snapshot` with this hash's records, if they have changed since the last call.
    fn take_change(&mut self, snapshot: &NetworkSnapshot) -> Option<NetworkSnapshot>;
}

struct Entry<R> {
    json: Vec<u8>,
    /// `None` if it is malformed.
    record: Option<R>,
    last_scan: u64,
}

pub(super) struct MirroredHash<R> {
    key: String,
    entries: HashMap<Vec<u8>, Entry<R>>,
    scans: u64,
    warnings: usize,
    is_changed: bool,
}

impl<R: Record> MirroredHash<R> {
    pub(super) fn boxed() -> Box<dyn Mirrored> {
        let key = format!("{KEY_PREFIX}{}", R::HASH);
        Box::new(Self { key, entries: HashMap::new(), scans: 0, warnings: 0, is_changed: false })
    }

    fn store(&mut self, field: Vec<u8>, json: Vec<u8>, metrics: &NetworkStateMetrics) {
        if let Some(entry) = self.entries.get_mut(&field).filter(|entry| entry.json == json) {
            entry.last_scan = self.scans;
            return;
        }
        let parse = || R::parse(str::from_utf8(&field)?, str::from_utf8(&json)?);
        let record = parse();
        if let Some(flaw) = record.as_ref().map_or_else(|error| Some(error.to_string()), R::flaw) {
            metrics.malformed_records.inc();
            self.warnings += 1;
            if self.warnings <= MAX_WARNINGS_PER_SCAN {
                let (field, reason) = (shortened(&String::from_utf8_lossy(&field)), shortened(&flaw));
                tracing::warn!(hash = self.key, field, reason, "skipping a malformed network state record");
            }
        }
        self.entries.insert(field, Entry { json, record: record.ok(), last_scan: self.scans });
        self.is_changed = true;
    }
}

impl<R: Record> Mirrored for MirroredHash<R> {
    fn key(&self) -> &str {
        &self.key
    }

    fn scan(&mut self, connection: &mut Connection, metrics: &NetworkStateMetrics) -> RedisResult<()> {
        self.scans += 1;
        self.warnings = 0;
        let mut cursor = 0;
        loop {
            let mut command = redis::cmd("HSCAN");
            command.arg(&self.key).arg(cursor).arg("COUNT").arg(PAGE_RECORDS);
            let (next, page): (u64, Value) = command.query(connection)?;
            let Value::Array(page) = page else {
                return Err((ErrorKind::UnexpectedReturnType, "HSCAN did not answer with a list").into());
            };
            let mut page = page.into_iter();
            while let (Some(Value::BulkString(field)), Some(Value::BulkString(json))) =
                (page.next(), page.next())
            {
                self.store(field, json, metrics);
            }
            if self.entries.len() > MAX_RECORDS {
                self.entries = HashMap::new();
                self.is_changed = true;
                let detail = format!("{} has more than {MAX_RECORDS} records", self.key);
                return Err((ErrorKind::Client, "the hash is too large", detail).into());
            }
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        let before = self.entries.len();
        self.entries.retain(|_, entry| entry.last_scan == self.scans);
        self.is_changed |= self.entries.len() != before;
        metrics.scans.inc();
        Ok(())
    }

    fn take_change(&mut self, snapshot: &NetworkSnapshot) -> Option<NetworkSnapshot> {
        std::mem::take(&mut self.is_changed).then(|| {
            R::install(
                self.entries.values().filter_map(|entry| entry.record.as_ref()).collect(),
                snapshot.clone(),
            )
        })
    }
}

fn shortened(text: &str) -> String {
    text.chars().take(MAX_LOGGED_CHARS).collect()
}
