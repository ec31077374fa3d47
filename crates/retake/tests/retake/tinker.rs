//! The guest in tests/tinker, which drives every device that it finds.

use std::collections::BTreeSet;

use crate::support::{Folder, Running};

/// Makes the tinker stop, after a report.
pub const FAREWELL: u8 = 4;

/// Builds it as `tinker`, and gives its bytes.
pub fn build(folder: &Folder, architecture: &str) -> Vec<u8> {
    let mut builder = folder.program(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tinker/build"));
    builder.env("CC", if architecture == "aarch64" { "aarch64-linux-gnu-gcc" } else { "gcc" });
    Running::start(builder.args([architecture, "tinker"])).finish().success();
    folder.read("tinker")
}

/// What its report says that it has done.
pub fn deeds(console: &str) -> BTreeSet<&str> {
    assert!(!console.contains("\nfailed: "), "{console}");
    console.lines().filter_map(|line| line.strip_prefix("did ")?.split(' ').next()).collect()
}

/// xorshift*, so that a seed names a run.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1)
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 ^= self.0 >> 12;
        self.0 ^= self.0 << 25;
        self.0 ^= self.0 >> 27;
        (self.0.wrapping_mul(0x2545_f491_4f6c_dd1d) >> 16) % limit
    }

    pub fn bytes(&mut self, count: u64) -> Vec<u8> {
        (0..count).map(|_| self.below(256) as u8).collect()
    }

    /// Printable ASCII.
    pub fn text(&mut self, count: u64) -> Vec<u8> {
        (0..count).map(|_| b' ' + self.below(95) as u8).collect()
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// A broadcast, which every card takes.
    pub fn frame(&mut self, most_bytes: u64) -> Vec<u8> {
        let length = 54 + self.below(most_bytes - 59);
        [vec![0xff; 6], self.bytes(length)].concat()
    }
}
