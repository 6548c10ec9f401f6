//! Read buffers that exist only while they hold bytes, so that an idle session holds none.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::TcpStream;

/// Spare storage kept by each arbiter.
const MAX_SPARE_BYTES: usize = 8 << 20;
/// Storage below this size is not worth keeping.
const MIN_SPARE_BYTES: usize = 4096;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Bytes that were read and not yet used.
pub(crate) struct Buffer {
    storage: Vec<u8>,
    filled: Range<usize>,
    /// The size of storage when it is first taken.
    size: usize,
}

impl Buffer {
    pub fn new(size: usize) -> Self {
        Self { storage: Vec::new(), filled: 0..0, size }
    }

    /// Sets the size of the storage that is taken next.
    pub fn set_size(&mut self, size: usize) {
        self.size = size;
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn bytes(&self) -> &[u8] {
        &self.storage[self.filled.clone()]
    }

    pub fn len(&self) -> usize {
        self.filled.len()
    }

    pub fn is_empty(&self) -> bool {
        self.filled.is_empty()
    }

    /// Whether reading more would make the buffer grow.
    pub fn is_full(&self) -> bool {
        self.len() >= self.size
    }

    pub fn consume(&mut self, count: usize) {
        self.filled.start = (self.filled.start + count).min(self.filled.end);
        if self.is_empty() {
            self.release();
        }
    }

    /// Takes `range` out of [`Buffer::bytes`].
    pub fn remove(&mut self, range: Range<usize>) {
        let Range { start, end } = self.filled;
        self.storage.copy_within(start + range.end..end, start + range.start);
        self.filled.end -= range.len();
    }

    /// Puts `bytes` in place of everything from `start` on.
    pub fn replace_from(&mut self, start: usize, bytes: &[u8]) {
        let start = self.filled.start + start;
        self.filled.end = start + bytes.len();
        self.storage.resize(self.storage.len().max(self.filled.end), 0);
        self.storage[start..self.filled.end].copy_from_slice(bytes);
    }

    /// Reads once. A full buffer doubles, so the caller bounds how much it lets pile up.
    /// The end of the stream is an error, since the protocol never ends by it.
    pub fn poll_fill(
        &mut self,
        source: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_fill_at_most(source, cx, usize::MAX)
    }

    pub fn poll_fill_at_most(
        &mut self,
        source: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        limit: usize,
    ) -> Poll<io::Result<()>> {
        self.poll_with(limit, |room| Pin::new(source).poll_read(cx, room))
    }

    /// As [`Self::poll_fill_at_most`], but the bytes stay in the socket too.
    pub fn poll_peek(
        &mut self,
        source: &TcpStream,
        cx: &mut Context<'_>,
        limit: usize,
    ) -> Poll<io::Result<()>> {
        self.poll_with(limit, |room| source.poll_peek(cx, room).map_ok(drop))
    }

    fn poll_with(
        &mut self,
        limit: usize,
        read: impl FnOnce(&mut ReadBuf<'_>) -> Poll<io::Result<()>>,
    ) -> Poll<io::Result<()>> {
        self.make_room();
        let end = self.storage.len().min(self.filled.end.saturating_add(limit));
        let mut room = ReadBuf::new(&mut self.storage[self.filled.end..end]);
        let outcome = read(&mut room);
        let count = room.filled().len();
        self.filled.end += count;
        if self.is_empty() {
            self.release();
        }
        ready!(outcome)?;
        Poll::Ready(if count == 0 { Err(super::closed()) } else { Ok(()) })
    }

    pub async fn fill(&mut self, source: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        std::future::poll_fn(|cx| self.poll_fill(source, cx)).await
    }

    fn make_room(&mut self) {
        if self.storage.is_empty() {
            self.storage = take_spare(self.size).unwrap_or_else(|| vec![0; self.size]);
        } else if self.filled.end == self.storage.len() {
            if self.filled.start == 0 {
                self.storage.resize(self.storage.len() * 2, 0);
            } else {
                self.storage.copy_within(self.filled.clone(), 0);
                self.filled = 0..self.len();
            }
        }
    }

    fn release(&mut self) {
        self.filled = 0..0;
        let storage = std::mem::take(&mut self.storage);
        if storage.len() == self.size && self.size >= MIN_SPARE_BYTES {
            // Fails only while the thread is ending.
            let _ = SPARES.try_with(|spares| {
                let mut spares = spares.borrow_mut();
                if spares.len() < (MAX_SPARE_BYTES / storage.len()).max(2) {
                    spares.push(storage);
                }
            });
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.release();
    }
}

fn take_spare(size: usize) -> Option<Vec<u8>> {
    if size < MIN_SPARE_BYTES {
        return None;
    }
    // A spare of another size dates from before a reload, and is let go.
    SPARES.with_borrow_mut(Vec::pop).filter(|spare| spare.len() == size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn bytes_survive_compaction_growth_and_removal() {
        let mut source: &[u8] = b"abcdefghijkl";
        let mut buffer = Buffer::new(4);
        buffer.fill(&mut source).await.unwrap();
        buffer.consume(1);
        buffer.fill(&mut source).await.unwrap();
        assert_eq!(buffer.bytes(), b"bcde");
        buffer.fill(&mut source).await.unwrap();
        buffer.remove(2..5);
        assert_eq!(buffer.bytes(), b"bcghi");
        buffer.consume(5);
        assert!(buffer.storage.is_empty());
        buffer.fill(&mut source).await.unwrap();
        assert_eq!(buffer.bytes(), b"jkl");
        assert_eq!(buffer.fill(&mut source).await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
