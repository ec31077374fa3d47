//! Counted branches, table look-up, bounds, and moves to and from the flags.

use iced_x86::{Code, Instruction, Mnemonic, Register};
use retake_engine::uop::Size;
use retake_engine::{Access, Flags, GuestMemory};

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::lower::relative_branch;
use crate::operands::operand_size;
use crate::slots::{self, RAX, RCX};
use crate::state::rflags;

fn count_size(code: Code) -> Size {
    use Code::*;
    match code {
        Loop_rel8_16_CX | Loop_rel8_32_CX | Loope_rel8_16_CX | Loope_rel8_32_CX => Size::B2,
        Loopne_rel8_16_CX | Loopne_rel8_32_CX | Jcxz_rel8_16 | Jcxz_rel8_32 => Size::B2,
        Loop_rel8_16_RCX | Loop_rel8_64_RCX | Loope_rel8_16_RCX | Loope_rel8_64_RCX => Size::B8,
        Loopne_rel8_16_RCX | Loopne_rel8_64_RCX | Jrcxz_rel8_16 | Jrcxz_rel8_64 => Size::B8,
        _ => Size::B4,
    }
}

/// LOOP, LOOPE, LOOPNE and JCXZ.
pub(super) fn branch_on_count(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (size, counts_down) = (count_size(instruction.code()), !instruction.is_jcx_short());
    let count = exec[RCX].wrapping_sub(counts_down.into()) & size.mask();
    let taken = match instruction.mnemonic() {
        Mnemonic::Loop => count != 0,
        Mnemonic::Loope => count != 0 && exec.flags().contains(Flags::ZERO),
        Mnemonic::Loopne => count != 0 && !exec.flags().contains(Flags::ZERO),
        _ => count == 0,
    };
    if taken {
        let (distance, width) = relative_branch(instruction);
        let target = exec.next_ip(instruction).wrapping_add_signed(distance) & width.mask();
        if !exec.mode().has_flat_code() && target >= exec[slots::CODE_END] {
            return Err(Fault::GP0);
        }
        exec.jump(target);
    }
    if counts_down {
        exec.set_sized(RCX, size, count);
    }
    Ok(())
}

/// XLAT.
pub(super) fn translate(exec: &mut Exec, instruction: &Instruction) -> Result {
    let value = exec.read_operand(instruction, 0)?;
    exec.set_sized(RAX, Size::B1, value);
    Ok(())
}

/// BOUND.
pub(super) fn check_bounds(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (size, index) = (operand_size(instruction, 0), exec.read_operand(instruction, 0)?);
    let pair = if size == Size::B2 { Size::B4 } else { Size::B8 };
    let bounds = exec.load(exec.memory_address(instruction, Access::Read)?, pair)?;
    let range = size.sign_extend(bounds)..=size.sign_extend(bounds >> size.bits());
    if range.contains(&size.sign_extend(index)) { Ok(()) } else { Err(Fault::BR) }
}

/// LAHF.
pub(super) fn load_flags(exec: &mut Exec, _: &Instruction) -> Result {
    exec.set_register(Register::AH, exec.rflags().into());
    Ok(())
}

/// SAHF.
pub(super) fn store_flags(exec: &mut Exec, _: &Instruction) -> Result {
    let loaded = rflags::ARITHMETIC & 0xff;
    exec.set_rflags(exec.rflags() & !loaded | exec.register(Register::AH) as u32 & loaded);
    Ok(())
}

/// SALC.
pub(super) fn spread_carry(exec: &mut Exec, _: &Instruction) -> Result {
    exec.set_sized(RAX, Size::B1, if exec.flags().contains(Flags::CARRY) { 0xff } else { 0 });
    Ok(())
}
