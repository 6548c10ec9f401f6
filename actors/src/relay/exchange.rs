//! One attempt at one query: both directions, polled together until the query is over.

mod bulk;
mod cancel;

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use housegate_proto::{Exception, ServerPacket};
use tokio::io::AsyncWrite;
use tokio::time::Instant;

pub(crate) use self::cancel::CANCEL_GRACE;
use super::Reuse;
use super::answer::{Answer, Delivery, End};
use super::client::{Client, Sending, stalled};
use crate::dispatch::Lease;
use crate::error::{GateError, is_unreachable};
use crate::net::{Alarm, Buffer, Conduit};
use crate::pipeline::{Censor, Ending};
use crate::rules::Rules;
use crate::shared::Shared;
use crate::upstream::LONGEST_DOZE;

/// How often a query that is not moving looks for the reason.
const TICK: Duration = Duration::from_millis(500);
/// An upstream that is thought dead is given up after this much silence.
const SUSPECT_SILENCE: Duration = Duration::from_secs(1);
/// How long the start of a read's result waits for its end. A short result then goes out in one write,
/// and can be retried up to its last byte. ClickHouse itself reports progress no more often than this.
const HOLD_BACK: Duration = Duration::from_millis(100);
/// Held rows go out only once the server has shown after [`HOLD_BACK`] that it lives, or after this long.
/// A killed server's sockets stay open while the kernel frees its memory.
const SILENT_HOLD_BACK: Duration = Duration::from_secs(2);
/// How long what follows a compressed block is waited for, before the block is unpacked to find its end.
const DECISION_DELAY: Duration = Duration::from_millis(50);
/// The same where the client has the block already, so that only a cancellation waits for it.
const IDLE_DECISION_DELAY: Duration = Duration::from_millis(500);

/// How a query is to be relayed.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub is_compressed: bool,
    /// It is harmless to repeat, and no rows are uploaded with it.
    pub is_repeatable: bool,
    /// Another attempt will follow if this one fails early enough.
    pub has_another_attempt: bool,
    /// The session needs this very connection afterwards.
    pub is_pinned: bool,
    pub may_pass_raw: bool,
}

/// A query that is over. Its last bytes have yet to go to the client.
pub(crate) struct Finished {
    pub ending: Ending,
    pub reuse: Reuse,
    /// As the server sent it.
    pub exception: Option<Box<Exception>>,
    last: LastBytes,
    last_packet_bytes: usize,
}

enum LastBytes {
    /// So many at the start of the buffer.
    Relayed(Buffer, usize),
    Made(Vec<u8>),
}

impl Finished {
    /// The success of a statement that was never sent.
    pub fn without_upstream() -> Self {
        let last = LastBytes::Made(vec![ServerPacket::EndOfStream.code()]);
        Self { ending: Ending::Success, reuse: Reuse::Clean, exception: None, last, last_packet_bytes: 1 }
    }

    /// Ends it with another exception, unless its own has begun to go out.
    pub fn replace_exception(&mut self, exception: &Exception) {
        if let Some(start) = self.last_bytes().len().checked_sub(self.last_packet_bytes) {
            let mut bytes = self.last_bytes()[..start].to_vec();
            exception.encode(&mut bytes);
            (self.last_packet_bytes, self.last) = (bytes.len() - start, LastBytes::Made(bytes));
        }
    }

    pub fn last_bytes(&self) -> &[u8] {
        match &self.last {
            LastBytes::Relayed(buffer, unsent) => &buffer.bytes()[..*unsent],
            LastBytes::Made(bytes) => bytes,
        }
    }
}

/// Why an attempt stopped short.
pub(crate) enum Break {
    Client(GateError),
    /// The upstream connection failed, for this cause.
    Lost(String),
    /// The next gateway found no ClickHouse for the query, and so has not run it.
    Declined(Box<Exception>),
}

/// One direction's socket has bytes that TLS may still hold.
#[derive(Default)]
struct Unflushed {
    upstream: bool,
    client: bool,
}

pub(crate) struct Exchange<'a> {
    shared: &'a Shared,
    rules: &'a Rules,
    terms: Terms,
    client: &'a mut Client,
    lease: &'a mut Lease,
    delivery: &'a mut Delivery,
    /// What is left to send of the Query packet and its preamble.
    opening: &'a [u8],
    answer: Answer,
    censor: Option<&'a Censor>,
    unflushed: Unflushed,
    /// Writing upstream failed. What it said before that is still read.
    is_upstream_deaf: bool,
    /// For an administrator, not for the client.
    has_sent_cancel: bool,
    hold_until: Option<Instant>,
    /// When the rows that are held back came.
    rows_held_since: Option<Instant>,
    decide_at: Option<Instant>,
    doze_until: Option<Instant>,
    up: Conduit,
    down: Conduit,
    sent_down: usize,
    upload_read_limit: usize,
    /// The result's last bytes passed unseen, and so may the next.
    follows_blind_run: bool,
    has_moved: bool,
    last_moved: Instant,
    next_tick: Instant,
}

impl<'a> Exchange<'a> {
    pub fn new(
        shared: &'a Shared,
        rules: &'a Rules,
        terms: Terms,
        client: &'a mut Client,
        lease: &'a mut Lease,
        delivery: &'a mut Delivery,
        opening: &'a [u8],
    ) -> Self {
        let (answer, now) =
            (Answer::new(client.revision(), terms.is_compressed, rules, *delivery), Instant::now());
        Self {
            shared,
            rules,
            terms,
            client,
            lease,
            delivery,
            opening,
            answer,
            censor: None,
            unflushed: Unflushed::default(),
            is_upstream_deaf: false,
            has_sent_cancel: false,
            hold_until: None,
            rows_held_since: None,
            decide_at: None,
            doze_until: None,
            up: Conduit::default(),
            down: Conduit::default(),
            sent_down: 0,
            upload_read_limit: usize::MAX,
            follows_blind_run: false,
            has_moved: false,
            last_moved: now,
            next_tick: now + TICK,
        }
    }

    /// Has the server's exception edited on its way.
    pub fn censored_by(self, censor: Option<&'a Censor>) -> Self {
        Self { censor, ..self }
    }

    pub async fn run(mut self, alarm: &mut Alarm) -> Result<Finished, Break> {
        self.take_client_bytes().map_err(Break::Client)?;
        let (holds_back, connection) = (self.can_move(), &mut self.lease.connection);
        if holds_back && connection.doze.begin(&connection.stream) {
            self.doze_until = Some(self.last_moved + LONGEST_DOZE);
        } else {
            self.stop_dozing();
        }
        std::future::poll_fn(|cx| self.poll(alarm, cx)).await?;
        self.lease.connection.last_heard = Instant::now();
        if holds_back {
            self.lease.connection.doze.note_answer(self.sent_down.saturating_add(self.answer.cleared));
        }
        if let Some(finished) = self.cut_short() {
            return Ok(finished);
        }
        if let Some(End::Exception(exception)) = &self.answer.end
            && self.can_move()
            && let Some(cause) = Box::pin(self.lease.loss_behind(exception, self.rules)).await
        {
            return Err(Break::Lost(cause));
        }
        let reuse = self.reuse();
        let (ending, exception) = match self.answer.end.take() {
            None => (Ending::Unseen, None),
            Some(End::EndOfStream) => (Ending::Success, None),
            Some(End::Exception(exception)) if self.is_declined(&exception) => {
                return Err(Break::Declined(exception.into()));
            }
            Some(End::Exception(exception)) => (Ending::Exception(exception.code), Some(exception.into())),
        };
        if ending == Ending::Success && self.client.sending == Sending::Raw {
            self.client.resume_walking();
        }
        *self.delivery = self.answer.delivery;
        let Answer { buffer, cleared, last_packet_bytes, .. } = self.answer;
        Ok(Finished {
            ending,
            reuse,
            exception,
            last: LastBytes::Relayed(buffer, cleared),
            last_packet_bytes,
        })
    }

    fn poll(&mut self, alarm: &mut Alarm, cx: &mut Context<'_>) -> Poll<Result<(), Break>> {
        loop {
            self.heed_cancellation()?;
            let moved_up = self.pump_up(cx).map_err(Break::Client)?;
            if self.is_over()? {
                return Poll::Ready(Ok(()));
            }
            let moved_down = self.pump_down(cx)?;
            if self.is_over()? {
                return Poll::Ready(Ok(()));
            }
            if moved_up || moved_down {
                self.has_moved = true;
                continue;
            }
            let deadline = [self.hold_until, self.decide_at, self.doze_until]
                .into_iter()
                .flatten()
                .fold(self.next_tick, Instant::min);
            if alarm.poll_until(deadline, cx).is_pending() {
                return Poll::Pending;
            }
            self.on_alarm()?;
        }
    }

    /// Moves bytes from the client towards the server, and says whether any moved.
    fn pump_up(&mut self, cx: &mut Context<'_>) -> Result<bool, GateError> {
        if self.up.is_busy() || self.is_bulk_upload() {
            return self.splice_upload(cx);
        }
        let is_opening = !self.opening.is_empty();
        let bytes = if is_opening { self.opening } else { &self.client.input.bytes()[..self.client.walked] };
        let upstream = &mut self.lease.connection.stream;
        let mut sent = 0;
        if self.is_upstream_deaf {
            sent = bytes.len();
        } else if !bytes.is_empty() {
            match upstream.poll_send(cx, bytes) {
                Poll::Ready(Ok(count)) => (sent, self.unflushed.upstream) = (count, true),
                Poll::Ready(Err(_)) => (sent, self.is_upstream_deaf) = (bytes.len(), true),
                Poll::Pending => {}
            }
            self.shared.metrics.bytes_to_upstream.inc_by(sent as u64);
        }
        if self.unflushed.upstream && Pin::new(upstream).poll_flush(cx).is_ready() {
            self.unflushed.upstream = false;
        }
        if is_opening {
            self.opening = &self.opening[sent..];
        } else if sent > 0 {
            self.client.consume(sent);
        }

        if sent > 0 && self.is_bulk_upload() {
            return Ok(true);
        }

        // Reading on while the server is busy is also how a client that has left is noticed.
        let has_read = !self.client.input.is_full()
            && self.client.poll_fill_at_most(cx, self.upload_read_limit)?.is_ready();
        if has_read {
            self.upload_read_limit = usize::MAX;
            self.take_client_bytes()?;
        }
        Ok(sent > 0 || has_read)
    }

    fn take_client_bytes(&mut self) -> Result<(), GateError> {
        self.client.walk(self.rules, self.terms.may_pass_raw)?;
        if self.answer.end.is_none() && !self.answer.is_raw {
            self.client.check_order()?;
        }
        Ok(())
    }

    /// Moves bytes from the server towards the client, and says whether any moved.
    fn pump_down(&mut self, cx: &mut Context<'_>) -> Result<bool, Break> {
        if self.down.is_busy() {
            return self.splice_result(cx);
        }
        let gone = |client: &mut Client| Break::Client(client.lose(GateError::ClientGone));
        let must_send = self.answer.cleared > 0 && !self.is_holding_back();
        let mut sent = 0;
        if must_send {
            (*self.delivery, self.hold_until, self.client.is_mid_packet) = (self.answer.delivery, None, true);
            let bytes = &self.answer.buffer.bytes()[..self.answer.cleared];
            if let Poll::Ready(count) = self.client.stream.poll_send(cx, bytes) {
                sent = count.map_err(|_| gone(self.client))?;
                self.answer.consume(sent);
                self.client.count_sent(sent);
                self.sent_down = self.sent_down.saturating_add(sent);
                self.client.is_mid_packet = self.answer.cleared > 0 || self.answer.is_partial;
                self.unflushed.client = true;
            }
        }
        if self.unflushed.client
            && let Poll::Ready(flushed) = Pin::new(&mut self.client.stream).poll_flush(cx)
        {
            flushed.map_err(|_| gone(self.client))?;
            self.unflushed.client = false;
        }
        if must_send || self.answer.end.is_some() {
            return Ok(sent > 0);
        }

        if self.is_bulk_result() {
            return self.peek_at_result(cx);
        }
        match self.answer.buffer.poll_fill(&mut self.lease.connection.stream, cx) {
            Poll::Pending => Ok(false),
            Poll::Ready(Ok(())) => self.walk_result(false).map(|()| true),
            Poll::Ready(Err(error)) => self.lose_upstream(&error),
        }
    }

    /// A block that was whole still goes out, so that an exception of ours can follow it.
    fn lose_upstream(&mut self, cause: &io::Error) -> Result<bool, Break> {
        if self.answer.is_undecided() {
            self.walk_result(true).map(|()| true)
        } else {
            Err(Break::Lost(cause.to_string()))
        }
    }

    fn walk_result(&mut self, must_decide: bool) -> Result<(), Break> {
        let was_raw = self.answer.is_raw;
        self.answer
            .walk(&self.shared.metrics, self.censor, &mut self.down.stash, must_decide)
            .map_err(|error| Break::Lost(error.to_string()))?;
        if self.answer.end.is_none() {
            self.stop_dozing();
        }
        if self.answer.is_raw && !was_raw {
            // Its end will not be seen, and the pool must not wait for it. If no pinned seat is free it must.
            let _ = self.lease.pin();
        }
        if self.answer.cleared == 0 && !self.answer.is_partial {
            self.client.is_mid_packet = false;
        }
        self.plan_decision();
        if self.answer.cleared > 0 && self.can_move() {
            self.review_hold(Instant::now());
        }
        Ok(())
    }

    fn plan_decision(&mut self) {
        let delay = if self.answer.is_partial { IDLE_DECISION_DELAY } else { DECISION_DELAY };
        self.decide_at = self.answer.is_undecided().then(|| Instant::now() + delay);
    }

    fn stop_dozing(&mut self) {
        let connection = &mut self.lease.connection;
        connection.doze.end(&connection.stream);
        self.doze_until = None;
    }

    /// Sets how long the cleared bytes are held back, now that more have come.
    fn review_hold(&mut self, now: Instant) {
        if !self.answer.delivery.is_committed {
            self.hold_until.get_or_insert(now + HOLD_BACK);
            return;
        }
        let since = *self.rows_held_since.get_or_insert(now);
        self.hold_until = (now < since + HOLD_BACK).then_some(since + SILENT_HOLD_BACK);
    }

    /// Whether a failure now would lead to another attempt.
    fn can_move(&self) -> bool {
        self.terms.is_repeatable && self.may_try_again()
    }

    fn may_try_again(&self) -> bool {
        self.terms.has_another_attempt && !self.delivery.is_committed && self.client.sent_only_preamble()
    }

    fn is_holding_back(&self) -> bool {
        let Answer { buffer, is_partial, end, .. } = &self.answer;
        self.hold_until.is_some() && self.can_move() && !buffer.is_full() && !is_partial && end.is_none()
    }

    fn is_declined(&self, exception: &Exception) -> bool {
        self.lease.leads_to_gateway() && self.may_try_again() && is_unreachable(exception)
    }

    fn is_over(&mut self) -> Result<bool, Break> {
        let has_next_request = self.client.waiting_request().is_some();
        if self.answer.is_raw && has_next_request {
            // The client can read what we cannot, and asks again only once it has seen the end.
            if self.answer.cleared > 0 || self.down.is_busy() {
                let early = GateError::Protocol("a request came before the last result had ended".to_owned());
                return Err(Break::Client(self.client.lose(early)));
            }
            self.client.is_mid_packet = false;
            return Ok(true);
        }
        // After an exception the server may still wait for the rest of an upload. A connection that can be
        // closed is; one that holds the session's state gets whatever the client goes on to send.
        let must_linger = self.terms.is_pinned && self.client.sending != Sending::Raw && !self.is_in_step();
        Ok(self.answer.end.is_some() && (!must_linger || has_next_request && self.client.walked == 0))
    }

    /// Whether the server has been sent all that it may be waiting for, and no part of anything else.
    fn is_in_step(&self) -> bool {
        let may_await_rows = matches!(self.answer.end, Some(End::Exception(_)))
            && self.answer.has_header
            && !self.terms.is_repeatable
            && self.client.sending != Sending::RowsEnded;
        let is_sent = self.opening.is_empty()
            && self.client.walked == 0
            && !self.unflushed.upstream
            && !self.up.is_busy();
        is_sent && !self.client.owes_data() && !may_await_rows
    }

    fn reuse(&self) -> Reuse {
        let is_success = matches!(self.answer.end, Some(End::EndOfStream));
        let is_raw_upload = self.client.sending == Sending::Raw;
        if self.is_upstream_deaf || self.answer.has_surplus || is_raw_upload && !is_success {
            Reuse::Never
        } else if self.answer.is_raw || is_raw_upload || !self.is_in_step() {
            Reuse::OwnSessionOnly
        } else if is_success && self.client.sent_only_preamble() {
            Reuse::Clean
        } else {
            Reuse::AfterPing
        }
    }

    fn on_alarm(&mut self) -> Result<(), Break> {
        let now = Instant::now();
        self.hold_until.take_if(|until| *until <= now);
        if self.doze_until.is_some_and(|until| until <= now) {
            self.stop_dozing();
        }
        if self.decide_at.take_if(|at| *at <= now).is_some() {
            // Bytes that have come in the meantime may tell, and a slow client has kept us from reading them.
            if self.down.is_busy() || self.answer.cleared > 0 && !self.is_holding_back() {
                self.decide_at = Some(now + DECISION_DELAY);
            } else {
                self.walk_result(true)?;
            }
        }
        if now < self.next_tick {
            return Ok(());
        }
        self.next_tick = now + TICK;
        if std::mem::take(&mut self.has_moved) {
            self.last_moved = now;
        }
        let silence = now - self.last_moved;
        let is_reader_stalled =
            self.answer.cleared > 0 || self.unflushed.client || self.down.waits_for_sink();
        let is_upload_stalled = self.client.owes_data()
            && self.client.sending != Sending::Raw
            && self.client.walked == 0
            && !self.up.waits_for_sink();
        let limit = self.rules.session.stalled_client_timeout;
        if !limit.is_zero()
            && silence >= limit
            && (is_reader_stalled || is_upload_stalled && self.opening.is_empty())
        {
            let what = if is_reader_stalled { "took none of its result" } else { "sent none of its data" };
            return Err(Break::Client(self.client.lose(stalled(what, limit))));
        }
        if silence < SUSPECT_SILENCE || is_reader_stalled {
            return Ok(());
        }
        let reason = self.lease.reason_to_give_up(self.shared, self.can_move(), self.last_moved);
        reason.map_or(Ok(()), |reason| Err(Break::Lost(reason.to_owned())))
    }
}
