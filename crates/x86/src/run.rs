//! Runs a processor for a number of steps.
//!
//! A step is one instruction with the delivery of its fault or debug trap, or the delivery of one interrupt. The result
//! does not depend on how the steps are cut into runs.

use retake_engine::{CodeCache, Owner};

use crate::bus::Bus;
use crate::exec::{Call, Exec};
use crate::slots;
use crate::state::{Activity, Cpu, Shadow, dr6, rflags};
use crate::system::paging::Translations;

pub type Engine = retake_engine::Engine<Call, Translations>;

/// Why [`run`] returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The budget is spent, the last step touched a device, or the engine has events for an observer.
    Yield,
    /// The processor is halted or waits for a start-up IPI, and nothing is pending that would wake it.
    Halted,
    /// The last step was a PAUSE that the board has not accounted for.
    Pause,
    /// The last step was a triple fault.
    Shutdown,
    /// The next step is an instruction on which a tool has a breakpoint. With `skip_breakpoint`, a run does not stop
    /// for one before its first step.
    Breakpoint,
}

/// Takes at most `budget` steps, and returns how many it took.
pub fn run(cpu: &mut Cpu, engine: &mut Engine, bus: &mut dyn Bus, budget: u64, skip_breakpoint: bool) -> (u64, Stop) {
    let Engine { core, code, translations } = engine;
    let mut exec = Exec::enter(core, translations, &cpu.registers, &mut cpu.system, &mut cpu.x87, bus);
    exec.progress.budget = budget;
    exec.arm_debug_registers();
    let stop = loop {
        if let Some(stop) = exec.advance(code, skip_breakpoint) {
            break stop;
        }
    };
    let steps = exec.elapsed();
    exec.leave(&mut cpu.registers);
    (steps, stop)
}

/// What one call of [`run`] keeps beside the processor's state.
///
/// The shadow, RF and the mark of an unfinished REP last for one step. The engine does not stop to clear them: each is
/// stamped with the value of [`Exec::elapsed`] at which it holds, and is cleared when the engine next returns.
#[derive(Default)]
pub(crate) struct Progress {
    stop: Option<Stop>,
    /// The most steps that the run may take.
    budget: u64,
    shadow_at: u64,
    resume_flag_at: u64,
    rep_at: u64,
}

impl Exec<'_> {
    /// Takes the steps up to the next one that needs a look at interrupts, debug traps or breakpoints.
    fn advance(&mut self, code: &mut CodeCache<Call>, skip_breakpoint: bool) -> Option<Stop> {
        // It changes only in a step that ends the run.
        self[slots::INTERRUPT_WAITING] = self.bus.interrupt_pending().into();
        let wanted = self.wants_interrupt();
        let interrupts = wanted && self.system.shadow == Shadow::None;
        match self.system.activity {
            Activity::Running => {}
            Activity::Halted if interrupts => {}
            _ => return Some(Stop::Halted),
        }
        let left = self.progress.budget.saturating_sub(self.elapsed());
        if left == 0 {
            return Some(Stop::Yield);
        }
        self.core.set_budget(left);
        if interrupts {
            self.deliver_interrupt();
            self.finish_delivery(1);
        } else if self.at_tool_breakpoint() && !(skip_breakpoint && self.elapsed() == 0) {
            return Some(Stop::Breakpoint);
        } else if let Some(hits) = self.instruction_breakpoints() {
            self.deliver_debug_exception(hits);
            self.finish_delivery(1);
        } else {
            self.execute(code, wanted);
        }
        self.progress.stop.or(self.core.has_events().then_some(Stop::Yield))
    }

    fn execute(&mut self, code: &mut CodeCache<Call>, interrupt_follows: bool) {
        if self.control_flags() & rflags::TF != 0 {
            self.system.debug.pending |= dr6::BS;
        }
        if interrupt_follows || self.system.debug.pending != 0 {
            self.core.set_budget(1);
        }
        self[slots::STI_FLAGS] = rflags::IF.into();
        let result = code.run(self);
        if self[slots::STI_FLAGS] & u64::from(rflags::IF) == 0
            && self[slots::STI_STEP].wrapping_add(1) == self.core.steps()
        {
            (self.system.shadow, self.progress.shadow_at) = (Shadow::Sti, self.elapsed());
        }
        if self.elapsed() != self.progress.shadow_at {
            self.system.shadow = Shadow::None;
        }
        if self.elapsed() != self.progress.resume_flag_at {
            self.clear_control_flags(rflags::RF);
        }
        self.system.rep_in_progress &= self.elapsed() == self.progress.rep_at;
        if let Err(fault) = result {
            self.system.debug.pending = 0;
            self.deliver_fault(fault);
            return self.finish_delivery(1);
        }
        self.system.debug.pending |= self.core.take_guest_watch_hits() as u32 & dr6::HITS;
        if self.system.debug.pending != 0 && self.system.shadow != Shadow::MovSs {
            self.finish_delivery(0);
        }
    }

    /// Ends a step that entered a handler or has a debug trap to deliver. `steps` is 0 if the engine has counted it.
    fn finish_delivery(&mut self, steps: u64) {
        let causes = std::mem::take(&mut self.system.debug.pending);
        if causes != 0 && self.system.activity != Activity::Shutdown {
            self.deliver_debug_exception(causes);
        }
        // A debug trap that its own delivery causes is dropped, or the step would never end.
        self.system.debug.pending = 0;
        self.core.take_guest_watch_hits();
        self.core.count_steps(steps);
        (self.system.shadow, self.progress.resume_flag_at) = (Shadow::None, self.elapsed());
    }

    #[inline]
    fn wants_interrupt(&self) -> bool {
        self[slots::INTERRUPT_WAITING] != 0 && self.control_flags() & rflags::IF != 0
            || self.system.nmi_pending && !self.system.nmi_blocked
    }

    fn at_tool_breakpoint(&self) -> bool {
        [Owner::Tool, Owner::Watcher].into_iter().any(|owner| self.core.has_breakpoint(owner, self.core.pc))
            && !self.system.rep_in_progress
    }

    /// Must follow whatever may set IF or TF, or unblock NMIs.
    #[inline]
    pub fn heed_flags(&mut self) {
        if self.wants_interrupt() || self.control_flags() & rflags::TF != 0 {
            self.core.stop();
        }
    }

    /// Holds off events until the next instruction is done.
    #[inline]
    pub fn cast_shadow(&mut self, shadow: Shadow) {
        (self.system.shadow, self.progress.shadow_at) = (shadow, self.elapsed() + 1);
    }

    /// Lets RF, which the current instruction has loaded, outlast it.
    #[inline]
    pub fn keep_resume_flag(&mut self) {
        self.progress.resume_flag_at = self.elapsed() + 1;
    }

    /// Ends a step of a REP instruction that has iterations left.
    #[inline]
    pub fn continue_rep(&mut self) {
        (self.system.rep_in_progress, self.progress.rep_at) = (true, self.elapsed() + 1);
        self.jump(self.ip());
    }

    /// Lets at most `steps` follow the current one.
    pub fn shorten_run(&mut self, steps: u64) {
        let with_current = steps.saturating_add(1);
        self.progress.budget = self.progress.budget.min(self.elapsed().saturating_add(with_current));
        self.core.set_budget(self.core.budget().min(with_current));
    }

    /// Makes [`run`] return after this step.
    pub fn return_to_board(&mut self) {
        self.end_run(self.progress.stop.unwrap_or(Stop::Yield));
    }

    pub fn end_run(&mut self, stop: Stop) {
        self.progress.stop = Some(stop);
        self.core.stop();
    }
}
