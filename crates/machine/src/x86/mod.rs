//! The x86 side of [`crate::inspect`]: registers by name, the description for gdb, and instructions as text.

mod instructions;
mod registers;
mod text;

use retake_engine::Core;
use retake_x86::Cpu;
use retake_x86::state::{SegmentName, attributes, cr0, rflags};

pub use self::instructions::{disassemble, instruction_kind};
pub use self::registers::{read, read_named, registers, written};
pub use self::text::{describe, gdb_description, view_as_i386};
use crate::Place;

const RSP: usize = 4;
/// The bits of CR3 that are no part of the root's address in any paging mode.
const CR3_FLAGS: u64 = 0x1f;

pub fn place(cpu: &Cpu) -> Place {
    let (system, pointer) = (&cpu.system, cpu.registers.general[RSP]);
    let base = if system.is_64_bit() { 0 } else { system.segment(SegmentName::Ss).base };
    Place {
        pc: cpu.pc(),
        stack_pointer: base.wrapping_add(pointer),
        privilege: system.cpl,
        address_space: if system.cr0 & cr0::PG != 0 { system.cr3 & !CR3_FLAGS } else { 0 },
    }
}

pub fn translate(cpu: &Cpu, memory: &Core, address: u64) -> Option<u64> {
    cpu.translate(memory, address)
}

pub fn translate_in(cpu: &Cpu, memory: &Core, root: u64, address: u64) -> Option<u64> {
    cpu.translate_in(memory, root, address)
}

pub fn has_flat_pc(cpu: &Cpu) -> bool {
    cpu.pc() == cpu.registers.rip
}

pub fn is_halted(cpu: &Cpu) -> bool {
    cpu.is_halted()
}

/// A handler returns with RF set to an instruction that it broke into.
pub fn may_be_resuming(cpu: &Cpu) -> bool {
    cpu.system.rep_in_progress || cpu.registers.rflags & rflags::RF != 0
}

fn code_bits(cpu: &Cpu) -> u32 {
    match (cpu.system.is_64_bit(), cpu.system.segment(SegmentName::Cs).has(attributes::BIG)) {
        (true, _) => 64,
        (false, true) => 32,
        (false, false) => 16,
    }
}
