//! Taking exceptions and returning from them, and the instructions that wait.

use retake_engine::Event;

use crate::exec::Exec;
use crate::fault::{ALWAYS, Fault, Result, class, require};
use crate::run::Stop;
use crate::slots::x;
use crate::state::control::{ELR, ESR, FAR, MONITOR, SCTLR, SPSR, VBAR};
use crate::state::{Activity, pstate, sctlr};
use crate::word::Word;

/// Offsets in the vector table.
const IRQ: u64 = 0x80;
const FROM_EL1_OWN_STACK: u64 = 0x200;
const FROM_EL0: u64 = 0x400;

/// ESR_EL1.IL: the instruction was 32 bits long, as they all are.
const STUB_COMMENT: u32 = 0xdecb;
const LONG_INSTRUCTION: u64 = 1 << 25;
const MODE_FIELD: u32 = 0x1f;

impl Exec<'_> {
    fn enter_handler(&mut self, kind: u64, return_to: u64) {
        let old = self.pstate();
        let origin = match old & MODE_FIELD {
            0 => FROM_EL0,
            pstate::EL1 => 0,
            _ => FROM_EL1_OWN_STACK,
        };
        (self[SPSR], self[ELR]) = (old.into(), return_to);
        self.set_pstate(old & pstate::NZCV | pstate::DAIF | pstate::EL1 | pstate::SP);
        self.core.jump(self[VBAR].wrapping_add(origin + kind));
    }

    pub fn deliver(&mut self, fault: Fault, return_to: u64) {
        let class = fault.class + u8::from(class::PAIRED.contains(&fault.class) && !self.in_user_mode());
        self.core.observe(match class {
            class::SVC => Event::SystemCall,
            _ => Event::Exception { vector: class.into(), pc: self.core.pc },
        });
        self[ESR] = u64::from(class) << 26 | LONG_INSTRUCTION | u64::from(fault.syndrome);
        self[FAR] = fault.address.unwrap_or(self[FAR]);
        self.enter_handler(0, return_to);
    }

    pub fn deliver_interrupt(&mut self) {
        self.core.observe(Event::Interrupt { vector: 0, pc: self.core.pc });
        self.enter_handler(IRQ, self.core.pc);
    }
}

pub(crate) fn supervisor_call(exec: &mut Exec, word: Word) -> Result {
    // The instruction completes, and so counts as stepped.
    if exec.is_stepping() {
        exec.state_bits &= !pstate::SS;
    }
    exec.deliver(Fault::new(class::SVC, word.bits(20, 5)), exec.core.pc.wrapping_add(4));
    Ok(())
}

pub(crate) fn hypervisor_call(exec: &mut Exec, _: Word) -> Result {
    require(!exec.in_user_mode())?;
    exec.end_run(Stop::Hypercall);
    Ok(())
}

pub(crate) fn breakpoint(exec: &mut Exec, word: Word) -> Result {
    let comment = word.bits(20, 5);
    if comment == STUB_COMMENT && exec[x(2)] as u32 == Event::STUB_MAGIC && exec.bus.stubs_armed() {
        let (command, argument) = (exec[x(0)] as u32, exec[x(1)]);
        exec.core.observe(Event::Stub { command, argument });
        return Ok(());
    }
    Err(Fault::new(class::BRK, comment))
}

pub(crate) fn exception_return(exec: &mut Exec, _: Word) -> Result {
    require(!exec.in_user_mode())?;
    let (mut new, was_debuggable) = (exec[SPSR] as u32, exec.debug_is_enabled());
    if ![0, pstate::EL1, pstate::EL1 | pstate::SP].contains(&(new & MODE_FIELD)) {
        new = new & !MODE_FIELD | exec.state_bits & MODE_FIELD | pstate::IL;
    }
    exec.set_pstate(new);
    if was_debuggable || !exec.is_stepping() {
        exec.state_bits &= !pstate::SS;
    }
    (exec.keeps_step_bit, exec[MONITOR]) = (true, 0);
    exec.core.jump(exec[ELR]);
    if exec.in_user_mode() {
        exec.core.observe(Event::ReturnToUser);
    }
    exec.heed_state();
    Ok(())
}

pub(crate) fn wait_for_interrupt(exec: &mut Exec, _: Word) -> Result {
    if exec.in_user_mode() && exec[SCTLR] & sctlr::NTWI == 0 {
        return Err(Fault::new(class::WAIT, ALWAYS));
    }
    exec.system.activity = Activity::Waiting;
    exec.core.stop();
    Ok(())
}

/// A processor may leave WFE at any time, and ours does at once, after letting the others have a turn.
pub(crate) fn wait_for_event(exec: &mut Exec, word: Word) -> Result {
    if exec.in_user_mode() && exec[SCTLR] & sctlr::NTWE == 0 {
        return Err(Fault::new(class::WAIT, ALWAYS | 1));
    }
    yield_turn(exec, word)
}

pub(crate) fn yield_turn(exec: &mut Exec, _: Word) -> Result {
    exec.end_run(Stop::Pause);
    Ok(())
}
