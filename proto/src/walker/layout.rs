//! What follows the type of each packet.

use super::WalkError;
use super::block::BlockTask;
use super::machine::Task;
use crate::{ClientPacket, Revision, ServerPacket};

const UUID_BYTES: u64 = 16;

pub(super) enum Layout {
    Empty,
    /// Never compressed.
    Plain(Task),
    /// A head that is never compressed, and a body that may follow the query's compression flag.
    Split {
        head: Task,
        body: Task,
        compressible: bool,
    },
}

impl Layout {
    pub fn from_server(code: u8, revision: Revision) -> Result<Self, WalkError> {
        use ServerPacket::*;
        let compressed_logs = revision >= Revision::COMPRESSED_LOGS;
        let kind = ServerPacket::from_code(code.into()).ok_or(WalkError::UnknownPacket(code))?;
        Ok(match kind {
            Pong | EndOfStream => Self::Empty,
            Data | Totals | Extremes => Self::block(true),
            Log | ProfileEvents => Self::block(compressed_logs),
            TableColumns => {
                Self::Split { head: Task::Skip(0), body: Task::strings(2), compressible: compressed_logs }
            }
            Exception => Self::Plain(Task::Exception),
            Progress => Self::Plain(Task::Varints(crate::Progress::field_count(revision))),
            // Its flags are 0 or 1, which read as varints too.
            ProfileInfo if revision >= Revision::ROWS_BEFORE_AGGREGATION => Self::Plain(Task::Varints(8)),
            ProfileInfo => Self::Plain(Task::Varints(6)),
            TablesStatusResponse => Self::Plain(Task::TableCount),
            PartUUIDs => Self::Plain(Task::Counted { width: UUID_BYTES }),
            TimezoneUpdate => Self::Plain(Task::strings(1)),
            ReadTaskRequest | MergeTreeAllRangesAnnouncement | MergeTreeReadTaskRequest => {
                return Err(WalkError::OpaquePacket(kind.name()));
            }
            Hello | SSHChallenge => return Err(WalkError::UnexpectedPacket(kind.name())),
        })
    }

    pub fn from_client(code: u8) -> Result<Self, WalkError> {
        use ClientPacket::*;
        let kind = ClientPacket::from_code(code.into()).ok_or(WalkError::UnknownPacket(code))?;
        match kind {
            Cancel | Ping => Ok(Self::Empty),
            Data | Scalar => Ok(Self::block(true)),
            KeepAlive
            | IgnoredPartUUIDs
            | ReadTaskResponse
            | MergeTreeReadTaskResponse
            | QueryPlan
            | MergeTreeAllRangesAnnouncementResponse => Err(WalkError::OpaquePacket(kind.name())),
            Hello | Query | TablesStatusRequest | SSHChallengeRequest | SSHChallengeResponse => {
                Err(WalkError::UnexpectedPacket(kind.name()))
            }
        }
    }

    fn block(compressible: bool) -> Self {
        Self::Split {
            head: Task::Block(BlockTask::NameLength),
            body: Task::Block(BlockTask::InfoField),
            compressible,
        }
    }
}
