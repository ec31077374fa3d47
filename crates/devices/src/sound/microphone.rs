//! Sound that waits for the guest to record it. When none is left, the guest records silence.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{Resampler, SAMPLE_BYTES, Sample, from_bytes};
use crate::require;

/// The rates, in hertz, at which sound may come in.
pub const RATES: RangeInclusive<u32> = 4000..=192_000;
/// Enough to outlast the guest time that passes between two inputs.
const CAPACITY: usize = 64 << 10;

#[derive(Default, Serialize, Deserialize)]
pub struct Microphone {
    rate: u32,
    #[serde(with = "serde_bytes")]
    waiting: Vec<u8>,
    resampler: Resampler,
}

impl Microphone {
    /// In samples.
    pub fn room(&self) -> usize {
        CAPACITY - self.waiting.len() / SAMPLE_BYTES
    }

    /// Samples past the room are dropped. A new rate applies to those that wait, too.
    pub fn add(&mut self, rate: u32, bytes: &[u8]) {
        self.rate = rate.clamp(*RATES.start(), *RATES.end());
        self.waiting.extend_from_slice(&bytes[..(bytes.len() / SAMPLE_BYTES).min(self.room()) * SAMPLE_BYTES]);
    }

    pub fn record(&mut self, rate: u32, count: usize) -> Vec<Sample> {
        let mut stream = self.waiting.as_chunks().0.iter().copied().map(from_bytes);
        let mut samples: Vec<_> =
            std::iter::from_fn(|| self.resampler.next(self.rate.max(1), rate, &mut stream)).take(count).collect();
        samples.resize(count, [0; 2]);
        let taken = self.waiting.len() - stream.len() * SAMPLE_BYTES;
        self.waiting.drain(..taken);
        samples
    }

    pub fn check(&self) -> Result<(), String> {
        require(self.waiting.len() <= CAPACITY * SAMPLE_BYTES, "too much sound waits at the microphone")
    }
}
