//! The adjustments for binary-coded decimals. Flags that the manuals leave undefined are those of the result, or clear.

use iced_x86::{Instruction, Mnemonic};
use retake_engine::Flags;
use retake_engine::uop::Size;

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::slots::RAX;

fn low_digit_overflowed(exec: &Exec) -> bool {
    exec[RAX] & 0xf > 9 || exec.flags().contains(Flags::HALF_CARRY)
}

fn finish(exec: &mut Exec, size: Size, value: u64, half_carry: bool, carry: bool) -> Result {
    exec.set_sized(RAX, size, value);
    exec.set_flags(Flags::of_result(value, Size::B1).with(Flags::HALF_CARRY, half_carry).with(Flags::CARRY, carry));
    Ok(())
}

/// DAA and DAS.
pub(super) fn adjust_packed(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (al, low) = (exec[RAX] & 0xff, low_digit_overflowed(exec));
    let high = al > 0x99 || exec.flags().contains(Flags::CARRY);
    let correction = u64::from(low) * 6 + u64::from(high) * 0x60;
    match instruction.mnemonic() {
        Mnemonic::Daa => finish(exec, Size::B1, al + correction, low, high),
        _ => finish(exec, Size::B1, al.wrapping_sub(correction), low, high || (low && al < 6)),
    }
}

/// AAA and AAS.
pub(super) fn adjust_unpacked(exec: &mut Exec, instruction: &Instruction) -> Result {
    let overflowed = low_digit_overflowed(exec);
    let correction = i64::from(overflowed) * if instruction.mnemonic() == Mnemonic::Aaa { 0x106 } else { -0x106 };
    finish(exec, Size::B2, exec[RAX].wrapping_add_signed(correction) & 0xff0f, overflowed, overflowed)
}

/// AAM.
pub(super) fn adjust_after_multiply(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (al, base) = (exec[RAX] & 0xff, u64::from(instruction.immediate8()));
    let tens = al.checked_div(base).ok_or(Fault::DE)?;
    finish(exec, Size::B2, (tens << 8) | (al % base), false, false)
}

/// AAD.
pub(super) fn adjust_before_divide(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (al, ah) = (exec[RAX] & 0xff, exec[RAX] >> 8 & 0xff);
    finish(exec, Size::B2, (al + ah * u64::from(instruction.immediate8())) & 0xff, false, false)
}
