//! Narrow multiplies and divides, shifts that involve a third value, and bit counts.

use iced_x86::{Instruction, Mnemonic};
use retake_engine::Flags;
use retake_engine::uop::Size;

use crate::exec::Exec;
use crate::fault::{Fault, Result};
use crate::operands::operand_size;
use crate::slots::{RAX, RDX};

/// Writes a result's halves to AL and AH, or to AX and DX.
fn set_halves(exec: &mut Exec, size: Size, low: u64, high: u64) {
    if size == Size::B1 {
        exec.set_sized(RAX, Size::B2, low & 0xff | high << 8);
    } else {
        exec.set_sized(RAX, size, low);
        exec.set_sized(RDX, size, high);
    }
}

fn widen(value: u64, size: Size, signed: bool) -> i64 {
    if signed { size.sign_extend(value) } else { (value & size.mask()) as i64 }
}

/// MUL and IMUL of a byte or a word.
pub(super) fn narrow_multiply(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (size, signed) = (operand_size(instruction, 0), instruction.mnemonic() == Mnemonic::Imul);
    let product = widen(exec.read_operand(instruction, 0)?, size, signed) * widen(exec[RAX], size, signed);
    set_halves(exec, size, product as u64, (product >> size.bits()) as u64);
    exec.set_flags(Flags::NONE.with(Flags::CARRY | Flags::OVERFLOW, product != widen(product as u64, size, signed)));
    Ok(())
}

/// DIV and IDIV by a byte or a word.
pub(super) fn narrow_divide(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (size, signed) = (operand_size(instruction, 0), instruction.mnemonic() == Mnemonic::Idiv);
    let divisor = widen(exec.read_operand(instruction, 0)?, size, signed);
    let dividend = match size {
        Size::B1 => widen(exec[RAX], Size::B2, signed),
        _ => widen(exec[RDX] << 16 | exec[RAX] & 0xffff, Size::B4, signed),
    };
    let fits = |quotient: &i64| *quotient == widen(*quotient as u64, size, signed);
    let quotient = dividend.checked_div(divisor).filter(fits).ok_or(Fault::DE)?;
    set_halves(exec, size, quotient as u64, (dividend % divisor) as u64);
    Ok(())
}

fn shift_count(exec: &mut Exec, instruction: &Instruction, operand: u32, size: Size) -> Result<u32> {
    Ok(exec.read_operand(instruction, operand)? as u32 % size.bits().max(32))
}

/// RCL and RCR. Overflow follows the rule for a count of one, whatever the count.
pub(super) fn rotate_through_carry(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (size, flags) = (operand_size(instruction, 0), exec.flags());
    let (value, count) = (exec.read_for_update(instruction, 0)?, shift_count(exec, instruction, 1, size)?);
    let (ring_bits, left) = (size.bits() + 1, instruction.mnemonic() == Mnemonic::Rcl);
    let left_by = if left { count % ring_bits } else { ring_bits - count % ring_bits };
    let ring = u128::from(flags.contains(Flags::CARRY)) << size.bits() | u128::from(value);
    let ring = ring << left_by | ring >> (ring_bits - left_by);
    let (result, carry) = (ring as u64, ring >> size.bits() & 1 != 0);
    exec.write_operand(instruction, 0, result)?;
    if count != 0 {
        let overflow = size.is_negative(result) != if left { carry } else { size.is_negative(result << 1) };
        exec.set_flags(flags.with(Flags::CARRY, carry).with(Flags::OVERFLOW, overflow));
    }
    Ok(())
}

/// SHLD and SHRD. A word shifted by more than 16 goes on into a second copy of itself, as on Intel's processors.
pub(super) fn double_shift(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (size, fill) = (operand_size(instruction, 0), exec.read_operand(instruction, 1)?);
    let (value, count) = (exec.read_for_update(instruction, 0)?, shift_count(exec, instruction, 2, size)?);
    if count == 0 {
        return exec.write_operand(instruction, 0, value);
    }
    let (bits, wide, fill) = (size.bits(), u128::from(value), u128::from(fill));
    let again = if size == Size::B2 { wide } else { 0 };
    let (result, carry) = if instruction.mnemonic() == Mnemonic::Shld {
        let joined = (wide << bits | fill) << (128 - 2 * bits) | again << 80;
        ((joined << count >> (128 - bits)) as u64, joined >> (128 - count) & 1 != 0)
    } else {
        let joined = again << 32 | fill << bits | wide;
        ((joined >> count) as u64, joined >> (count - 1) & 1 != 0)
    };
    exec.write_operand(instruction, 0, result)?;
    let flags = Flags::of_result(result, size).with(Flags::CARRY, carry);
    exec.set_flags(flags.with(Flags::OVERFLOW, size.is_negative(result ^ value)));
    Ok(())
}

pub(super) fn population_count(exec: &mut Exec, instruction: &Instruction) -> Result {
    let value = exec.read_operand(instruction, 1)?;
    exec.set_flags(Flags::NONE.with(Flags::ZERO, value == 0));
    exec.write_operand(instruction, 0, value.count_ones().into())
}

pub(super) fn crc32(exec: &mut Exec, instruction: &Instruction) -> Result {
    let (start, data) = (exec.read_operand(instruction, 0)? as u32, exec.read_operand(instruction, 1)?.to_le_bytes());
    let crc = retake_engine::crc32::CASTAGNOLI.update(start, &data[..operand_size(instruction, 1).bytes()]);
    exec.write_operand(instruction, 0, crc.into())
}
