//! Random machine code, on the JIT against the interpreter, in whole machines with timers, faults and paging.
//!
//! The JIT's machine is also stopped at random, loses its caches, and has breakpoints and watches. None of it may show.

pub mod aarch64;
mod x86;
mod x86_program;

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use retake_machine::{AddressKind, BootImages, Description, Machine, Output, Step, Tier, Time, Watch};

use crate::Random;
use crate::guests::{differences, run_to};

const BOOT_STEPS: Step = Step(100);
const ROUNDS: usize = 10;
/// More than a trace has, since the last steps before a stop are interpreted.
const STEPS_SHOWN: u64 = 130;

/// A program, with all that it runs in.
struct Guest {
    description: Description,
    /// It starts a timer, and spins.
    images: Arc<BootImages>,
    /// Replaces the start of RAM after the boot.
    memory: Vec<u8>,
    /// The address of each instruction.
    code: Vec<u64>,
    data: Range<u64>,
    /// Makes a processor's saved state, somewhere in the program.
    processor: Box<MakeProcessor>,
}

type MakeProcessor = dyn Fn(&mut Random, usize) -> Vec<u8>;

pub fn x86(random: &mut Random) -> bool {
    compare(&x86::guest(random), random.bits())
}

pub fn aarch64(random: &mut Random) -> bool {
    compare(&aarch64::guest(random), random.bits())
}

fn vary(description: Description, random: &mut Random) -> Description {
    Description {
        processors: if random.one_in(6) { 2 } else { 1 },
        memory_mib: 4,
        step_cost: Time::from_nanos(1 + random.size(16)),
        vga: false,
        schedule_seed: random.bits(),
        chaos: true,
        ..description
    }
}

fn compare(guest: &Guest, seed: u64) -> bool {
    crate::caps::make_room_for_two_code_caches();
    let mut pair = Pair::play(guest, seed, u64::MAX);
    if pair.differences().is_empty() {
        return pair.compiled.statistics().entries > 0 || !Tier::jit_is_available();
    }
    let (mut good, mut bad) = (0, pair.steps);
    while good + 1 < bad {
        let middle = good.midpoint(bad);
        let mut shorter = Pair::play(guest, seed, middle);
        if shorter.differences().is_empty() { good = middle } else { (bad, pair) = (middle, shorter) }
    }
    let listing = listing(&mut Pair::play(guest, seed, bad.saturating_sub(STEPS_SHOWN)).interpreted);
    let parts = pair.differences();
    panic!("the tiers differ after {bad} steps, in {parts:?}. The last steps:\n{listing}{}", pair.details());
}

fn listing(machine: &mut Machine) -> String {
    let mut text = String::new();
    for _ in 0..STEPS_SHOWN {
        let (processor, mut bytes) = (machine.current_processor(), [0; Machine::MAX_INSTRUCTION_BYTES]);
        let pc = machine.place(processor).pc;
        machine.read_virtual(processor, pc, &mut bytes);
        writeln!(text, "cpu{processor} {pc:8x}  {}", machine.disassemble(processor, pc, &bytes, None).1).unwrap();
        run_to(machine, machine.position() + 1);
    }
    text
}

struct Pair {
    interpreted: Machine,
    compiled: Machine,
    steps: u64,
}

impl Pair {
    /// Runs both machines for `limit` steps at most, or to the end of the first round after which they differ.
    fn play(guest: &Guest, seed: u64, limit: u64) -> Pair {
        let random = &mut Random::new(seed);
        let [interpreted, compiled] = [Tier::Interpreter, random.pick(&[Tier::Jit, Tier::EagerJit])].map(|tier| {
            let mut machine = Machine::new(guest.description.clone(), guest.images.clone()).unwrap();
            machine.set_tier(tier);
            run_to(&mut machine, BOOT_STEPS);
            machine
        });
        let mut pair = Pair { interpreted, compiled, steps: 0 };
        let (mut state, is_disturbed) = (pair.interpreted.save(), random.one_in(2));
        for round in 0..ROUNDS {
            if round == 0 || !random.one_in(3) {
                for index in 0..pair.interpreted.processor_count() {
                    state.parts.insert(format!("cpu{index}"), (guest.processor)(random, index).into());
                }
                for machine in [&mut pair.interpreted, &mut pair.compiled] {
                    machine.restore(&state).unwrap();
                    for (number, page) in guest.memory.as_chunks().0.iter().enumerate() {
                        machine.restore_page(number, page).unwrap();
                    }
                }
            }
            let most = (100 + random.size(20_000) + random.size(20_000)).min(limit - pair.steps);
            let steps = run_up_to_reset(&mut pair.interpreted, most);
            let until = pair.interpreted.position();
            let disturbances = &mut Random::new(random.bits());
            while is_disturbed && pair.compiled.position() < until {
                disturb(&mut pair.compiled, guest, disturbances);
                let stop = pair.compiled.position() + 1 + disturbances.below(2000);
                run_to(&mut pair.compiled, stop.min(until));
            }
            run_to(&mut pair.compiled, until);
            pair.steps += steps;
            if pair.steps == limit || !pair.differences().is_empty() {
                break;
            }
        }
        pair
    }

    fn differences(&mut self) -> Vec<String> {
        differences(&mut self.interpreted, &mut self.compiled)
    }

    fn details(&self) -> String {
        let (Pair { interpreted, compiled, .. }, mut text) = (self, String::new());
        for processor in 0..interpreted.processor_count() {
            for register in interpreted.registers() {
                let [right, wrong] = [interpreted, compiled].map(|machine| machine.read_register(processor, &register));
                if right != wrong {
                    writeln!(text, "cpu{processor} {} is {wrong:#x}, not {right:#x}", register.name).unwrap();
                }
            }
        }
        let pages = 0..interpreted.page_count();
        let bytes = pages.flat_map(|page| interpreted.page(page).iter().zip(compiled.page(page)));
        for (offset, (right, wrong)) in bytes.enumerate().filter(|(_, (right, wrong))| right != wrong).take(16) {
            writeln!(text, "RAM at {offset:#x} is {wrong:#x}, not {right:#x}").unwrap();
        }
        text
    }
}

/// Gives the steps taken. A guest that keeps resetting would cost much and show nothing.
fn run_up_to_reset(machine: &mut Machine, most: u64) -> u64 {
    let start = machine.position();
    while machine.position() < start + most {
        let output = run_to(machine, (machine.position() + 100).min(start + most));
        if output.iter().any(|output| matches!(output, Output::Reset { .. })) {
            break;
        }
    }
    machine.position() - start
}

fn disturb(machine: &mut Machine, guest: &Guest, random: &mut Random) {
    let watch = Watch {
        kind: random.pick(&[AddressKind::Virtual, AddressKind::Physical]),
        start: guest.data.start + random.below(guest.data.end - guest.data.start),
        length: 1 + random.size(64),
        reads: random.one_in(2),
        writes: true,
    };
    match random.below(16) {
        0 => machine.drop_caches(),
        1 => drop(machine.hash()),
        2 => machine.set_breakpoints(&[random.pick(&guest.code)]),
        3 => machine.set_watches(&[watch]),
        4 | 5 => machine.set_breakpoints(&[]),
        6 | 7 => machine.set_watches(&[]),
        _ => {}
    }
}

/// Fills memory with numbers of the kinds that instructions take.
fn fill(memory: &mut [u8], random: &mut Random) {
    memory.as_chunks_mut().0.fill_with(|| random.vector().to_le_bytes());
}
