//! A board with just enough in it, and the runs that must all agree.

use retake_engine::{AddressKind, Core, Event, EventKind, Owner, Region, Tier, Watch};
use retake_x86::{Bus, Cpu, Engine, Stop};

use crate::guest::{CODE, DATA, Guest, RAM_BYTES};
use crate::random::Random;

/// A write raises the interrupt whose vector it is.
pub const INTERRUPT_PORT: u32 = 0x20;
pub const NMI_PORT: u32 = 0x21;
/// Bit 1 opens the A20 gate.
pub const A20_PORT: u32 = 0x92;
const MAX_STEPS: u64 = 100_000;

/// Its clock is the step count.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Board {
    pub steps: u64,
    /// The step, the port or address, and the value of every write to a device.
    pub writes: Vec<(u64, u64, u64)>,
    pub task_priority: u8,
    pub tsc_deadline: Option<u64>,
    interrupt: Option<u8>,
    nmi: bool,
    a20: Option<bool>,
    random: u64,
}

impl Bus for Board {
    fn read_port(&mut self, _: &mut Core, _: u64, port: u16, _: usize) -> u32 {
        port.into()
    }

    fn write_port(&mut self, _: &mut Core, elapsed: u64, port: u16, _: usize, value: u32) {
        self.writes.push((self.steps + elapsed, port.into(), value.into()));
        match port.into() {
            INTERRUPT_PORT => self.interrupt = Some(value as u8),
            NMI_PORT => self.nmi = true,
            A20_PORT => self.a20 = Some(value & 2 != 0),
            _ => {}
        }
    }

    fn read_memory(&mut self, _: &mut Core, _: u64, address: u64, _: usize) -> u64 {
        address
    }

    fn write_memory(&mut self, _: &mut Core, elapsed: u64, address: u64, _: usize, value: u64) {
        self.writes.push((self.steps + elapsed, address, value));
    }

    fn interrupt_pending(&self) -> bool {
        self.interrupt.is_some()
    }

    fn acknowledge_interrupt(&mut self) -> u8 {
        self.interrupt.take().unwrap()
    }

    fn timestamp(&mut self, elapsed: u64) -> u64 {
        self.steps + elapsed
    }

    fn random(&mut self) -> u64 {
        self.random += 1;
        self.random
    }

    fn apic_base(&self) -> u64 {
        0xfee0_0900
    }

    fn set_apic_base(&mut self, value: u64) -> bool {
        value == self.apic_base()
    }

    fn task_priority(&self) -> u8 {
        self.task_priority
    }

    fn set_task_priority(&mut self, priority: u8) {
        self.task_priority = priority;
    }

    fn tsc_deadline(&self) -> Option<u64> {
        self.tsc_deadline
    }

    fn set_tsc_deadline(&mut self, _: u64, deadline: Option<u64>) {
        self.tsc_deadline = deadline;
    }

    fn report_float_error(&mut self) {}

    fn report_missing_instruction(&mut self, _: &str) {}
}

pub struct Machine {
    pub cpu: Cpu,
    pub engine: Engine,
    pub board: Board,
    /// With the step count after each.
    pub events: Vec<(u64, Event)>,
    interrupt_at: Option<(u64, u8)>,
}

impl Machine {
    pub fn new(guest: &Guest, tier: Tier) -> Machine {
        let mut engine = Engine::new(RAM_BYTES, tier).unwrap();
        engine.core.set_memory_map(&[Region { start: 0, length: RAM_BYTES as u64, ram_offset: 0, writable: true }]);
        engine.core.write_ram(0, &guest.ram);
        let (cpu, interrupt_at) = (guest.cpu.clone(), guest.interrupt_at);
        Machine { cpu, engine, board: Board::default(), events: Vec::new(), interrupt_at }
    }

    pub fn run(&mut self, mut budget: u64, skip_breakpoint: bool) -> Stop {
        let Machine { cpu, engine, board, .. } = self;
        if let Some((step, _)) = self.interrupt_at {
            budget = budget.min(step - board.steps);
        }
        let (steps, stop) = retake_x86::run(cpu, engine, board, budget, skip_breakpoint);
        assert!(steps <= budget);
        board.steps += steps;
        cpu.validate().unwrap();
        if let Some((_, vector)) = self.interrupt_at.take_if(|(step, _)| *step == board.steps) {
            board.interrupt = Some(vector);
        }
        if std::mem::take(&mut board.nmi) {
            cpu.raise_nmi();
        }
        if let Some(open) = board.a20.take() {
            cpu.set_a20(open);
        }
        self.events.extend(engine.core.take_events().into_iter().map(|event| (board.steps, event)));
        stop
    }

    pub fn is_done(&self) -> bool {
        !self.cpu.can_wake(self.board.interrupt.is_some())
    }

    /// Stops early if the guest halts.
    pub fn run_to(mut self, step: u64) -> Machine {
        while !self.is_done() && self.board.steps < step {
            self.run(step - self.board.steps, true);
        }
        self
    }

    pub fn finish(self) -> Machine {
        let end = self.run_to(MAX_STEPS);
        assert!(end.is_done(), "the guest does not halt: {:x?}", end.cpu);
        end
    }

    pub fn observe_everything(&mut self) {
        use EventKind::*;
        for kind in [SystemCall, ReturnToUser, Exception, Interrupt, AddressSpace] {
            self.engine.core.enable_events(kind, true);
        }
    }

    /// Runs in short slices, while a tool drops caches and moves its breakpoints and watches about.
    pub fn run_in_slices(mut self, step: u64, random: &mut Random, longest: u64) -> Machine {
        self.observe_everything();
        while !self.is_done() && self.board.steps < step {
            let start = DATA + random.below(64);
            let watch = Watch { kind: AddressKind::Virtual, start, length: 8, reads: true, writes: true };
            match random.below(8) {
                0 | 1 => self.engine.drop_caches(),
                2 => self.engine.core.set_breakpoints(Owner::Tool, &[(); 8].map(|()| CODE + random.below(64))),
                3 => self.engine.core.set_watches(Owner::Tool, &[watch]),
                _ => {}
            }
            self.run((1 + random.below(longest)).min(step - self.board.steps), random.below(2) == 0);
        }
        self
    }

    /// Runs a guest to its end in every way, and returns the result on which they agree.
    pub fn agreed(guest: &Guest) -> Machine {
        let reference = Machine::new(guest, Tier::Interpreter).finish();
        let random = &mut Random(reference.board.steps);
        let others = [
            ("on the JIT", Machine::new(guest, Tier::EagerJit).finish()),
            ("by single steps", Machine::new(guest, Tier::Interpreter).run_in_slices(MAX_STEPS, random, 1)),
            ("in slices on the JIT", Machine::new(guest, Tier::EagerJit).run_in_slices(MAX_STEPS, random, 9)),
        ];
        others.iter().for_each(|(how, other)| reference.assert_same(other, how));
        reference
    }

    pub fn assert_same(&self, other: &Machine, how: &str) {
        assert!(other.cpu == self.cpu, "{how}:\n{:x?}\nand not\n{:x?}", other.cpu, self.cpu);
        assert_eq!(other.board, self.board, "{how}");
        let (ram, expected) = (other.engine.core.ram(), self.engine.core.ram());
        assert!(ram == expected, "{how}: RAM at {:x?}", (0..RAM_BYTES).find(|&at| ram[at] != expected[at]));
    }
}
