//! The client's side of a session: its socket, and where in the protocol its bytes are.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use housegate_proto::{
    ClientPacket, DecodeError, Packet, PacketWalker, Query, Revision, TablesStatusRequest, data_table_name,
};

use crate::error::GateError;
use crate::net::{Buffer, Stream};
use crate::registry::SessionEntry;
use crate::rules::Rules;
use crate::shared::Shared;

/// Enough for an ordinary Hello, and all that a connection costs until it has sent one.
const HANDSHAKE_BUFFER_BYTES: usize = 512;

/// How much of a preamble is gathered. External tables that begin later are unknown to the rewriter.
const MAX_GATHERED_BYTES: usize = 8 << 20;

/// What a client may send between queries.
pub(crate) enum Incoming {
    Ping,
    Query(Bytes),
    TablesStatus(TablesStatusRequest),
}

/// What follows a Query packet, as far as it was gathered.
#[derive(Default)]
pub(crate) struct Preamble {
    pub bytes: Vec<u8>,
    pub external_tables: Vec<String>,
}

/// Which of a query's Data packets the client is at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sending {
    /// External tables and scalars, up to the empty block that follows every Query.
    Preamble,
    Nothing,
    /// The rows of an INSERT, up to another empty block.
    Rows,
    RowsEnded,
    /// Bytes that cannot be walked, so none of the above is known.
    Raw,
}

pub(crate) struct Client {
    pub stream: Stream,
    pub input: Buffer,
    /// Part of a packet has gone out, so an exception would be read as more of it.
    pub is_mid_packet: bool,
    shared: Arc<Shared>,
    pub(super) entry: Arc<SessionEntry>,
    revision: Revision,
    walker: PacketWalker,
    /// How much of `input` belongs to the current query, and may go upstream.
    pub(super) walked: usize,
    pub(super) sending: Sending,
    pub(super) has_cancelled: bool,
    is_compressed: bool,
    /// Where the preamble's Data packets begin in `input`, while it is gathered.
    table_starts: Option<Vec<usize>>,
    /// Its bytes can no longer be followed, so the session must end with this query.
    is_lost: bool,
}

impl Client {
    pub fn new(stream: Stream, shared: Arc<Shared>, entry: Arc<SessionEntry>) -> Self {
        Self {
            stream,
            input: Buffer::new(HANDSHAKE_BUFFER_BYTES),
            is_mid_packet: false,
            shared,
            entry,
            revision: Revision::LATEST,
            walker: PacketWalker::from_client(Revision::LATEST, false),
            walked: 0,
            sending: Sending::Nothing,
            has_cancelled: false,
            is_compressed: false,
            table_starts: None,
            is_lost: false,
        }
    }

    pub fn finish_handshake(&mut self, revision: Revision, rules: &Rules) {
        self.revision = revision;
        self.walker = PacketWalker::from_client(revision, rules.session.validate_checksum);
        self.input.set_size(rules.session.streaming_buf_size);
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// Whether the session can go on after an exception of ours.
    pub fn can_go_on(&self) -> bool {
        !self.is_mid_packet && !self.is_lost && self.sending != Sending::Raw
    }

    pub fn has_cancelled(&self) -> bool {
        self.has_cancelled
    }

    /// Whether a packet has begun to arrive.
    pub fn is_sending(&self) -> bool {
        !self.input.is_empty() || !self.walker.at_boundary()
    }

    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), GateError>> {
        self.poll_fill_at_most(cx, usize::MAX)
    }

    pub(super) fn poll_fill_at_most(
        &mut self,
        cx: &mut Context<'_>,
        limit: usize,
    ) -> Poll<Result<(), GateError>> {
        let before = self.input.len();
        ready!(self.input.poll_fill_at_most(&mut self.stream, cx, limit))
            .map_err(|_| self.lose(GateError::ClientGone))?;
        self.entry.bytes_from_client.fetch_add((self.input.len() - before) as u64, Relaxed);
        Poll::Ready(Ok(()))
    }

    pub async fn fill(&mut self) -> Result<(), GateError> {
        std::future::poll_fn(|cx| self.poll_fill(cx)).await
    }

    /// Sends whole packets, or the end of one, within `limit` (zero for none).
    pub async fn send(&mut self, bytes: &[u8], limit: Duration) -> Result<(), GateError> {
        self.is_mid_packet = true;
        match tokio::time::timeout(
            if limit.is_zero() { Duration::MAX } else { limit },
            self.stream.send(bytes),
        )
        .await
        {
            Ok(Ok(())) => {}
            Ok(Err(_)) => return Err(GateError::ClientGone),
            Err(_) => return Err(stalled("took none of its result", limit)),
        }
        self.count_sent(bytes.len());
        self.is_mid_packet = false;
        Ok(())
    }

    pub fn count_sent(&self, bytes: usize) {
        self.entry.bytes_to_client.fetch_add(bytes as u64, Relaxed);
        self.shared.metrics.bytes_to_client.inc_by(bytes as u64);
    }

    /// The next request, if all of it is here. What is left of a refused or failed query is dropped on the way.
    pub fn take_request(&mut self, rules: &Rules) -> Result<Option<Incoming>, GateError> {
        self.walk(rules, false)?;
        self.consume(self.walked);
        let Some(kind) = self.waiting_request() else {
            if !self.is_sending() {
                self.walker.release_buffers();
            }
            return Ok(None);
        };
        let (input, limit) = (self.input.bytes(), rules.session.max_query_packet_bytes);
        let decoded = match kind {
            ClientPacket::Ping => Ok((Incoming::Ping, 1)),
            ClientPacket::Query => Query::measure(input, self.revision, limit)
                .map(|length| (Incoming::Query(Bytes::copy_from_slice(&input[..length])), length)),
            _ => TablesStatusRequest::decode(input, self.revision)
                .map(|(request, length)| (Incoming::TablesStatus(request), length)),
        };
        match decoded {
            Ok((request, length)) => {
                self.shared.metrics.client_packets.count(kind.code());
                self.input.consume(length);
                Ok(Some(request))
            }
            Err(DecodeError::Incomplete) => Ok(None),
            Err(error @ DecodeError::TooLong { .. }) if kind == ClientPacket::Query => {
                Err(GateError::Protocol(format!("{error} (max_query_packet_bytes)")))
            }
            Err(error) => Err(error.into()),
        }
    }

    pub fn begin_query(&mut self, query: &Query, rules: &Rules) {
        self.walker = PacketWalker::from_client(self.revision, rules.session.validate_checksum);
        self.walker.begin_query(query.compression);
        self.input.set_size(rules.session.streaming_buf_size);
        (self.sending, self.has_cancelled, self.is_compressed) =
            (Sending::Preamble, false, query.compression);
    }

    /// Reads what follows a Query up to its empty block, or to the limit. The server would
    /// wait for it too, and having it lets the query go out in one write, and more than once.
    pub async fn gather_preamble(
        &mut self,
        rules: &Rules,
        may_pass_raw: bool,
    ) -> Result<Preamble, GateError> {
        self.table_starts = Some(Vec::new());
        let gathered = self.gather(rules, may_pass_raw).await;
        let starts = self.table_starts.take().unwrap_or_default();
        gathered?;
        let bytes = self.input.bytes()[..self.walked].to_vec();
        self.consume(self.walked);
        let mut external_tables: Vec<_> =
            starts.into_iter().filter_map(|start| data_table_name(bytes.get(start..)?)).collect();
        external_tables.dedup();
        Ok(Preamble { bytes, external_tables })
    }

    async fn gather(&mut self, rules: &Rules, may_pass_raw: bool) -> Result<(), GateError> {
        loop {
            self.walk(rules, may_pass_raw)?;
            self.check_order()?;
            if self.sending != Sending::Preamble
                || self.has_cancelled
                || self.input.len() >= MAX_GATHERED_BYTES
            {
                return Ok(());
            }
            let limit = rules.session.stalled_client_timeout;
            match tokio::time::timeout(if limit.is_zero() { Duration::MAX } else { limit }, self.fill()).await
            {
                Ok(filled) => filled?,
                Err(_) => return Err(self.lose(stalled("did not finish its query", limit))),
            }
        }
    }

    /// Whether all that the client has sent for this query was in its preamble.
    pub fn sent_only_preamble(&self) -> bool {
        self.sending == Sending::Nothing && self.walker.at_boundary() && !self.has_cancelled
    }

    /// Resolves if the client leaves or cancels while its query waits. Nothing that it sends is used up.
    pub async fn interruption(&mut self) -> GateError {
        loop {
            if self.sending == Sending::Nothing
                && self.input.bytes().first() == Some(&ClientPacket::Cancel.code())
            {
                return GateError::Cancelled;
            }
            if self.input.is_full() {
                return std::future::pending().await;
            }
            if let Err(error) = self.fill().await {
                return error;
            }
        }
    }

    /// Resolves if the client leaves while its request waits. Nothing that it sends is used up.
    pub async fn departure(&mut self) -> GateError {
        while !self.input.is_full() {
            if let Err(error) = self.fill().await {
                return error;
            }
        }
        std::future::pending().await
    }

    /// Walks new bytes up to the next request. Bytes that cannot be walked are an error unless they `may_pass_raw`.
    pub(super) fn walk(&mut self, rules: &Rules, may_pass_raw: bool) -> Result<(), GateError> {
        while self.walked < self.input.len() && self.waiting_request().is_none() {
            if self.sending == Sending::Raw {
                self.walked = self.input.len();
                break;
            }
            let (bytes, is_start) = (&self.input.bytes()[self.walked..], self.walker.at_boundary());
            match self.walker.walk(bytes) {
                Ok(step) => {
                    let is_data = is_start && bytes[0] == ClientPacket::Data.code();
                    // The empty block that ends every preamble has no name, and costs no allocation.
                    if let Some(starts) =
                        self.table_starts.as_mut().filter(|_| is_data && bytes.get(1) != Some(&0))
                    {
                        starts.push(self.walked);
                    }
                    if rules.log.data && is_data {
                        let shown = &bytes[..step.consumed.min(rules.log.max_data_bytes)];
                        tracing::info!(session = %self.entry.id, data = %shown.escape_ascii(), "data packet");
                    }
                    self.walked += step.consumed;
                    if let Some(packet) = step.packet {
                        self.note(packet);
                    }
                }
                Err(error) if error.is_opaque() && may_pass_raw => {
                    self.shared.metrics.unwalked.inc();
                    self.sending = Sending::Raw;
                }
                Err(error) => return Err(self.lose(GateError::Unwalkable(error))),
            }
        }
        Ok(())
    }

    /// How many bytes after `input` the walker need not see.
    pub(super) fn blind_bytes(&self) -> usize {
        usize::try_from(self.walker.blind_bytes()).unwrap_or(usize::MAX)
    }

    /// Takes up so many of those, which went upstream unread.
    pub(super) fn pass_blind(&mut self, count: usize) -> Result<(), GateError> {
        self.entry.bytes_from_client.fetch_add(count as u64, Relaxed);
        let packet =
            self.walker.pass_blind(count as u64).map_err(|error| self.lose(GateError::Unwalkable(error)))?;
        packet.into_iter().for_each(|packet| self.note(packet));
        Ok(())
    }

    fn note(&mut self, packet: Packet) {
        self.shared.metrics.client_packets.count(packet.code);
        self.has_cancelled |= packet.code == ClientPacket::Cancel.code();
        let Some(block) = packet.block else { return };
        self.shared.metrics.count_block(self.is_compressed);
        self.sending = match (self.sending, block.columns == 0) {
            (Sending::Preamble, false) => Sending::Preamble,
            (Sending::Preamble, true) => Sending::Nothing,
            (_, false) => Sending::Rows,
            (_, true) => Sending::RowsEnded,
        };
    }

    /// The kind of request that follows the walked bytes, if one does.
    pub(super) fn waiting_request(&self) -> Option<ClientPacket> {
        let kind = ClientPacket::from_code((*self.input.bytes().get(self.walked)?).into())?;
        let is_request =
            matches!(kind, ClientPacket::Query | ClientPacket::Ping | ClientPacket::TablesStatusRequest);
        (is_request && self.walker.at_boundary() && self.sending != Sending::Raw).then_some(kind)
    }

    /// Whether the server is waiting for more from the client.
    pub(super) fn owes_data(&self) -> bool {
        !self.walker.at_boundary() || matches!(self.sending, Sending::Preamble | Sending::Rows)
    }

    /// Refuses a request that comes in place of a block that is owed; both sides would wait for ever.
    pub(super) fn check_order(&mut self) -> Result<(), GateError> {
        match self.waiting_request().filter(|_| self.owes_data() && !self.has_cancelled) {
            Some(kind) => {
                Err(self
                    .lose(GateError::Protocol(format!("{} came before the query's data ended", kind.name()))))
            }
            None => Ok(()),
        }
    }

    /// Drops walked bytes.
    pub(super) fn consume(&mut self, count: usize) {
        self.input.consume(count);
        self.walked -= count;
    }

    /// The server has read a raw upload to its end, so the client's next byte begins a packet.
    pub(super) fn resume_walking(&mut self) {
        self.consume(self.walked);
        self.walker.begin_query(self.is_compressed);
        self.sending = Sending::RowsEnded;
    }

    pub(super) fn lose(&mut self, error: GateError) -> GateError {
        self.is_lost = true;
        error
    }
}

pub(crate) fn stalled(what: &'static str, limit: Duration) -> GateError {
    GateError::ClientTimeout { what, key: "stalled_client_timeout", limit }
}
