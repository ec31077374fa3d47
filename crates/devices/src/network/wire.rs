//! The sending side of a card's cable. It takes a burst at once and then rests, which bounds the work that one step
//! can ask for, however the guest has laid out its descriptors.

use serde::{Deserialize, Serialize};

use super::{MAX_FRAME, ethernet};
use crate::{Context, Output, Time};

/// A burst and a rest come to about 10 Gbit/s.
const BURST_BYTES: usize = 256 << 10;
const REST: Time = Time::from_micros(200);
/// What a descriptor or a frame counts for, beside its bytes.
const OVERHEAD: usize = 64;
/// The most that a driver can hand over to be cut into segments.
pub const MAX_PACKET: usize = (64 << 10) + 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct Wire {
    card: u8,
    /// When the present burst began, and its bytes so far.
    burst: (Time, usize),
    /// When sending goes on, if it had to stop.
    resume: Time,
}

impl Wire {
    pub fn new(card: u8) -> Wire {
        Wire { card, burst: (Time::ZERO, 0), resume: Time::NEVER }
    }

    /// The same cable after a reset of the controller.
    pub fn fresh(&self) -> Wire {
        Wire::new(self.card)
    }

    /// Whether the controller may take another descriptor. If not, it tries again at the [deadline](Self::deadline).
    pub fn is_free(&mut self, now: Time) -> bool {
        if now - self.burst.0 >= REST {
            self.burst = (now, 0);
        }
        let free = self.burst.1 < BURST_BYTES;
        self.resume = if free { Time::NEVER } else { self.burst.0 + REST };
        free
    }

    pub fn deadline(&self) -> Time {
        self.resume
    }

    pub fn charge(&mut self, bytes: usize) {
        self.burst.1 = self.burst.1.saturating_add(bytes + OVERHEAD);
    }

    /// Sends a frame, unless it has no header or is too long.
    pub fn send(&mut self, context: &mut dyn Context, frame: Vec<u8>) {
        self.charge(frame.len());
        if (ethernet::HEADER..=MAX_FRAME).contains(&frame.len()) {
            context.output(Output::Frame { card: self.card, bytes: frame });
        }
    }
}

/// A packet that is being gathered from descriptors.
#[derive(Default, Serialize, Deserialize)]
pub struct Packet {
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    too_long: bool,
}

impl Packet {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && !self.too_long
    }

    pub fn gather(&mut self, context: &mut dyn Context, wire: &mut Wire, address: u64, length: usize) {
        wire.charge(length);
        let start = self.bytes.len();
        self.too_long |= start + length > MAX_PACKET;
        if !self.too_long {
            self.bytes.resize(start + length, 0);
            context.dma_read(address, &mut self.bytes[start..]);
        }
    }

    /// Ends the packet. One that grew too long is lost.
    pub fn finish(&mut self) -> Option<Vec<u8>> {
        let Packet { bytes, too_long } = std::mem::take(self);
        (!too_long).then_some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_ends_even_when_the_clock_has_run_out() {
        let mut wire = Wire::new(0);
        assert!(wire.is_free(Time::NEVER));
        wire.charge(BURST_BYTES);
        assert!(!wire.is_free(Time::NEVER));
    }
}
