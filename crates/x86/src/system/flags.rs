//! The instructions that read and write RFLAGS as a whole, or IF.

use iced_x86::Instruction;
use retake_engine::uop::Size;

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::operands::stack_operand_size;
use crate::slots;
use crate::state::Shadow;
use crate::state::rflags::{AC, ARITHMETIC, DF, ID, IF, IOPL, NT, RF, TF, VM};

impl Exec<'_> {
    /// RFLAGS as an instruction that completes leaves it.
    #[inline]
    pub(super) fn flags_to_save(&self) -> u32 {
        self.rflags() & !RF
    }

    /// RFLAGS after popping `value`. The flags in `also` change besides those that the privilege level allows.
    #[inline]
    pub(super) fn popped_flags(&self, value: u64, size: Size, also: u32) -> u32 {
        let mut mask = ARITHMETIC | TF | DF | NT | AC | ID | also;
        mask |= if self.system.cpl == 0 { IOPL } else { 0 } | if self.has_io_privilege() { IF } else { 0 };
        mask &= size.mask() as u32;
        self.control_flags() & !mask & !RF | value as u32 & mask
    }

    /// Writes all of RFLAGS, for an instruction that may set IF, TF or RF.
    #[inline]
    pub(super) fn load_flags(&mut self, value: u32) {
        self.set_rflags(value);
        self.keep_resume_flag();
        self.heed_flags();
    }
}

pub(super) fn pushf(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.check_iopl_sensitive()?;
    let mut stack = exec.stack();
    exec.push(&mut stack, stack_operand_size(instruction), (exec.flags_to_save() & !VM).into())?;
    exec.commit_stack(stack);
    Ok(())
}

pub(super) fn popf(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.check_iopl_sensitive()?;
    let (mut stack, size) = (exec.stack(), stack_operand_size(instruction));
    let value = exec.pop(&mut stack, size)?;
    exec.commit_stack(stack);
    exec.load_flags(exec.popped_flags(value, size, 0));
    Ok(())
}

pub(super) fn cli(exec: &mut Exec, _: &Instruction) -> Result {
    Fault::GP0.unless(exec.has_io_privilege())?;
    exec.clear_control_flags(IF);
    Ok(())
}

pub(crate) fn sti(exec: &mut Exec, _: &Instruction) -> Result {
    Fault::GP0.unless(exec.has_io_privilege())?;
    if exec.control_flags() & IF == 0 {
        exec[slots::CONTROL_FLAGS] |= u64::from(IF);
        exec.cast_shadow(Shadow::Sti);
        exec.heed_flags();
    }
    Ok(())
}
