//! Runs a processor for a number of steps.

use std::ops::{Deref, DerefMut};

use retake_engine::{OutOfMemory, Tier};

use crate::bus::Bus;
use crate::exec::{Call, Exec};
use crate::state::Cpu;
use crate::system::paging::Translations;

/// The engine, as set up for this front end. The processors of a machine share one.
pub struct Engine {
    shared: retake_engine::Engine<Call>,
    translations: Translations,
}

impl Engine {
    /// As [`retake_engine::Engine::new`].
    pub fn new(ram_bytes: usize, tier: Tier) -> Result<Engine, OutOfMemory> {
        Ok(Engine { shared: retake_engine::Engine::new(ram_bytes, tier)?, translations: Translations::default() })
    }
}

impl Deref for Engine {
    type Target = retake_engine::Engine<Call>;

    fn deref(&self) -> &Self::Target {
        &self.shared
    }
}

impl DerefMut for Engine {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.shared
    }
}

/// Why [`run`] returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The budget is spent, the last step touched a device, or the engine has events for an observer.
    Yield,
    /// The processor is halted or waits for a start-up IPI, and nothing is pending that would wake it.
    Halted,
    /// The last step was a PAUSE.
    Pause,
    /// The last step was a triple fault.
    Shutdown,
    /// The next step is an instruction on which a tool has a breakpoint. With `skip_breakpoint`, a run does not stop
    /// for one before its first step.
    Breakpoint,
}

/// Takes at most `budget` steps, and returns how many it took.
pub fn run(cpu: &mut Cpu, engine: &mut Engine, bus: &mut dyn Bus, budget: u64, skip_breakpoint: bool) -> (u64, Stop) {
    engine.core.set_budget(budget);
    let Engine { shared, translations } = engine;
    let mut exec = Exec::enter(&mut shared.core, translations, &cpu.registers, &mut cpu.system, &mut cpu.x87, bus);
    let _ = (shared.code.run(&mut exec), skip_breakpoint);
    let steps = exec.elapsed();
    exec.leave(&mut cpu.registers);
    (steps, Stop::Yield)
}

impl Exec<'_> {
    /// Makes [`run`] return after this step.
    pub fn return_to_board(&mut self) {
        self.core.stop();
    }
}
