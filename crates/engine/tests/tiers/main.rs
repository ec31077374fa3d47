//! Rung 2 of the test ladder: the JIT against the interpreter, on random programs that fault, rewrite their own code
//! and page table, and are stopped, watched and robbed of their caches at random.
//!
//! `RETAKE_SEEDS` sets how many programs each test runs.
#![allow(clippy::disallowed_methods, reason = "the test is the host")]

mod random;
mod toy;

use random::Random;
use retake_engine::uop::{Reg, VectorReg};
use retake_engine::{AddressKind, Engine, Epoch, Event, Exit, Flags, Mode, Owner, PAGE_SIZE, Region, Tier, Watch};
use toy::{DATA, INSTRUCTION_BYTES, POINTERS, PRESENT, Routine, TABLES, Toy, WRITABLE};

const PAGE: u64 = PAGE_SIZE as u64;
const RAM_PAGES: u64 = 24;
const CODE: std::ops::Range<u64> = 2 * PAGE..5 * PAGE;
const STEPS: u64 = 60_000;
/// So often the program is moved to one of a few places, so that it leaves its loops and its code gets hot.
const ROUND: u64 = 400;

impl Random {
    fn instruction(&mut self) -> u64 {
        CODE.start + self.below((CODE.end - CODE.start) / INSTRUCTION_BYTES) * INSTRUCTION_BYTES
    }
}

#[derive(Debug, PartialEq)]
struct State {
    pc: u64,
    mode: Mode,
    flags: Flags,
    registers: Vec<u64>,
    vectors: [u128; 2],
    device: u64,
    /// The step and place of each breakpoint that was reached, and each watched access.
    observed: Vec<(u64, Result<u64, Event>)>,
}

struct Run {
    engine: Engine<Routine>,
    seed: u64,
    device: u64,
    observed: Vec<(u64, Result<u64, Event>)>,
}

impl Run {
    fn new(seed: u64, tier: Tier) -> Run {
        let mut random = Random(seed);
        let mut engine = Engine::new((RAM_PAGES * PAGE) as usize, tier).unwrap();
        let core = &mut engine.core;
        core.set_memory_map(&[Region { start: 0, length: RAM_PAGES * PAGE, ram_offset: 0, writable: true }]);
        let bytes: Vec<u8> = (CODE.start..RAM_PAGES * PAGE).map(|_| random.next() as u8).collect();
        core.write_ram(CODE.start as usize, &bytes);
        for (table, page) in TABLES.into_iter().flat_map(|table| (0..64).map(move |page| (table, page))) {
            // Most pages map themselves. Others are absent, read-only, aliases or devices.
            let entry = match random.below(16) {
                0 if !CODE.contains(&(page * PAGE)) => 0,
                1 => (page % RAM_PAGES * PAGE) | PRESENT,
                2 => (random.below(RAM_PAGES + 4) * PAGE) | PRESENT | WRITABLE,
                _ => (page % RAM_PAGES * PAGE) | PRESENT | WRITABLE,
            };
            core.write_ram((table + page * 8) as usize, &entry.to_le_bytes());
        }
        Run { engine, seed, device: 0, observed: Vec::new() }
    }

    fn observe(&mut self) {
        let mut random = Random(!self.seed);
        let breakpoints: Vec<u64> = (0..12).map(|_| random.instruction()).collect();
        self.engine.core.set_breakpoints(Owner::Tool, &breakpoints);
        let watches = [AddressKind::Virtual, AddressKind::Physical].map(|kind| Watch {
            kind,
            start: random.below(16 * PAGE),
            length: 2000,
            reads: random.below(2) == 0,
            writes: true,
        });
        self.engine.core.set_watches(Owner::Tool, &watches);
    }

    fn start_round(&mut self, round: u64) {
        let (mut place, mut random) = (Random(self.seed ^ (round % 5) << 32), Random(self.seed ^ round << 40));
        let core = &mut self.engine.core;
        core.pc = place.instruction() + if round.is_multiple_of(7) { RAM_PAGES * PAGE } else { 0 };
        for pointer in POINTERS {
            core.registers_mut()[Reg(pointer)] = match random.below(24) {
                0 => core.pc + random.below(200),
                1 if round > 100 => random.below(200),
                2..6 => (6 + random.below(10)) * PAGE - 64 + random.below(128),
                _ => 6 * PAGE + place.below(10 * PAGE),
            };
        }
        core.registers_mut()[Reg(DATA.start + random.below(8) as u8)] = random.below(100);
    }

    fn run_to(&mut self, end: u64) {
        while self.engine.core.steps() < end {
            let steps = self.engine.core.steps();
            if steps.is_multiple_of(ROUND) {
                self.start_round(steps / ROUND);
            }
            let Engine { core, code, .. } = &mut self.engine;
            if core.has_breakpoint(Owner::Tool, core.pc) {
                self.observed.push((steps, Ok(core.pc)));
            }
            core.set_budget((end - steps).min(ROUND - steps % ROUND));
            match code.run(&mut Toy { core, device: &mut self.device }) {
                Ok(Exit::Breakpoint) => assert!(core.has_breakpoint(Owner::Tool, core.pc)),
                Ok(_) => {}
                Err(_) => {
                    core.count_steps(1);
                    let in_code =
                        (CODE.start..CODE.end).contains(&(core.pc % (RAM_PAGES * PAGE))) && core.pc < 64 * PAGE;
                    core.pc = if in_code { core.pc + INSTRUCTION_BYTES } else { Random(core.pc % 3).instruction() };
                }
            }
            let steps = core.steps();
            self.observed.extend(core.take_events().into_iter().map(|event| (steps, Err(event))));
        }
    }

    fn state(&mut self) -> State {
        let (core, registers) = (&self.engine.core, self.engine.core.registers());
        State {
            pc: core.pc,
            mode: core.mode(),
            flags: registers.flags(),
            registers: (DATA.start..POINTERS.end).map(|reg| registers[Reg(reg)]).collect(),
            vectors: [0, 1].map(|reg| registers[VectorReg(reg)]),
            device: self.device,
            observed: std::mem::take(&mut self.observed),
        }
    }
}

/// Runs each program on both engines, and compares them at random steps. `disturb` gets the second one in between.
fn compare(tier: Tier, observe: [bool; 2], mut disturb: impl FnMut(&mut Run, &mut Random)) {
    let seeds = std::env::var("RETAKE_SEEDS").map_or(40, |seeds| seeds.parse().unwrap());
    let (mut traces, mut invalidated, mut observed, mut detours) = (0, 0, 0, 0);
    for seed in 0..seeds {
        let (mut runs, mut random) = ([Run::new(seed, Tier::Interpreter), Run::new(seed, tier)], Random(seed << 20));
        runs.iter_mut().zip(observe).filter(|(_, observe)| *observe).for_each(|(run, _)| run.observe());
        let (mut step, mut epoch, mut ram) = (0, Epoch::default(), vec![0; (RAM_PAGES * PAGE) as usize]);
        while step < STEPS {
            step += 1 + random.below(600);
            let [expected, mut found] = runs.each_mut().map(|run| {
                run.run_to(step);
                run.state()
            });
            observed += found.observed.len();
            if !observe[0] {
                found.observed.clear();
            }
            assert_eq!(expected, found, "seed {seed}, step {step}");
            if random.below(8) == 0 || step >= STEPS {
                // Keeping a copy of RAM from the written pages alone tests the epochs too.
                let core = &mut runs[1].engine.core;
                for range in core.pages_written_since(epoch).map(|page| page * PAGE_SIZE..(page + 1) * PAGE_SIZE) {
                    ram[range.clone()].copy_from_slice(&core.ram()[range]);
                }
                epoch = core.end_epoch();
                assert!(runs[0].engine.core.ram() == ram, "RAM differs: seed {seed}, step {step}");
            }
            disturb(&mut runs[1], &mut random);
        }
        let statistics = runs[1].engine.code.statistics();
        (traces, invalidated) = (traces + statistics.traces_compiled, invalidated + statistics.blocks_invalidated);
        detours += statistics.detours_compiled;
    }
    let has_jit = tier != Tier::Interpreter && cfg!(all(target_arch = "x86_64", target_os = "linux"));
    assert_eq!((traces > 0, detours > 0), (has_jit, has_jit));
    assert!(invalidated > 0);
    assert_eq!(observed > 0, observe[1]);
}

#[test]
fn compiled_code_matches_the_interpreter() {
    compare(Tier::EagerJit, [false; 2], |_, _| {});
}

#[test]
fn hot_traces_match_the_interpreter() {
    compare(Tier::Jit, [false; 2], |_, _| {});
}

#[test]
fn dropping_caches_changes_nothing() {
    for tier in [Tier::Interpreter, Tier::EagerJit] {
        compare(tier, [false; 2], |run, random| match random.below(8) {
            0 => run.engine.drop_caches(),
            1..4 => run.engine.core.flush_tlb(),
            _ => {}
        });
    }
}

#[test]
fn observers_see_the_same_on_both_tiers() {
    compare(Tier::EagerJit, [true; 2], |_, _| {});
}

#[test]
fn observers_change_nothing() {
    compare(Tier::Jit, [false, true], |_, _| {});
}
