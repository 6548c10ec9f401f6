//! Holds on to bytes that were spliced, in case they are needed after all. It shares their pages, and copies
//! only what is asked for or does not fit its pipe.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::sync::LazyLock;

use housegate_proto::Keeper;

use super::pipe::Pipe;

static NOWHERE: LazyLock<Option<File>> = LazyLock::new(|| File::options().write(true).open("/dev/null").ok());

#[derive(Default)]
pub(crate) struct Stash {
    pipe: Option<Pipe>,
    /// The oldest bytes, which have left the pipe.
    spilled: Vec<u8>,
    taken: usize,
    /// For each run, how many bytes before it are of no use.
    leads: VecDeque<usize>,
}

impl Stash {
    /// Whether it has a pipe, or can get one now.
    pub fn is_open(&mut self) -> bool {
        if self.pipe.is_none() && NOWHERE.is_some() {
            self.pipe = Pipe::borrow();
        }
        self.pipe.is_some()
    }

    /// The next run begins after `lead` more bytes.
    pub(super) fn begin_run(&mut self, lead: usize) {
        self.leads.push_back(lead);
    }

    /// Keeps some of what is at the start of `other`, and returns how much.
    pub(super) fn keep(&mut self, other: &Pipe) -> io::Result<usize> {
        let pipe = self.pipe.as_mut().ok_or_else(super::closed)?;
        match pipe.duplicate(other) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                pipe.read_all(&mut self.spilled)?;
                pipe.duplicate(other)
            }
            outcome => outcome,
        }
    }

    pub fn clear(&mut self) {
        self.spilled.clear();
        self.leads.clear();
        self.taken = 0;
        if let (Some(pipe), Some(nowhere)) = (self.pipe.as_mut().filter(|pipe| pipe.held() > 0), &*NOWHERE)
            && (pipe.give_to(nowhere, pipe.held()).is_err() || pipe.held() > 0)
        {
            self.pipe = None;
        }
    }
}

impl Drop for Stash {
    fn drop(&mut self) {
        if self.pipe.is_some() {
            self.clear();
        }
    }
}

impl Keeper for Stash {
    fn take_run(&mut self, length: usize) -> Option<&[u8]> {
        self.pipe.as_mut()?.read_all(&mut self.spilled).ok()?;
        let start = self.taken + self.leads.pop_front()?;
        self.taken = start + length;
        self.spilled.get(start..self.taken)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn runs_come_back_whole_though_they_overflow_the_pipe() {
        let (mut writer, reader) = UnixStream::pair().unwrap();
        let (mut stash, mut pipe) = (Stash::default(), Pipe::borrow().unwrap());
        assert!(stash.is_open());
        for round in 0..2 {
            // Each takes a slot of its own, and a pipe has 128.
            for number in 0..300 {
                stash.begin_run(4);
                writer.write_all(format!("lead{round}{number:03}").as_bytes()).unwrap();
                assert_eq!(pipe.take_from(&reader, 8).unwrap(), 8);
                assert_eq!(stash.keep(&pipe).unwrap(), 8);
                pipe.read_all(&mut Vec::new()).unwrap();
            }
            assert!(!stash.spilled.is_empty());
            // What the first round leaves must not turn up in the second.
            for number in 0..300 * round {
                assert_eq!(stash.take_run(4).unwrap(), format!("{round}{number:03}").as_bytes());
            }
            stash.clear();
        }
        assert_eq!(stash.take_run(4), None);
    }
}
