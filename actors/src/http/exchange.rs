//! One attempt at a request: moves the upload and the download at once, and watches both ends.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::time::Instant;

use super::download::{Digested, Download, WORTH_OWN_WRITE};
use super::upload::{Pumped, Upload};
use crate::dispatch::HttpLease;
use crate::error::GateError;
use crate::net::{Alarm, Broken, Buffer, Conduit, GLIMPSE_BYTES, Stream, WORTH_SPLICING};
use crate::registry::SessionEntry;
use crate::relay::{Client, stalled};
use crate::rules::Rules;
use crate::shared::Shared;

const TICK: Duration = Duration::from_millis(500);
/// Small pieces are gathered up to this size before they are written.
const GATHERED_BYTES: usize = 32 << 10;
/// How long a short response waits for its last chunk, which ClickHouse writes apart. Progress never waits.
const LINGER: Duration = Duration::from_millis(20);
/// Steps in one turn, after which other sessions get theirs. Unpacking can go on without touching a socket.
const MAX_STEPS: usize = 64;

/// Why an attempt ended early.
pub(super) enum Break {
    Client(GateError),
    /// The upstream connection failed.
    Lost(String),
}

/// Bytes on their way to one socket: first `queued`, then `direct` bytes of the other side's buffer.
#[derive(Default)]
pub(super) struct Outbox {
    pub queued: Vec<u8>,
    written: usize,
    direct: usize,
    is_unflushed: bool,
}

impl Outbox {
    fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.direct == 0 && !self.is_unflushed
    }

    /// Writes everything, and adds to `count` what it wrote.
    fn poll_empty(
        &mut self,
        cx: &mut Context<'_>,
        sink: &mut Stream,
        source: &mut Buffer,
        count: &mut usize,
    ) -> Poll<io::Result<()>> {
        while self.written < self.queued.len() {
            let length = ready!(sink.poll_send(cx, &self.queued[self.written..]))?;
            (self.written, *count, self.is_unflushed) = (self.written + length, *count + length, true);
        }
        self.queued.clear();
        self.written = 0;
        while self.direct > 0 {
            let length = ready!(sink.poll_send(cx, &source.bytes()[..self.direct]))?;
            source.consume(length);
            (self.direct, *count, self.is_unflushed) = (self.direct - length, *count + length, true);
        }
        if self.is_unflushed {
            ready!(Pin::new(sink).poll_flush(cx))?;
            self.is_unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

pub(super) struct Exchange<'a, 'd> {
    pub shared: &'a Shared,
    pub rules: &'a Rules,
    pub entry: &'a SessionEntry,
    pub client: &'a mut Client,
    pub lease: &'a mut HttpLease,
    pub upload: &'a mut Upload,
    pub download: &'a mut Download<'d>,
    /// It may be tried elsewhere while the client has had nothing of it.
    pub may_move: bool,
}

/// What changes while an exchange runs.
struct Flow {
    to_server: Outbox,
    to_client: Outbox,
    from_server: Buffer,
    /// Takes the bulk of large chunks to the client.
    conduit: Conduit,
    read_limit: usize,
    /// None of the body has gone out, and the start of it may still wait for the end.
    may_linger: bool,
    /// Set while it does.
    linger_until: Option<Instant>,
    /// What a read came to meanwhile.
    failure: Option<io::Error>,
    /// The server takes no more of the request. It may have said why.
    is_refused: bool,
    has_moved: bool,
    last_moved: Instant,
    next_tick: Instant,
}

/// An exchange that ran to the server's last word.
pub(super) struct Finished {
    /// The end of the response, which the client has not had yet.
    pub tail: Vec<u8>,
    /// Both sides are between messages.
    pub is_clean: bool,
}

impl Exchange<'_, '_> {
    /// Sends `request`, which is the head, and then the body.
    pub async fn run(mut self, mut request: Vec<u8>, alarm: &mut Alarm) -> Result<Finished, Break> {
        self.upload.begin(&mut request);
        let now = Instant::now();
        let mut flow = Flow {
            to_server: Outbox { queued: request, ..Outbox::default() },
            to_client: Outbox::default(),
            from_server: Buffer::new(self.rules.session.streaming_buf_size),
            conduit: Conduit::default(),
            read_limit: usize::MAX,
            may_linger: true,
            linger_until: None,
            failure: None,
            is_refused: false,
            has_moved: false,
            last_moved: now,
            next_tick: now + TICK,
        };
        let outcome = std::future::poll_fn(|cx| self.poll(&mut flow, alarm, cx)).await;
        // Content that was counted as read must not be taken for the next request.
        self.client.input.consume(flow.to_server.direct);
        if outcome.is_err() && (!flow.to_client.is_empty() || flow.conduit.waits_for_sink()) {
            // The client's stream stops at a place where nothing can be said.
            self.client.is_mid_packet = true;
            return Err(match outcome {
                Err(Break::Client(error)) => Break::Client(error),
                _ => Break::Client(GateError::ClientGone),
            });
        }
        outcome?;
        let is_sent = self.upload.is_sent() && flow.to_server.is_empty() && !flow.is_refused;
        let is_clean = is_sent && self.download.is_done() && flow.from_server.is_empty();
        Ok(Finished { tail: flow.to_client.queued, is_clean })
    }

    fn poll(&mut self, flow: &mut Flow, alarm: &mut Alarm, cx: &mut Context<'_>) -> Poll<Result<(), Break>> {
        if self.entry.cancellation.asked_at().is_some() && flow.linger_until.is_none() {
            return Poll::Ready(Err(Break::Client(self.entry.cancellation.heed())));
        }
        let (mut uploaded, mut downloaded) = (0, 0);
        let outcome = match self.poll_upload(flow, &mut uploaded, cx) {
            Poll::Ready(error) => Poll::Ready(Err(Break::Client(error))),
            Poll::Pending => self.poll_download(flow, &mut downloaded, cx),
        };
        if uploaded > 0 {
            self.shared.metrics.bytes_to_upstream.inc_by(uploaded as u64);
        }
        if downloaded > 0 {
            self.client.count_sent(downloaded);
        }
        flow.has_moved |= uploaded + downloaded > 0;
        // A session that is ended from outside can be told so only before its response begins.
        self.client.is_mid_packet = self.download.has_status;
        if outcome.is_ready() {
            self.client.is_mid_packet = false;
            return outcome;
        }
        if let Some(until) = flow.linger_until {
            ready!(alarm.poll_until(until, cx));
            flow.may_linger = false;
            cx.waker().wake_by_ref();
        }
        while alarm.poll_until(flow.next_tick, cx).is_ready() {
            self.on_tick(flow).inspect_err(|_| self.client.is_mid_packet = false)?;
        }
        Poll::Pending
    }

    /// Ready only with the client's failure.
    fn poll_upload(&mut self, flow: &mut Flow, count: &mut usize, cx: &mut Context<'_>) -> Poll<GateError> {
        let outbox = &mut flow.to_server;
        for _ in 0..MAX_STEPS {
            let mut needs_input = self.upload.is_sent() || flow.is_refused;
            if !needs_input && outbox.direct == 0 && outbox.queued.len() < GATHERED_BYTES {
                match self.upload.pump(&mut self.client.input, &mut outbox.queued) {
                    Ok(Pumped::Queued) => continue,
                    Ok(Pumped::Direct(length)) => outbox.direct = length,
                    Ok(Pumped::NeedsInput) => needs_input = true,
                    Err(error) => return Poll::Ready(error),
                }
            }
            let (stream, input) = (&mut self.lease.connection.stream, &mut self.client.input);
            if !flow.is_refused {
                match outbox.poll_empty(cx, stream, input, count) {
                    Poll::Ready(written) => flow.is_refused = written.is_err(),
                    Poll::Pending => needs_input = true,
                }
            }
            if needs_input {
                // Reading on is also how a client that has gone is noticed.
                if self.client.input.is_full() {
                    return Poll::Pending;
                }
                if let Err(error) = ready!(self.client.poll_fill(cx)) {
                    return Poll::Ready(error);
                }
                flow.has_moved = true;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn poll_download(
        &mut self,
        flow: &mut Flow,
        count: &mut usize,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Break>> {
        let (outbox, input) = (&mut flow.to_client, &mut flow.from_server);
        loop {
            while outbox.written == 0 && outbox.direct == 0 && outbox.queued.len() < GATHERED_BYTES {
                let digested = self.download.digest(input.bytes(), &mut outbox.queued);
                match digested.map_err(|error| Break::Lost(error.to_string()))? {
                    Digested::Consumed(0) => break,
                    Digested::Consumed(length) => input.consume(length),
                    Digested::Direct(length) => outbox.direct = length,
                }
                if self.download.is_done() {
                    return Poll::Ready(Ok(()));
                }
            }
            if flow.may_linger && self.download.is_committed() {
                if outbox.written == 0 && outbox.direct == 0 && outbox.queued.len() < WORTH_OWN_WRITE {
                    flow.linger_until.get_or_insert_with(|| Instant::now() + LINGER);
                    match ready!(input.poll_fill(&mut self.lease.connection.stream, cx)) {
                        Ok(()) => continue,
                        Err(error) => flow.failure = Some(error),
                    }
                }
                flow.may_linger = false;
            }
            if flow.linger_until.take().is_some() {
                // A cancellation has had to wait.
                cx.waker().wake_by_ref();
            }
            let had_output = !outbox.is_empty();
            ready!(outbox.poll_empty(cx, &mut self.client.stream, input, count))
                .map_err(|_| Break::Client(GateError::ClientGone))?;
            if had_output {
                continue;
            }
            let (server, conduit) = (&mut self.lease.connection.stream, &mut flow.conduit);
            if let (Some(source), Some(sink)) = (server.plain(), self.client.stream.plain()) {
                let blind = self.download.blind_bytes();
                if !conduit.is_busy()
                    && flow.failure.is_none()
                    && blind >= WORTH_SPLICING
                    && conduit.is_open()
                {
                    self.download.pass_blind(blind);
                    (conduit.owed, flow.read_limit) = (blind, GLIMPSE_BYTES);
                }
                if conduit.is_busy() {
                    *count += ready!(conduit.poll_move(cx, source, sink)).map_err(|broken| match broken {
                        Broken::Source(error) => Break::Lost(error.to_string()),
                        Broken::Sink => Break::Client(GateError::ClientGone),
                    })?;
                    continue;
                }
            }
            let filled = match flow.failure.take() {
                Some(error) => Err(error),
                None => ready!(input.poll_fill_at_most(server, cx, flow.read_limit)),
            };
            flow.read_limit = usize::MAX;
            if let Err(error) = filled {
                let is_orderly = error.kind() == io::ErrorKind::UnexpectedEof;
                let mut last = Vec::new();
                if !self.download.end_of_stream(is_orderly, &mut last) {
                    return Poll::Ready(Err(Break::Lost(error.to_string())));
                }
                (outbox.queued, flow.is_refused) = (last, true);
                return Poll::Ready(Ok(()));
            }
            flow.has_moved = true;
        }
    }

    fn on_tick(&mut self, flow: &mut Flow) -> Result<(), Break> {
        let now = Instant::now();
        flow.next_tick = now + TICK;
        if std::mem::take(&mut flow.has_moved) {
            flow.last_moved = now;
            return Ok(());
        }
        let stall = if !flow.to_client.is_empty() || flow.conduit.waits_for_sink() {
            "took none of its result"
        } else if !self.upload.is_read() && flow.to_server.is_empty() {
            "sent none of its data"
        } else {
            let can_move = self.may_move && self.upload.is_held() && !self.download.is_committed();
            let reason = self.lease.reason_to_give_up(self.shared, can_move, flow.last_moved);
            return reason.map_or(Ok(()), |reason| Err(Break::Lost(reason.to_owned())));
        };
        let limit = self.rules.session.stalled_client_timeout;
        if !limit.is_zero() && now - flow.last_moved >= limit {
            return Err(Break::Client(stalled(stall, limit)));
        }
        Ok(())
    }
}
