//! Whose turn it is, when there are several processors.
//!
//! Turns are measured in steps and drawn from a generator that is part of the state, so stopping never changes them.

use serde::{Deserialize, Serialize};

const SHORTEST_TURN: u64 = 8192;
const TURN_SPREAD: u64 = 32_768;
/// A chaotic turn has up to two to this power steps, and each order of magnitude is as likely as the next.
const CHAOS_MAGNITUDES: u64 = 18;

/// One bit for each processor.
pub type ProcessorSet = u32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedule {
    current: u8,
    steps_left: u64,
    generator: u64,
}

impl Schedule {
    pub fn new(seed: u64) -> Schedule {
        Schedule { current: 0, steps_left: SHORTEST_TURN, generator: seed }
    }

    #[inline]
    pub fn current(&self) -> usize {
        self.current.into()
    }

    /// The most steps that the current processor may take. One that is alone is not sliced.
    #[inline]
    pub fn allowance(&self, runnable: ProcessorSet) -> u64 {
        if contended(runnable) { self.steps_left.max(1) } else { u64::MAX }
    }

    /// Counts steps that were taken while `runnable` held. `yielded` gives up the rest of the turn.
    #[inline]
    pub fn spend(&mut self, runnable: ProcessorSet, steps: u64, yielded: bool) {
        if contended(runnable) {
            self.steps_left = if yielded { 0 } else { self.steps_left.saturating_sub(steps) };
        }
    }

    /// Passes the turn on if it is over. A second call changes nothing.
    #[inline]
    pub fn settle(&mut self, runnable: ProcessorSet, chaos: bool) {
        if runnable == 0 || runnable >> self.current & 1 != 0 && self.steps_left > 0 {
            return;
        }
        let after = if chaos {
            // Any runnable processor, the same one included.
            let nth = self.draw() % u64::from(runnable.count_ones());
            (0..nth).fold(runnable, |set, _| set & (set - 1))
        } else {
            runnable & !1 << self.current
        };
        self.current = if after != 0 { after } else { runnable }.trailing_zeros() as u8;
        let (shortest, spread) =
            if chaos { (1, 2 << (self.draw() % CHAOS_MAGNITUDES)) } else { (SHORTEST_TURN, TURN_SPREAD) };
        self.steps_left = shortest + self.draw() % spread;
    }

    /// SplitMix64.
    fn draw(&mut self) -> u64 {
        self.generator = self.generator.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.generator ^ self.generator >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }
}

#[inline]
fn contended(runnable: ProcessorSet) -> bool {
    runnable & runnable.wrapping_sub(1) != 0
}
