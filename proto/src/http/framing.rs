//! Where a body ends: after a length, after its last chunk, or with the connection.

use std::io::Write;
use std::ops::Range;

use super::HttpError;

pub const LAST_CHUNK: &[u8] = b"0\r\n\r\n";
/// A chunk's size line with its extensions, or all trailers.
const MAX_FRAMING_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Length(u64),
    UntilClose,
    Size {
        size: u64,
        has_digit: bool,
    },
    /// The rest of a size line.
    Extension(u64),
    Data(u64),
    AfterData,
    Trailer {
        is_blank: bool,
    },
    Done,
    /// After an error there is no telling where the body ends.
    Broken,
}

const NEXT_CHUNK: State = State::Size { size: 0, has_digit: false };

/// Follows a body, and resumes at any byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Framing {
    state: State,
    is_chunked: bool,
    /// Bytes of framing since the last content.
    overhead: usize,
}

/// How much of the input belongs to the body, and which part of that is content.
#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    pub consumed: usize,
    pub content: Range<usize>,
}

impl Framing {
    pub fn of_length(length: u64) -> Self {
        Self {
            state: if length == 0 { State::Done } else { State::Length(length) },
            is_chunked: false,
            overhead: 0,
        }
    }

    pub fn chunked() -> Self {
        Self { state: NEXT_CHUNK, is_chunked: true, overhead: 0 }
    }

    pub fn until_close() -> Self {
        Self { state: State::UntilClose, is_chunked: false, overhead: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    pub fn is_chunked(&self) -> bool {
        self.is_chunked
    }

    pub fn ends_with_close(&self) -> bool {
        self.state == State::UntilClose
    }

    /// Whether another chunk could begin here.
    pub fn is_between_chunks(&self) -> bool {
        self.state == NEXT_CHUNK
    }

    /// How much content is still to come, if that is known.
    pub fn remaining(&self) -> Option<u64> {
        match self.state {
            State::Length(left) => Some(left),
            State::Done => Some(0),
            _ => None,
        }
    }

    /// How many of the next bytes are known to be content.
    pub fn content_ahead(&self) -> u64 {
        if let State::Length(left) | State::Data(left) = self.state { left } else { 0 }
    }

    /// Stands in for reading `count` bytes, which must be fewer than [`Self::content_ahead`].
    pub fn skip(&mut self, count: u64) {
        if let State::Length(left) | State::Data(left) = &mut self.state {
            *left = left.saturating_sub(count).max(1);
        }
    }

    /// Reads on to the end of the next piece of content, or else of `input` or of the body.
    pub fn step(&mut self, input: &[u8]) -> Result<Step, HttpError> {
        for (at, byte) in input.iter().enumerate() {
            let (left, more, then): (u64, fn(u64) -> State, State) = match self.state {
                State::Done => return Ok(Step { consumed: at, content: at..at }),
                State::UntilClose => return Ok(Step { consumed: input.len(), content: at..input.len() }),
                State::Length(left) => (left, State::Length, State::Done),
                State::Data(left) => (left, State::Data, State::AfterData),
                _ => {
                    self.state = self.after(*byte).inspect_err(|_| self.state = State::Broken)?;
                    continue;
                }
            };
            let taken = left.min((input.len() - at) as u64);
            self.state = if taken == left { then } else { more(left - taken) };
            self.overhead = 0;
            let end = at + taken as usize;
            return Ok(Step { consumed: end, content: at..end });
        }
        Ok(Step { consumed: input.len(), content: input.len()..input.len() })
    }

    fn after(&mut self, byte: u8) -> Result<State, HttpError> {
        const BAD_CHUNK: HttpError = HttpError::Malformed("a chunk does not match its stated size");
        self.overhead += 1;
        if self.overhead > MAX_FRAMING_BYTES {
            return Err(HttpError::TooLarge { what: "bytes between chunks", limit: MAX_FRAMING_BYTES });
        }
        let begin = |size| if size == 0 { State::Trailer { is_blank: true } } else { State::Data(size) };
        Ok(match (self.state, byte) {
            (State::Size { size, .. }, _) if let Some(digit) = char::from(byte).to_digit(16) => State::Size {
                size: size.checked_mul(16).ok_or(BAD_CHUNK)? + u64::from(digit),
                has_digit: true,
            },
            (State::Size { size, has_digit: true } | State::Extension(size), b'\n') => begin(size),
            (State::Size { size, has_digit: true }, b'\r' | b';' | b' ' | b'\t')
            | (State::Extension(size), _) => State::Extension(size),
            (State::AfterData, b'\n') => NEXT_CHUNK,
            (State::Trailer { is_blank: true }, b'\n') => State::Done,
            (state @ (State::AfterData | State::Trailer { .. }), b'\r') => state,
            (State::Trailer { .. }, _) => State::Trailer { is_blank: byte == b'\n' },
            _ => return Err(BAD_CHUNK),
        })
    }
}

/// Appends `content` as one chunk, unless it is empty, which would end the body.
pub fn put_chunk(content: &[u8], out: &mut Vec<u8>) {
    if !content.is_empty() {
        // Writing to memory does not fail.
        let _ = write!(out, "{:X}\r\n", content.len());
        out.extend_from_slice(content);
        out.extend_from_slice(b"\r\n");
    }
}
