//! MMX, and SSE to SSE4.2.
//!
//! Instructions on XMM registers become vector micro-ops (`sse`), but for a few rare ones (`routines`). MMX
//! instructions are routines over the same operations (`mmx`).

mod mmx;
mod operands;
mod operations;
mod routines;
mod sse;

use iced_x86::{CpuidFeature, Instruction, Register};

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::lower::Lowering;
use crate::state::{cr0, cr4};

/// Lowers an MMX or SSE instruction. For any other it emits nothing and returns false.
pub(crate) fn lower(lowering: &mut Lowering) -> bool {
    use CpuidFeature::*;
    let instruction = lowering.instruction;
    if !matches!(instruction.cpuid_features(), [MMX | SSE | SSE2 | SSE3 | SSSE3 | SSE4_1 | SSE4_2, ..]) {
        return false;
    }
    let names_mmx = names(instruction, Register::is_mm);
    if !lowering.mode.sse_usable() && (!names_mmx || names(instruction, Register::is_xmm)) {
        lowering.call_last(sse_unusable);
    } else if names_mmx {
        lowering.call(mmx::execute);
    } else if let Some(routine) = routines::routine(instruction) {
        lowering.call(routine);
    } else {
        return lowering.lower_sse();
    }
    true
}

fn names(instruction: &Instruction, is_of_kind: fn(Register) -> bool) -> bool {
    (0..instruction.op_count()).any(|operand| is_of_kind(instruction.op_register(operand)))
}

fn sse_unusable(exec: &mut Exec, _: &Instruction) -> Result {
    let enabled = exec.system.cr0 & cr0::EM == 0 && exec.system.cr4 & cr4::OSFXSR != 0;
    Err(if enabled { Fault::NM } else { Fault::UD })
}
