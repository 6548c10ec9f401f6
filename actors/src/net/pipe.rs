//! The process's pool of pipes, so that an idle session holds none.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use parking_lot::Mutex;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice, tee};

const PIPE_BYTES: usize = 512 << 10;
/// Together they stay below what Linux lets an ordinary user have. Further queries copy.
const MAX_PIPES: usize = 96;
const MAX_SPARE_PIPES: usize = 8;

static PIPES: Mutex<Pipes> = Mutex::new(Pipes { spare: Vec::new(), lent: 0 });

struct Pipes {
    spare: Vec<Ends>,
    lent: usize,
}

struct Ends {
    outlet: OwnedFd,
    inlet: OwnedFd,
}

/// A pipe that never blocks. Dropping it returns it to the pool, if it is empty.
pub(super) struct Pipe {
    /// Absent only during the drop.
    ends: Option<Ends>,
    held: usize,
}

impl Pipe {
    pub fn borrow() -> Option<Self> {
        let mut pipes = PIPES.lock();
        let new = || {
            let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
            fcntl_setpipe_size(&inlet, PIPE_BYTES).ok().map(|_| Ends { outlet, inlet })
        };
        let ends = (pipes.lent < MAX_PIPES).then(|| pipes.spare.pop().or_else(new))??;
        pipes.lent += 1;
        Some(Self { ends: Some(ends), held: 0 })
    }

    fn ends(&self) -> io::Result<&Ends> {
        self.ends.as_ref().ok_or_else(|| io::ErrorKind::BrokenPipe.into())
    }

    /// How many bytes are in it.
    pub fn held(&self) -> usize {
        self.held
    }

    pub fn take_from(&mut self, source: impl AsFd, limit: usize) -> io::Result<usize> {
        let count = splice(source, None, &self.ends()?.inlet, None, limit, SpliceFlags::NONBLOCK)?;
        self.held += count;
        Ok(count)
    }

    pub fn give_to(&mut self, sink: impl AsFd, limit: usize) -> io::Result<usize> {
        let count = splice(&self.ends()?.outlet, None, sink, None, limit, SpliceFlags::NONBLOCK)?;
        self.held -= count;
        Ok(count)
    }

    /// Shares the pages of as much of `other` as fits, from its start.
    pub fn duplicate(&mut self, other: &Self) -> io::Result<usize> {
        let count = tee(&other.ends()?.outlet, &self.ends()?.inlet, other.held, SpliceFlags::NONBLOCK)?;
        self.held += count;
        Ok(count)
    }

    pub fn read_all(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        out.reserve(self.held);
        while self.held > 0 {
            match rustix::io::read(&self.ends()?.outlet, rustix::buffer::spare_capacity(out))? {
                0 => return Err(super::closed()),
                count => self.held -= count,
            }
        }
        Ok(())
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let mut pipes = PIPES.lock();
        pipes.lent -= 1;
        if self.held == 0 && pipes.spare.len() < MAX_SPARE_PIPES {
            pipes.spare.extend(self.ends.take());
        }
    }
}
