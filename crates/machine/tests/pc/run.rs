//! Drives a machine, keeps its inputs, and replays them in other ways.

use std::sync::Arc;

use retake_machine::{BootImages, Description, Epoch, Input, Machine, Output, Shutdown, Step, Stop, Tier};

use crate::random::Random;

const STEP_LIMIT: u64 = 200_000_000;

pub fn small_pc() -> Description {
    Description { memory_mib: 4, ..Description::default() }
}

/// A new machine in the same state.
pub fn copy_of(machine: &Machine) -> Machine {
    let mut copy = Machine::blank(machine.description().clone(), machine.images().clone()).unwrap();
    copy.restore(&machine.save()).unwrap();
    for index in machine.pages_written_since(Epoch::START) {
        copy.restore_page(index, machine.page(index)).unwrap();
    }
    copy
}

pub struct Run {
    pub machine: Machine,
    pub console: Vec<u8>,
    pub resets: usize,
    inputs: Vec<(Step, Input)>,
}

impl Run {
    pub fn new(description: Description, images: impl Into<Arc<BootImages>>) -> Run {
        let machine = Machine::new(description, images.into()).unwrap();
        Run { machine, console: Vec::new(), resets: 0, inputs: Vec::new() }
    }

    pub fn of(images: BootImages) -> Run {
        Run::new(small_pc(), images)
    }

    pub fn apply(&mut self, input: Input) -> &mut Run {
        self.inputs.push((self.machine.position(), input.clone()));
        self.machine.apply(&input);
        self
    }

    /// Runs through idle waits, up to a position, a shutdown or a wait that has no end.
    pub fn go_to(&mut self, until: Step) -> Stop {
        loop {
            let stop = self.machine.run(until);
            for output in self.machine.take_output() {
                match output {
                    Output::Serial { bytes, .. } => self.console.extend(bytes),
                    Output::Reset { .. } => self.resets += 1,
                    other => panic!("unexpected output: {other:?}"),
                }
            }
            if !(stop == Stop::Output || matches!(stop, Stop::Idle { .. }) && self.machine.wait()) {
                return stop;
            }
        }
    }

    pub fn go(&mut self, steps: u64) -> Stop {
        self.go_to(self.machine.position() + steps)
    }

    /// Runs until the guest powers off, checks the replay, and returns the console.
    pub fn finish(&mut self) -> Vec<u8> {
        assert_eq!(self.go(STEP_LIMIT), Stop::Shutdown(Shutdown::PowerOff), "console: {:x?}", self.console);
        self.check_replay(Tier::EagerJit, 40);
        self.console.clone()
    }

    /// Replays with about `stops` stops at random positions. At some it drops the caches, takes a hash, or moves to a
    /// new machine.
    pub fn check_replay(&mut self, tier: Tier, stops: u64) {
        let mut replay = Run::new(self.machine.description().clone(), self.machine.images().clone());
        let end = self.machine.position();
        let mut random = Random(end.0);
        let mut inputs = self.inputs.iter().peekable();
        replay.machine.set_tier(tier);
        while replay.machine.position() < end {
            let position = replay.machine.position();
            if let Some((_, input)) = inputs.next_if(|(step, _)| *step == position) {
                replay.machine.apply(input);
                continue;
            }
            let until =
                (position + 1 + random.below(2 * end.0 / stops + 1)).min(inputs.peek().map_or(end, |next| next.0));
            let stop = replay.go_to(until);
            assert_eq!(replay.machine.position(), until, "the replay ended early with {stop:?}");
            match random.below(stops.max(32) / 8) {
                0 => replay.machine.drop_caches(),
                1 => drop(replay.machine.hash()),
                2 => {
                    replay.machine = copy_of(&replay.machine);
                    replay.machine.set_tier(tier);
                }
                _ => {}
            }
        }
        assert_eq!(replay.console, self.console);
        assert_eq!(replay.machine.hash(), self.machine.hash());
    }
}

/// The console's bytes as little-endian numbers of `size` bytes.
pub fn numbers(console: &[u8], size: usize) -> Vec<u64> {
    console.chunks(size).map(|bytes| bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))).collect()
}

pub fn peek(machine: &Machine, address: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    machine.read_physical(address, &mut bytes);
    bytes
}

pub fn peek_number(machine: &Machine, address: u64, size: usize) -> u64 {
    numbers(&peek(machine, address, size), size)[0]
}

/// Finds the ACPI tables as a guest would, checks their sums, and returns their signatures.
pub fn acpi_tables(machine: &Machine) -> Vec<String> {
    let sums_to_zero = |address, length| peek(machine, address, length).into_iter().fold(0, u8::wrapping_add) == 0;
    let rsdp = (0xe_0000..0x10_0000).step_by(16).find(|&at| peek(machine, at, 8) == b"RSD PTR ").unwrap();
    assert!(sums_to_zero(rsdp, 20));
    let rsdt = peek_number(machine, rsdp + 16, 4);
    let length = |table: u64| peek_number(machine, table + 4, 4) as usize;
    let mut tables = numbers(&peek(machine, rsdt + 36, length(rsdt) - 36), 4);
    assert_eq!(peek(machine, peek_number(machine, tables[0] + 36, 4), 4), b"FACS");
    tables.extend([peek_number(machine, tables[0] + 40, 4), rsdt]);
    assert!(tables.iter().all(|&table| sums_to_zero(table, length(table))));
    tables.into_iter().map(|table| String::from_utf8(peek(machine, table, 4)).unwrap()).collect()
}
