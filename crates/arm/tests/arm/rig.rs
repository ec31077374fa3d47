//! A processor with some RAM and a board that does next to nothing.

use retake_arm::{Bus, Cpu, Engine, Model, Stop, Timer, TimerRegisters, run};
use retake_engine::{Core, Region, Tier};

pub const RAM_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Board {
    pub interrupt: bool,
    pub timers: [TimerRegisters; 2],
    steps: u64,
}

impl Bus for Board {
    fn read_memory(&mut self, _: &mut Core, _: u64, _: u64, _: usize) -> u64 {
        0
    }

    /// Any write to a device drives the interrupt line.
    fn write_memory(&mut self, _: &mut Core, _: u64, _: u64, _: usize, value: u64) {
        self.interrupt = value != 0;
    }

    fn interrupt_pending(&self) -> bool {
        self.interrupt
    }

    fn counter(&mut self, elapsed: u64) -> u64 {
        self.steps + elapsed
    }

    fn timer(&self, timer: Timer) -> TimerRegisters {
        self.timers[timer as usize]
    }

    fn set_timer(&mut self, _: u64, timer: Timer, registers: TimerRegisters) {
        self.timers[timer as usize] = registers;
    }
}

pub struct Rig {
    pub cpu: Cpu,
    pub engine: Engine,
    pub board: Board,
}

impl Rig {
    pub fn new(tier: Tier) -> Rig {
        let mut engine = Engine::new(RAM_BYTES, tier).unwrap();
        engine.core.set_memory_map(&[Region { start: 0, length: RAM_BYTES as u64, ram_offset: 0, writable: true }]);
        let mut cpu = Cpu::new(Model::Max, 0, 62_500_000);
        cpu.power_on(0, 0);
        Rig { cpu, engine, board: Board::default() }
    }

    pub fn write_code(&mut self, address: u64, code: &[u32]) {
        self.engine
            .core
            .write_ram(address as usize, &code.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());
    }

    /// Runs to an HVC or a halt, in slices of the sizes that `slice` gives.
    pub fn finish(&mut self, mut slice: impl FnMut(&mut Engine) -> u64) -> Stop {
        while self.board.steps < 50_000_000 {
            let budget = slice(&mut self.engine);
            let (steps, stop) = run(&mut self.cpu, &mut self.engine, &mut self.board, budget, false);
            self.board.steps += steps;
            if matches!(stop, Stop::Hypercall | Stop::Halted) {
                return stop;
            }
        }
        panic!("the guest does not end: {:x?}", self.cpu);
    }
}
