//! A request's body on its way upstream.
//!
//! Chunks are written anew, so that the server finds the end of the body where we did. The last one is
//! written only when the client's has come: a cut upload never looks whole.

use std::future::poll_fn;
use std::time::Duration;

use housegate_proto::http::{Framing, LAST_CHUNK, Unpacker, put_chunk};

use crate::error::GateError;
use crate::net::Buffer;
use crate::relay::{Client, stalled};

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";
/// Content of this size is written from where it lies. Less is copied, to share a write with the head.
const WORTH_OWN_WRITE: usize = 16 << 10;
const MAX_GATHERED_BYTES: u64 = 64 << 10;
/// How long the rest of a body is read after its request has failed.
const DRAINING_TIME: Duration = Duration::from_secs(30);

pub(super) struct Upload {
    framing: Framing,
    /// The client waits for `100 Continue`.
    owes_continue: bool,
    /// Content that has been read, and goes out first.
    pub lead: Vec<u8>,
    /// Present if the rest goes out unpacked.
    pub unpacker: Option<Box<Unpacker>>,
    /// All of the body was read before it was first sent.
    is_held: bool,
    is_chunked: bool,
    is_sent: bool,
}

/// What [`Upload::pump`] came to.
pub(super) enum Pumped {
    /// Something was appended.
    Queued,
    /// So many bytes at the start of the client's input go out as they are.
    Direct(usize),
    NeedsInput,
}

impl Upload {
    pub fn new(framing: Framing, expects_continue: bool) -> Self {
        Self {
            framing,
            owes_continue: expects_continue && !framing.is_done(),
            lead: Vec::new(),
            unpacker: None,
            is_held: false,
            is_chunked: false,
            is_sent: false,
        }
    }

    /// Whether the client has sent its last byte.
    pub fn is_read(&self) -> bool {
        self.framing.is_done()
    }

    pub fn is_sent(&self) -> bool {
        self.is_sent
    }

    /// Whether it could be sent once more.
    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// Whether the client holds back a body, which it may or may not send after an error.
    pub fn is_withheld(&self) -> bool {
        self.owes_continue
    }

    /// Tells a client that waits for it to send its body.
    pub async fn invite(&mut self, client: &mut Client, patience: Duration) -> Result<(), GateError> {
        if std::mem::take(&mut self.owes_continue) {
            client.send(CONTINUE, patience).await?;
        }
        Ok(())
    }

    /// Reads up to `most` more bytes of the body, and appends their content to `lead`.
    pub async fn read(
        &mut self,
        client: &mut Client,
        most: usize,
        patience: Duration,
    ) -> Result<(), GateError> {
        self.invite(client, patience).await?;
        if client.input.is_empty() {
            let filling = poll_fn(|cx| client.poll_fill(cx));
            let limit = if patience.is_zero() { Duration::MAX } else { patience };
            tokio::time::timeout(limit, filling)
                .await
                .map_err(|_| stalled("sent none of its data", patience))??;
        }
        let (input, mut at) = (client.input.bytes(), 0);
        let input = input.get(..most).unwrap_or(input);
        while at < input.len() && !self.framing.is_done() {
            let step = self.framing.step(&input[at..])?;
            self.lead.extend_from_slice(&input[at..][step.content]);
            at += step.consumed;
        }
        client.input.consume(at);
        Ok(())
    }

    /// Reads the rest of a short body, so that the request goes out in one write, and can go out again.
    pub async fn gather(&mut self, client: &mut Client, patience: Duration) -> Result<(), GateError> {
        while self.unpacker.is_none()
            && self.framing.remaining().is_some_and(|left| (1..=MAX_GATHERED_BYTES).contains(&left))
        {
            self.read(client, usize::MAX, patience).await?;
        }
        Ok(())
    }

    /// Reads and drops the rest, so that the client gets as far as reading its answer.
    pub async fn drain(&mut self, client: &mut Client) -> bool {
        let draining = async {
            while !self.is_read() {
                self.lead.clear();
                self.read(client, usize::MAX, DRAINING_TIME).await?;
            }
            Ok::<_, GateError>(())
        };
        tokio::time::timeout(DRAINING_TIME, draining).await.is_ok_and(|drained| drained.is_ok())
    }

    /// The length of what goes out, if that is known.
    pub fn length(&self) -> Option<u64> {
        let rest = self.framing.remaining().filter(|_| self.unpacker.is_none())?;
        rest.checked_add(self.lead.len() as u64)
    }

    /// Begins an attempt: appends what has been read.
    pub fn begin(&mut self, out: &mut Vec<u8>) {
        self.is_held = self.is_read() && self.unpacker.is_none();
        (self.is_chunked, self.is_sent) = (self.length().is_none(), self.is_held);
        self.put(&self.lead, out);
        if !self.is_held {
            self.lead = Vec::new();
        }
    }

    fn put(&self, content: &[u8], out: &mut Vec<u8>) {
        if self.is_chunked { put_chunk(content, out) } else { out.extend_from_slice(content) }
    }

    /// Takes the next piece from the client's `input`. Call it only until [`Upload::is_sent`].
    pub fn pump(&mut self, input: &mut Buffer, out: &mut Vec<u8>) -> Result<Pumped, GateError> {
        if let Some(unpacker) = &mut self.unpacker {
            self.lead.clear();
            if unpacker.step(&mut self.lead)? {
                put_chunk(&self.lead, out);
                return Ok(Pumped::Queued);
            }
        }
        if self.is_read() {
            self.unpacker.as_deref().map_or(Ok(()), Unpacker::finish)?;
            out.extend_from_slice(if self.is_chunked { LAST_CHUNK } else { b"" });
            self.is_sent = true;
            return Ok(Pumped::Queued);
        }
        if input.is_empty() {
            return Ok(Pumped::NeedsInput);
        }
        let step = self.framing.step(input.bytes())?;
        let content = &input.bytes()[step.content];
        match &mut self.unpacker {
            Some(unpacker) => unpacker.push(content),
            None if !self.is_chunked && content.len() >= WORTH_OWN_WRITE => {
                return Ok(Pumped::Direct(content.len()));
            }
            None => self.put(content, out),
        }
        input.consume(step.consumed);
        Ok(Pumped::Queued)
    }
}
