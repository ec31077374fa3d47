//! The AArch64 side of [`crate::inspect`]: registers by name, the description for gdb, and instructions as text.

mod instructions;
mod registers;

use retake_arm::Cpu;
use retake_arm::state::{Activity, pstate, sctlr};
use retake_engine::Core;

pub use self::instructions::{disassemble, instruction_kind};
pub use self::registers::{describe, gdb_description, read, read_named, registers, written};
use crate::Place;

/// The bits of a TTBR that are the root's address.
const TTBR_ADDRESS: u64 = 0xffff_ffff_fffe;

pub fn place(cpu: &Cpu) -> Place {
    let (registers, controls) = (&cpu.registers, &cpu.registers.controls);
    Place {
        pc: registers.pc,
        stack_pointer: registers.sp[cpu.stack()],
        privilege: u8::from(registers.pstate & pstate::EL1 != 0),
        address_space: if controls.sctlr & sctlr::M != 0 { controls.ttbr0 & TTBR_ADDRESS } else { 0 },
    }
}

pub fn translate(cpu: &Cpu, memory: &Core, address: u64) -> Option<u64> {
    cpu.translate(memory, None, address)
}

pub fn translate_in(cpu: &Cpu, memory: &Core, root: u64, address: u64) -> Option<u64> {
    cpu.translate(memory, Some(root), address)
}

pub fn has_flat_pc(_: &Cpu) -> bool {
    true
}

pub fn is_halted(cpu: &Cpu) -> bool {
    cpu.system.activity != Activity::Running
}

/// No instruction takes more than one step.
pub fn may_be_resuming(_: &Cpu) -> bool {
    false
}

pub fn validate(cpu: &Cpu) -> Result<(), String> {
    let state = cpu.registers.pstate;
    let possible = state & !pstate::ALL == 0 && state & (pstate::EL1 | pstate::SP) != pstate::SP;
    retake_devices::require(possible, "PSTATE names a mode or a flag that this processor lacks")
}
