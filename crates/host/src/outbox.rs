//! Output on its way to the host. Sending never waits for the reader: a backlog grows in memory, then in a
//! temporary file.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use crate::lock;

const MEMORY_BACKLOG: usize = 4 << 20;
const SPILL_READ: u64 = 64 << 10;

#[derive(Clone)]
pub struct Outbox(Arc<Sender>);

/// Ends the thread when the last clone of the outbox is dropped.
struct Sender(Arc<Shared>);

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

#[derive(Default)]
struct Backlog {
    memory: Vec<u8>,
    /// What came after `memory`.
    spill: Option<Spill>,
    writing: bool,
    closed: bool,
    failure: Option<io::Error>,
}

struct Spill {
    file: File,
    read: u64,
    written: u64,
}

impl Outbox {
    pub fn new(sink: impl Write + Send + 'static) -> Self {
        let shared = Arc::new(Shared::default());
        let outbox = Self(Arc::new(Sender(shared.clone())));
        thread::spawn(move || shared.deliver(sink));
        outbox
    }

    pub fn send(&self, bytes: &[u8]) {
        let shared = &self.0.0;
        let mut backlog = lock(&shared.backlog);
        if backlog.failure.is_none() {
            backlog.failure = backlog.push(bytes).err();
            shared.changed.notify_all();
        }
    }

    /// Gives up on the reader, as if it had left.
    pub fn abandon(&self) {
        lock(&self.0.0.backlog).failure.get_or_insert(io::ErrorKind::BrokenPipe.into());
        self.0.0.changed.notify_all();
    }

    /// Gives a reader that may never come this long to take everything.
    pub fn linger(&self, patience: Duration) {
        let shared = &self.0.0;
        drop(shared.changed.wait_timeout_while(lock(&shared.backlog), patience, Backlog::is_busy));
    }

    /// Waits until the host has taken everything, and reports why it could not. A reader that left is no error.
    pub fn drain(&self) -> io::Result<()> {
        let shared = &self.0.0;
        match &shared
            .changed
            .wait_while(lock(&shared.backlog), Backlog::is_busy)
            .unwrap_or_else(PoisonError::into_inner)
            .failure
        {
            Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(io::Error::new(error.kind(), error.to_string()))
            }
            _ => Ok(()),
        }
    }
}

impl Write for Outbox {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        lock(&self.0.backlog).closed = true;
        self.0.changed.notify_all();
    }
}

impl Shared {
    fn deliver(&self, mut sink: impl Write) {
        let mut backlog = lock(&self.backlog);
        while backlog.failure.is_none() {
            let idle = |backlog: &mut Backlog| backlog.is_empty() && !backlog.closed;
            backlog = self.changed.wait_while(backlog, idle).unwrap_or_else(PoisonError::into_inner);
            if backlog.is_empty() {
                return;
            }
            let piece = backlog.pop();
            backlog.writing = true;
            drop(backlog);
            let outcome = piece.and_then(|piece| write_patiently(&mut sink, &piece));
            backlog = lock(&self.backlog);
            backlog.writing = false;
            backlog.failure = backlog.failure.take().or(outcome.err());
            self.changed.notify_all();
        }
    }
}

impl Backlog {
    fn is_busy(&mut self) -> bool {
        self.failure.is_none() && (self.writing || !self.is_empty())
    }

    fn is_empty(&self) -> bool {
        self.memory.is_empty() && self.spill.is_none()
    }

    fn push(&mut self, bytes: &[u8]) -> io::Result<()> {
        let spill = match &mut self.spill {
            Some(spill) => spill,
            None if self.memory.len() < MEMORY_BACKLOG => return self.memory.write_all(bytes),
            none => none.insert(Spill { file: tempfile::tempfile()?, read: 0, written: 0 }),
        };
        spill.file.write_all_at(bytes, spill.written)?;
        spill.written += bytes.len() as u64;
        Ok(())
    }

    fn pop(&mut self) -> io::Result<Vec<u8>> {
        let Some(spill) = self.spill.as_mut().filter(|_| self.memory.is_empty()) else {
            return Ok(std::mem::take(&mut self.memory));
        };
        let mut piece = vec![0; (spill.written - spill.read).min(SPILL_READ) as usize];
        spill.file.read_exact_at(&mut piece, spill.read)?;
        spill.read += piece.len() as u64;
        self.spill.take_if(|spill| spill.read == spill.written);
        Ok(piece)
    }
}

fn write_patiently(sink: &mut impl Write, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match sink.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => bytes = &bytes[count..],
            Err(error) if should_retry(&error) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Whether to try again, after a pause if need be: an inherited descriptor may be non-blocking.
pub fn should_retry(error: &io::Error) -> bool {
    if error.kind() == io::ErrorKind::WouldBlock {
        thread::sleep(Duration::from_millis(5));
    }
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn an_unread_pipe_holds_nothing_up_and_loses_nothing() {
        let sent: Vec<u8> = (0..3 * MEMORY_BACKLOG).map(|i| (i % 251) as u8).collect();
        let (mut reader, writer) = io::pipe().unwrap();
        let outbox = Outbox::new(writer);
        sent.chunks(10_000).for_each(|piece| outbox.send(piece));
        assert!(lock(&outbox.0.0.backlog).spill.is_some());
        drop(outbox);
        let mut received = Vec::new();
        reader.read_to_end(&mut received).unwrap();
        assert!(received == sent);
    }

    #[test]
    fn a_full_disk_is_reported_and_a_departed_reader_is_not() {
        let full = Outbox::new(File::options().write(true).open("/dev/full").unwrap());
        full.send(b"x");
        assert_eq!(full.drain().unwrap_err().kind(), io::ErrorKind::StorageFull);
        let departed = Outbox::new(io::pipe().unwrap().1);
        departed.send(b"x");
        departed.drain().unwrap();
    }
}
