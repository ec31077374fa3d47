//! The forms of XADD and CMPXCHG that are not lowered, and CMPXCHG8B and CMPXCHG16B.

use iced_x86::{Instruction, Mnemonic, OpKind};
use retake_engine::uop::Size;
use retake_engine::{Access, Flags, GuestMemory};

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::operands::operand_size;
use crate::slots::{RAX, RBX, RCX, RDX};

/// XADD of two registers.
pub(super) fn exchange_and_add(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (a, b) = (exec.read_operand(instruction, 0)?, exec.read_operand(instruction, 1)?);
    exec.set_flags(Flags::of_sum(a, b, a.wrapping_add(b), operand_size(instruction, 0)));
    exec.write_operand(instruction, 1, a)?;
    exec.write_operand(instruction, 0, a.wrapping_add(b))
}

pub(super) fn compare_and_exchange(exec: &mut Exec, instruction: &Instruction) -> Result {
    let size = operand_size(instruction, 0);
    let (old, expected) = (exec.read_for_update(instruction, 0)?, exec[RAX] & size.mask());
    if old == expected {
        let new = exec.read_operand(instruction, 1)?;
        exec.write_operand(instruction, 0, new)?;
    } else {
        if instruction.op0_kind() == OpKind::Memory {
            exec.write_operand(instruction, 0, old)?;
        }
        exec.set_sized(RAX, size, old);
    }
    exec.set_flags(Flags::of_difference(expected, old, expected.wrapping_sub(old), size));
    Ok(())
}

pub(super) fn compare_and_exchange_pair(exec: &mut Exec, instruction: &Instruction) -> Result {
    let half = if instruction.mnemonic() == Mnemonic::Cmpxchg16b { Size::B8 } else { Size::B4 };
    let (address, length) = (exec.memory_address(instruction, Access::Write)?, 2 * half.bytes());
    if half == Size::B8 && !address.is_multiple_of(16) {
        return Err(Fault::GP0);
    }
    let pair = |high: u64, low: u64| u128::from(high & half.mask()) << half.bits() | u128::from(low & half.mask());
    let (expected, new) = (pair(exec[RDX], exec[RAX]), pair(exec[RCX], exec[RBX]));
    let mut bytes = [0; 16];
    exec.probe_write(address, length)?;
    exec.read(address, &mut bytes[..length])?;
    let old = u128::from_le_bytes(bytes);
    exec.write(address, &if old == expected { new } else { old }.to_le_bytes()[..length])?;
    if old != expected {
        exec.set_sized(RAX, half, old as u64);
        exec.set_sized(RDX, half, (old >> half.bits()) as u64);
    }
    exec.set_flags(exec.flags().with(Flags::ZERO, old == expected));
    Ok(())
}
