//! Seeded fuzzing of what files, clients and guests can reach. `docs/fuzzing.md` says how to run it.

mod caps;
mod code;
mod guests;
mod random;
mod supervisor;

use std::process::ExitCode;

use crate::random::Random;

pub struct Target {
    name: &'static str,
    /// How many seeds the quick form tries.
    quick: u64,
    /// Tries one input, and tells whether it got past the first checks. Any panic is a finding.
    case: fn(&mut Random) -> bool,
}

const fn target(name: &'static str, quick: u64, case: fn(&mut Random) -> bool) -> Target {
    Target { name, quick, case }
}

const TARGETS: &[Target] = &[target("code-x86", 60, code::x86), target("code-aarch64", 40, code::aarch64)];

fn main() -> ExitCode {
    supervisor::main(TARGETS)
}
