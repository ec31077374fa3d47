//! The receiving side of a serial port: its FIFO, and the far end of the line, a queue of the host's bytes.
//!
//! The queue never overruns the receiver. The port decides when its guest is listening, and takes a burst then.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::{Time, require};

const QUEUE_SIZE: usize = 4096;
const FIFO_SIZE: usize = 16;
/// The pause before each burst, which leaves the guest time to do more than take interrupts.
const BURST_GAP: Time = Time::from_micros(200);
/// More reads of the status in a row than a driver makes in order to send.
const POLLS_OF_A_LISTENER: u8 = 4;

/// A byte in the low bits, and these flags.
pub type Character = u16;
pub const BREAK: Character = 1 << 8;
pub const LOOPED_BACK: Character = 1 << 9;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SerialLine {
    pub fifo: VecDeque<Character>,
    queue: VecDeque<Character>,
    next_burst: Option<Time>,
    polls: u8,
}

/// A port whose FIFO is off holds one character.
fn capacity(fifo_enabled: bool) -> usize {
    if fifo_enabled { FIFO_SIZE } else { 1 }
}

impl SerialLine {
    pub fn room(&self) -> usize {
        QUEUE_SIZE.saturating_sub(self.queue.len() + self.fifo.len())
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.queue.extend(bytes.iter().take(self.room()).map(|&byte| Character::from(byte)));
    }

    pub fn send_break(&mut self) {
        if self.room() > 0 {
            self.queue.push_back(BREAK);
        }
    }

    pub fn is_full(&self, fifo_enabled: bool) -> bool {
        self.fifo.len() >= capacity(fifo_enabled)
    }

    pub fn loop_back(&mut self, character: Character) {
        self.fifo.push_back(character | LOOPED_BACK);
    }

    pub fn has_burst(&self) -> bool {
        self.fifo.is_empty() && !self.queue.is_empty()
    }

    pub fn take_burst(&mut self, fifo_enabled: bool) {
        if self.has_burst() {
            self.fifo.extend(self.queue.drain(..capacity(fifo_enabled).min(self.queue.len())));
        }
    }

    /// Sets the [`deadline`](Self::deadline) when a burst comes to be `wanted`, and keeps it while it is.
    pub fn plan_burst(&mut self, now: Time, wanted: bool) {
        self.next_burst = wanted.then(|| self.next_burst.unwrap_or(now + BURST_GAP));
    }

    pub fn deadline(&self) -> Time {
        self.next_burst.unwrap_or(Time::NEVER)
    }

    /// Counts a read of the status, and tells whether the guest is waiting for input.
    pub fn poll(&mut self) -> bool {
        self.polls = self.polls.saturating_add(1).min(POLLS_OF_A_LISTENER);
        self.polls == POLLS_OF_A_LISTENER
    }

    pub fn end_polling(&mut self) {
        self.polls = 0;
    }

    /// The host's bytes go back to the queue.
    pub fn clear_fifo(&mut self) {
        for character in self.fifo.drain(..).rev().filter(|character| character & LOOPED_BACK == 0) {
            self.queue.push_front(character);
        }
    }

    /// Only the host's bytes outlast a reset.
    pub fn after_reset(&mut self) -> SerialLine {
        self.clear_fifo();
        SerialLine { queue: std::mem::take(&mut self.queue), ..SerialLine::default() }
    }

    pub fn check(&self) -> Result<(), String> {
        require(self.fifo.len() <= FIFO_SIZE && self.queue.len() <= QUEUE_SIZE, "too many bytes are queued")
    }
}
