//! Input that waits for the guest. When the queue is full its source is left unread, so no byte is lost.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use crate::lock;

const CAPACITY: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub enum Received {
    Bytes(Vec<u8>),
    Break,
}

#[derive(Clone, Default)]
pub struct Inbox(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    /// `None` is a break.
    symbols: VecDeque<Option<u8>>,
    ended: bool,
    waker: Option<Arc<dyn Fn() + Send + Sync>>,
}

impl Inbox {
    /// Has `waker` called, on the source's thread, whenever something arrives.
    pub fn set_waker(&self, waker: impl Fn() + Send + Sync + 'static) {
        lock(&self.0.queue).waker = Some(Arc::new(waker));
    }

    /// Adds bytes, waiting for room first.
    pub fn push(&self, bytes: &[u8]) {
        self.extend(bytes.iter().copied().map(Some));
    }

    pub fn push_break(&self) {
        self.extend([None]);
    }

    pub fn len(&self) -> usize {
        lock(&self.0.queue).symbols.len()
    }

    pub fn is_empty(&self) -> bool {
        lock(&self.0.queue).symbols.is_empty()
    }

    /// Takes a break or up to `room` bytes, without waiting.
    pub fn pop(&self, room: usize) -> Option<Received> {
        let mut queue = lock(&self.0.queue);
        if room == 0 {
            return None;
        }
        let (received, count) = match queue.symbols.front()? {
            None => (Received::Break, 1),
            Some(_) => {
                let bytes: Vec<u8> = queue.symbols.iter().take(room).map_while(|&symbol| symbol).collect();
                let count = bytes.len();
                (Received::Bytes(bytes), count)
            }
        };
        if queue.symbols.len() >= CAPACITY {
            self.0.changed.notify_all();
        }
        queue.symbols.drain(..count);
        Some(received)
    }

    /// Copies `source` here until it ends.
    pub(crate) fn fill_from(&self, source: impl Read) {
        read_each(source, |bytes| self.push(bytes));
    }

    /// Says that nothing more will come, which a blocking reader sees as the end of the file.
    pub(crate) fn end(&self) {
        lock(&self.0.queue).ended = true;
        self.0.changed.notify_all();
    }

    fn extend(&self, symbols: impl IntoIterator<Item = Option<u8>>) {
        let waited = self.0.changed.wait_while(lock(&self.0.queue), |queue| queue.symbols.len() >= CAPACITY);
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner);
        queue.symbols.extend(symbols);
        let waker = queue.waker.clone();
        drop(queue);
        self.0.changed.notify_all();
        if let Some(waker) = waker {
            waker();
        }
    }
}

/// Blocking reads, for a protocol server with a thread of its own. Breaks are skipped.
impl Read for Inbox {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let idle = |queue: &mut Queue| queue.symbols.is_empty() && !queue.ended;
            drop(self.0.changed.wait_while(lock(&self.0.queue), idle));
            match self.pop(buffer.len()) {
                Some(Received::Bytes(bytes)) => return bytes.as_slice().read(buffer),
                Some(Received::Break) => {}
                None => return Ok(0),
            }
        }
    }
}

/// Hands each piece of `source` to `consume`, until it ends or fails.
pub(crate) fn read_each(mut source: impl Read, mut consume: impl FnMut(&[u8])) {
    let mut buffer = [0; 4096];
    loop {
        match source.read(&mut buffer) {
            Ok(0) => return,
            Ok(count) => consume(&buffer[..count]),
            Err(error) if crate::outbox::should_retry(&error) => {}
            Err(_) => return,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_larger_than_the_queue_loses_nothing() {
        let sent: Vec<u8> = (0..3 * CAPACITY).map(|i| (i % 251) as u8).collect();
        let (mut inbox, mut received) = (Inbox::default(), Vec::new());
        let source = inbox.clone();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                source.fill_from(&sent[..]);
                source.end();
            });
            inbox.read_to_end(&mut received).unwrap();
        });
        assert!(received == sent);
    }

    #[test]
    fn a_break_keeps_its_place_among_the_bytes() {
        let inbox = Inbox::default();
        inbox.push(b"abc");
        inbox.push_break();
        inbox.push(b"d");
        assert_eq!(inbox.pop(0), None);
        assert_eq!(inbox.pop(2), Some(Received::Bytes(b"ab".to_vec())));
        assert_eq!(inbox.pop(9), Some(Received::Bytes(b"c".to_vec())));
        assert_eq!(inbox.pop(9), Some(Received::Break));
        assert_eq!(inbox.pop(9), Some(Received::Bytes(b"d".to_vec())));
    }
}
