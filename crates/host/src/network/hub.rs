//! An Ethernet hub: what one port sends, all others receive.
//!
//! Sending never waits. A source that can be left unread asks [`Port::has_room`] first, and so loses nothing.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use crate::lock;

/// Sources are left unread while a port has this many bytes waiting.
const BACKLOG: usize = 512 << 10;
/// Frames for a port with this many bytes waiting are dropped.
const MAX_BACKLOG: usize = 32 << 20;
/// What a frame counts for, beside its bytes.
const OVERHEAD: usize = 64;

#[derive(Clone, Default)]
pub struct Hub(Arc<Mutex<Vec<Queue>>>);

#[derive(Default)]
struct Queue {
    frames: VecDeque<Vec<u8>>,
    bytes: usize,
    unplugged: bool,
    /// Whether its owner has been told that there is no room.
    held_back: bool,
    waker: Option<Box<dyn Fn() + Send>>,
}

impl Queue {
    fn push(&mut self, frame: Vec<u8>) {
        if self.bytes < MAX_BACKLOG {
            self.bytes += frame.len() + OVERHEAD;
            self.frames.push_back(frame);
            if self.frames.len() == 1 {
                self.wake();
            }
        }
    }

    fn wake(&self) {
        self.waker.iter().for_each(|waker| waker());
    }
}

impl Hub {
    pub fn port(&self) -> Port {
        let mut queues = lock(&self.0);
        queues.push(Queue::default());
        Port { hub: self.clone(), index: queues.len() - 1 }
    }
}

pub struct Port {
    hub: Hub,
    index: usize,
}

impl Port {
    /// Has `waker` called when a frame comes to an empty queue, and when there is room again. It must not use the hub.
    pub fn set_waker(&self, waker: impl Fn() + Send + 'static) {
        lock(&self.hub.0)[self.index].waker = Some(Box::new(waker));
    }

    pub fn send(&self, frame: Vec<u8>) {
        let mut queues = lock(&self.hub.0);
        let mut others =
            queues.iter_mut().enumerate().filter(|(index, queue)| *index != self.index && !queue.unplugged);
        if let Some((_, first)) = others.next() {
            others.for_each(|(_, queue)| queue.push(frame.clone()));
            first.push(frame);
        }
    }

    /// Whether the other ports keep up.
    pub fn has_room(&self) -> bool {
        let mut queues = lock(&self.hub.0);
        let room = queues.iter().enumerate().all(|(index, queue)| index == self.index || queue.bytes < BACKLOG);
        queues[self.index].held_back |= !room;
        room
    }

    pub fn has_frame(&self) -> bool {
        !lock(&self.hub.0)[self.index].frames.is_empty()
    }

    pub fn receive(&self) -> Option<Vec<u8>> {
        let mut queues = lock(&self.hub.0);
        let queue = &mut queues[self.index];
        let frame = queue.frames.pop_front()?;
        let before = queue.bytes;
        queue.bytes -= frame.len() + OVERHEAD;
        if before >= BACKLOG / 2 && queue.bytes < BACKLOG / 2 {
            release(&mut queues);
        }
        Some(frame)
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        let mut queues = lock(&self.hub.0);
        queues[self.index] = Queue { unplugged: true, ..Queue::default() };
        release(&mut queues);
    }
}

fn release(queues: &mut [Queue]) {
    for queue in queues {
        if std::mem::take(&mut queue.held_back) {
            queue.wake();
        }
    }
}
