//! The fast system calls. Each vendor has its own pair in every mode, and the other's only in some.

use iced_x86::{Instruction, Mnemonic};
use retake_engine::Event;
use retake_engine::uop::{Reg, Size};

use super::descriptor::{is_null, with_rpl};
use super::paging::is_canonical;
use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::slots::{self, RCX, RDX, RSP};
use crate::state::attributes::{BIG, LONG, READABLE_CODE, WRITABLE_DATA};
use crate::state::rflags::{DEFINED, IF, RF, TF, VM};
use crate::state::{Segment, dr6, efer};

const R11: Reg = slots::general(11);

impl Exec<'_> {
    /// Loads flat segments without a look at their descriptors, and jumps.
    #[inline]
    fn enter_flat(&mut self, (code, stack): (u16, u16), cpl: u8, is_64_bit: bool, ip: u64) {
        let code = Segment::flat(with_rpl(code, cpl), READABLE_CODE | if is_64_bit { LONG } else { BIG });
        self.load_code_and_stack(code, Segment::flat(with_rpl(stack, cpl), WRITABLE_DATA | BIG), cpl);
        self.jump(ip);
    }

    #[inline]
    fn check_syscall_enabled(&self) -> Result {
        Fault::UD.unless(self.system.efer & efer::SCE != 0 && (self.mode().is_64_bit() || self.system.model.is_amd()))
    }

    /// SYSCALL and SYSRET trap by the TF that they leave, and not by the one that they find.
    #[inline]
    fn load_flags_and_trap(&mut self, flags: u32) {
        self.load_flags(flags);
        self.system.debug.pending = self.system.debug.pending & !dr6::BS | if flags & TF != 0 { dr6::BS } else { 0 };
    }

    fn sysenter_selector(&self) -> Result<u16> {
        Fault::UD.unless(!self.system.is_long_mode() || !self.system.model.is_amd())?;
        let selector = self.system.msrs.sysenter_cs as u16;
        Fault::GP0.unless(!self.is_real_mode() && !is_null(selector)).map(|()| selector)
    }

    fn leave_virtual_8086(&mut self) {
        self.set_rflags(self.rflags() & !(VM | IF | RF));
    }
}

/// The selectors of a code segment and of the stack segment after it.
#[inline]
fn pair(code: u16) -> (u16, u16) {
    (code, code.wrapping_add(8))
}

pub(super) fn syscall(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.check_syscall_enabled()?;
    exec[RCX] = exec.next_ip(instruction);
    let msrs = &exec.system.msrs;
    let (selectors, is_long_mode) = (pair((msrs.star >> 32) as u16), exec.system.is_long_mode());
    let ip = match exec.mode().is_64_bit() {
        true => msrs.lstar,
        false if is_long_mode => msrs.cstar,
        false => msrs.star,
    };
    if is_long_mode {
        let (flags, mask) = (exec.flags_to_save(), msrs.fmask as u32);
        exec[R11] = flags.into();
        exec.load_flags_and_trap(flags & !mask);
    } else {
        exec.leave_virtual_8086();
    }
    exec.enter_flat(selectors, 0, is_long_mode, ip);
    exec.core.observe(Event::SystemCall);
    Ok(())
}

pub(super) fn sysret(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.check_syscall_enabled()?;
    Fault::GP0.unless(exec.system.cpl == 0 && !exec.is_real_mode())?;
    let to_64_bit = instruction.mnemonic() == Mnemonic::Sysretq;
    // AMD's processors fault in user mode, at the fetch.
    Fault::GP0.unless(!to_64_bit || exec.system.model.is_amd() || is_canonical(exec[RCX]))?;
    let flags = if exec.mode().is_64_bit() { exec[R11] as u32 & DEFINED & !VM } else { exec.rflags() | IF };
    exec.load_flags_and_trap(flags & !RF);
    let (code, stack) = pair((exec.system.msrs.star >> 48) as u16);
    exec.enter_flat((if to_64_bit { code.wrapping_add(16) } else { code }, stack), 3, to_64_bit, exec[RCX]);
    Ok(())
}

pub(super) fn sysenter(exec: &mut Exec, _: &Instruction) -> Result {
    let (selector, is_long_mode) = (exec.sysenter_selector()?, exec.system.is_long_mode());
    exec.leave_virtual_8086();
    exec.enter_flat(pair(selector), 0, is_long_mode, exec.system.msrs.sysenter_eip);
    exec.set_sized(RSP, exec.mode().stack_size(), exec.system.msrs.sysenter_esp);
    exec.core.observe(Event::SystemCall);
    Ok(())
}

pub(super) fn sysexit(exec: &mut Exec, instruction: &Instruction) -> Result {
    let selector = exec.sysenter_selector()?;
    exec.require_kernel()?;
    let to_64_bit = instruction.mnemonic() == Mnemonic::Sysexitq;
    Fault::GP0.unless(!to_64_bit || is_canonical(exec[RCX]) && is_canonical(exec[RDX]))?;
    let (distance, size) = if to_64_bit { (32, Size::B8) } else { (16, Size::B4) };
    exec.enter_flat(pair(selector.wrapping_add(distance)), 3, to_64_bit, exec[RDX]);
    exec.set_sized(RSP, size, exec[RCX]);
    Ok(())
}
