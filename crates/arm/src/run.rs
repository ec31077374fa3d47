//! Runs a processor for a number of steps.
//!
//! A step is one instruction with the delivery of its exception, or the delivery of one interrupt or debug exception.
//! The result does not depend on how the steps are cut into runs.

use retake_engine::{CodeCache, Owner};

use crate::bus::Bus;
use crate::exec::{Call, Exec};
use crate::slots::DAIF;
use crate::state::{Activity, Cpu, pstate};
use crate::system::paging::{TAG_BITS, Translations};

pub type Engine = retake_engine::Engine<Call, Translations>;

/// Why [`run`] returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The budget is spent, the last step touched a device or a timer, or the engine has events for an observer.
    Yield,
    /// The processor is off, or waits for an interrupt that is not pending.
    Halted,
    /// The last step was a WFE or a YIELD.
    Pause,
    /// The last step was an HVC at EL1, whose arguments are in the registers. The board is the hypervisor.
    Hypercall,
    /// The next step is an instruction on which a tool has a breakpoint. With `skip_breakpoint`, a run does not stop
    /// for one before its first step.
    Breakpoint,
}

/// Takes at most `budget` steps, and returns how many it took.
pub fn run(cpu: &mut Cpu, engine: &mut Engine, bus: &mut dyn Bus, budget: u64, skip_breakpoint: bool) -> (u64, Stop) {
    let Engine { core, code, translations } = engine;
    core.set_tag_bits(TAG_BITS);
    let mut exec = Exec::enter(core, translations, &cpu.registers, &mut cpu.system, bus);
    let stop = loop {
        if let Some(stop) = exec.advance(code, budget, skip_breakpoint) {
            break stop;
        }
    };
    let steps = exec.elapsed();
    exec.leave(&mut cpu.registers);
    (steps, stop)
}

impl Exec<'_> {
    /// Takes the steps up to the next one that needs a look at interrupts or debug exceptions.
    fn advance(&mut self, code: &mut CodeCache<Call>, budget: u64, skip_breakpoint: bool) -> Option<Stop> {
        match self.system.activity {
            Activity::Running => {}
            Activity::Waiting if self.interrupt_pending => {}
            _ => return Some(Stop::Halted),
        }
        let left = budget.saturating_sub(self.elapsed());
        if left == 0 {
            return Some(Stop::Yield);
        }
        let interrupts = self.takes_interrupt();
        if !interrupts
            && [Owner::Tool, Owner::Watcher].into_iter().any(|owner| self.core.has_breakpoint(owner, self.core.pc))
            && !(skip_breakpoint && self.elapsed() == 0)
        {
            return Some(Stop::Breakpoint);
        }
        self.system.activity = Activity::Running;
        let stepping = self.is_stepping();
        self.core.set_budget(if stepping { 1 } else { left });
        if interrupts {
            self.deliver_interrupt();
            self.core.count_steps(1);
        } else {
            self.keeps_step_bit = false;
            match self.fault_before_instruction(stepping).and_then(|()| code.run(self)) {
                Ok(_) if stepping && !self.keeps_step_bit => self.state_bits &= !pstate::SS,
                Ok(_) => {}
                Err(fault) => {
                    self.deliver(fault, self.core.pc);
                    self.core.count_steps(1);
                }
            }
        }
        self.stop.or(self.core.has_events().then_some(Stop::Yield))
    }

    #[inline]
    fn takes_interrupt(&self) -> bool {
        self.interrupt_pending && self[DAIF] as u32 & pstate::I == 0
    }

    /// Must follow whatever may unmask an interrupt or a debug exception, or set PSTATE.IL.
    #[inline]
    pub fn heed_state(&mut self) {
        if self.takes_interrupt() || self.state_bits & pstate::IL != 0 || self.is_stepping() {
            self.core.stop();
        }
    }
}
