//! System instructions, segmentation, interrupts and paging.
//!
//! Left out: system-management mode, virtualisation, the virtual-8086 extensions and machine-check events.

mod control;
mod cpuid;
mod debug;
mod delivery;
pub(crate) mod descriptor;
mod far;
pub(crate) mod flags;
mod gate;
mod msr;
pub(crate) mod paging;
mod ports;
mod returns;
mod segments;
mod syscall;
mod tables;
mod task;
mod transfer;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use crate::exec::{Exec, Routine};
use crate::fault::{Fault, Result};
use crate::state::{cr0, rflags};

/// The routine of a system instruction.
pub(crate) fn routine(instruction: &Instruction) -> Option<Routine> {
    use Mnemonic::*;
    let register = |operand| match instruction.op_kind(operand) {
        OpKind::Register => instruction.op_register(operand),
        _ => Register::None,
    };
    Some(match instruction.mnemonic() {
        Mov if register(0).is_segment_register() => segments::mov_to_segment,
        Mov if register(0).is_cr() => control::mov_to_cr,
        Mov if register(1).is_cr() => control::mov_from_cr,
        Mov if register(0).is_dr() => debug::mov_to_dr,
        Mov if register(1).is_dr() => debug::mov_from_dr,
        Push if register(0).is_segment_register() => segments::push,
        Pop if register(0).is_segment_register() => segments::pop,
        Lds | Les | Lfs | Lgs | Lss => segments::load_far_pointer,

        Jmp if instruction.is_jmp_far() || instruction.is_jmp_far_indirect() => far::jmp,
        Call if instruction.is_call_far() || instruction.is_call_far_indirect() => far::call,
        Retf => returns::retf,
        Iret | Iretd | Iretq => returns::iret,
        Int | Int1 | Int3 | Into => delivery::software_interrupt,
        Ud0 | Ud1 | Ud2 | Rsm => |_, _| Err(Fault::UD),
        Syscall => syscall::syscall,
        Sysret | Sysretq => syscall::sysret,
        Sysenter => syscall::sysenter,
        Sysexit | Sysexitq => syscall::sysexit,

        Pushf | Pushfd | Pushfq => flags::pushf,
        Popf | Popfd | Popfq => flags::popf,
        Cli => flags::cli,
        Sti => flags::sti,
        In => ports::input,
        Out => ports::output,

        Lgdt | Lidt => tables::load_table_register,
        Sgdt | Sidt => tables::store_table_register,
        Lldt => tables::lldt,
        Ltr => tables::ltr,
        Sldt | Str => tables::store_selector,
        Lar | Lsl => tables::load_rights_or_limit,
        Verr | Verw => tables::verify,
        Arpl => tables::arpl,

        Clts => control::clts,
        Lmsw => control::lmsw,
        Smsw => control::smsw,
        Hlt => control::hlt,
        Pause => control::pause,
        Clflush => control::clflush,
        // In ring 0 these are lowered.
        Invlpg | Invd | Wbinvd | Swapgs => |_, _| Err(Fault::GP0),

        Cpuid => cpuid::cpuid,
        Rdmsr => msr::rdmsr,
        Wrmsr => msr::wrmsr,
        Rdtsc | Rdtscp => msr::rdtsc,
        Rdpmc => msr::rdpmc,
        Rdrand => msr::rdrand,
        _ => return None,
    })
}

impl Exec<'_> {
    #[inline]
    fn require_kernel(&self) -> Result {
        Fault::GP0.unless(self.system.cpl == 0)
    }

    #[inline]
    fn is_real_mode(&self) -> bool {
        self.system.cr0 & cr0::PE == 0
    }

    #[inline]
    fn is_virtual_8086(&self) -> bool {
        self.control_flags() & rflags::VM != 0
    }

    /// Whether selectors name descriptors, as they do outside real and virtual-8086 mode.
    #[inline]
    fn uses_descriptors(&self) -> bool {
        !self.is_real_mode() && !self.is_virtual_8086()
    }

    /// Whether IOPL admits the current privilege level.
    #[inline]
    fn has_io_privilege(&self) -> bool {
        u32::from(self.system.cpl) <= (self.control_flags() & rflags::IOPL) >> rflags::IOPL.trailing_zeros()
    }

    /// The check of the instructions that a virtual-8086 monitor may want to emulate.
    #[inline]
    fn check_iopl_sensitive(&self) -> Result {
        Fault::GP0.unless(!self.is_virtual_8086() || self.has_io_privilege())
    }
}
