//! The kinds of request. Each is recorded, and says whether it succeeded.

use housegate_proto::{Query, ServerPacket};
use housegate_tests::{ClientError, Column};

use super::{Driver, QUERY_MARK, ROWS_TABLE};
use crate::history::{Checksum, Work};

const ROWS_PER_UPLOADED_BLOCK: u64 = 10;
const MULTIPLIER: u64 = 2_654_435_761;

/// A result whose every value is known beforehand, and which ClickHouse sends at a set pace.
#[derive(Clone, Copy)]
pub(crate) struct Stream {
    pub blocks: u64,
    pub rows_per_block: u64,
    pub millis_per_block: u64,
    pub salt: u64,
    pub is_compressed: bool,
}

impl Stream {
    /// It would run for an hour.
    pub(super) const ENDLESS: Self =
        Self { blocks: 3_600, rows_per_block: 1, millis_per_block: 1_000, salt: 0, is_compressed: false };

    pub(super) fn sql(self) -> String {
        let Self { blocks, rows_per_block, millis_per_block, salt, .. } = self;
        format!(
            "{QUERY_MARK} SELECT number * {MULTIPLIER} + {salt} FROM numbers({}) \
             WHERE NOT ignore(sleep({millis_per_block} / 1000), number) \
             SETTINGS max_block_size = {rows_per_block}, max_threads = 1",
            blocks * rows_per_block
        )
    }

    fn query(self) -> Query {
        Query { compression: self.is_compressed, ..Query::new(self.sql()) }
    }

    pub(super) fn checksum(self) -> Checksum {
        Checksum::of((0..self.blocks * self.rows_per_block).map(|number| number * MULTIPLIER + self.salt))
    }
}

impl Driver<'_> {
    /// Calls `midway` once the first rows are in.
    pub fn read(&mut self, stream: Stream, midway: impl FnOnce()) -> bool {
        let work = Work::Read { expected: stream.checksum(), received: Checksum::default() };
        let mut midway = Some(midway);
        self.perform(work, |client, work| {
            client.send_query(&stream.query())?;
            loop {
                let packet = client.next_packet()?.or_exception()?;
                match (packet.kind, &mut *work) {
                    (ServerPacket::EndOfStream, _) => return Ok(()),
                    (ServerPacket::Data, Work::Read { received, .. }) if packet.row_count() > 0 => {
                        add_values(&packet.block_bytes()?, packet.row_count(), received)?;
                        midway.take().into_iter().for_each(|midway| midway());
                    }
                    _ => {}
                }
            }
        })
    }

    /// Uploads two blocks of new ids, and calls `midway` between them.
    pub fn insert(&mut self, midway: impl FnOnce()) -> bool {
        let ids = self.journal.take_ids(2 * ROWS_PER_UPLOADED_BLOCK);
        let middle = ids.start + ROWS_PER_UPLOADED_BLOCK;
        self.perform(Work::Insert { database: self.database.to_owned(), ids: ids.clone() }, |client, _| {
            client.begin_insert(&Query::new(format!("{QUERY_MARK} INSERT INTO {ROWS_TABLE} (id) VALUES")))?;
            client.send_block(&[Column::uint64("id", ids.start..middle)])?;
            midway();
            client.send_block(&[Column::uint64("id", middle..ids.end)])?;
            client.end_upload()?;
            client.finish().map(drop)
        })
    }

    /// Calls `midway` once the statement is sent.
    pub fn use_database(&mut self, database: &'static str, midway: impl FnOnce()) -> bool {
        self.database = database;
        let sql = format!("USE {database}");
        self.perform(Work::Statement(sql.clone()), |client, _| {
            client.send_query(&Query::new(sql))?;
            midway();
            client.finish().map(drop)
        })
    }

    pub fn execute(&mut self, sql: &str) -> bool {
        self.perform(Work::Statement(sql.to_owned()), |client, _| client.execute(sql))
    }

    pub fn probe(&mut self, expression: &str, expected: String) -> bool {
        self.perform(Work::Probe { expected, found: None }, |client, work| {
            let value = client.value(&format!("{QUERY_MARK} SELECT toString({expression})"))?;
            if let Work::Probe { found, .. } = work {
                *found = Some(value);
            }
            Ok(())
        })
    }

    /// Starts a query that would run for an hour, and hangs up.
    pub fn abandon(&mut self) {
        self.perform(Work::Abandon, |client, _| {
            client.send_query(&Stream::ENDLESS.query())?;
            client.next_data().map(drop)
        });
        self.hang_up();
    }
}

/// The values of a block's only column, a UInt64, are its last bytes.
fn add_values(block: &[u8], rows: u64, checksum: &mut Checksum) -> Result<(), ClientError> {
    let values = block.as_rchunks::<8>().1;
    let first = values.len().checked_sub(rows as usize);
    let first = first.ok_or_else(|| ClientError::Protocol("a block is shorter than its rows".to_owned()))?;
    values[first..].iter().for_each(|value| checksum.add(u64::from_le_bytes(*value)));
    Ok(())
}
