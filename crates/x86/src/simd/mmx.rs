//! Instructions that name an MMX register. They run the 128-bit operations on zero-extended values.

use iced_x86::{Instruction, Mnemonic};
use retake_engine::uop::Size;
use retake_engine::vector::{FloatOp, Format, IntegerOp, lane, sign_mask, with_lane};
use retake_engine::{Guest, Trap};

use super::operations::{integer_op, source_operand};
use super::routines::masked_store;
use crate::exec::Exec;
use crate::fault::{Fault, Result};

pub(super) fn execute(exec: &mut Exec, instruction: &Instruction) -> Result {
    exec.check_mmx()?;
    let routine = if instruction.mnemonic() == Mnemonic::Maskmovq { masked_store } else { compute_and_write };
    let outcome = routine(exec, instruction);
    // A conversion has made the switch by the time that it traps.
    if outcome.is_ok() || outcome == Err(exec.trap(Trap::Float)) {
        exec.x87.enter_mmx();
    }
    outcome
}

fn compute(exec: &mut Exec, instruction: &Instruction) -> Result<u128> {
    use Mnemonic::*;
    let b = exec.read_vector(instruction, source_operand(instruction))?;
    let (mnemonic, word) = (instruction.mnemonic(), usize::from(instruction.immediate8() % 4));
    let to_integers = FloatOp::ToInt32 { truncate: matches!(mnemonic, Cvttps2pi | Cvttpd2pi) };
    match mnemonic {
        Movd | Movq | Movntq | Movq2dq | Movdq2q => Ok(b),
        Pmovmskb => Ok(sign_mask(b, Size::B1).into()),
        Pextrw => Ok(lane(b, Size::B2, word).into()),
        Pinsrw => Ok(with_lane(exec.read_vector(instruction, 0)?, Size::B2, word, b as u64)),
        Cvtps2pi | Cvttps2pi => exec.packed_float(to_integers, Format::Single, 0, (b as u64).into()),
        Cvtpd2pi | Cvttpd2pi => exec.packed_float(to_integers, Format::Double, 0, b),
        Cvtpi2ps | Cvtpi2pd => from_integers(exec, instruction, b),
        _ => Ok(on_halves(integer_op(instruction).ok_or(Fault::UD)?, exec.read_vector(instruction, 0)?, b)),
    }
}

/// This is all of CVTPI2PS or CVTPI2PD when the source is in memory, since they then leave the x87 alone.
pub(super) fn compute_and_write(exec: &mut Exec, instruction: &Instruction) -> Result {
    let result = compute(exec, instruction)?;
    exec.write_vector(instruction, result)
}

fn from_integers(exec: &mut Exec, instruction: &Instruction, integers: u128) -> Result<u128> {
    if instruction.mnemonic() == Mnemonic::Cvtpi2pd {
        return exec.packed_float(FloatOp::FromInt32, Format::Double, 0, integers);
    }
    let floats = exec.packed_float(FloatOp::FromInt32, Format::Single, 0, integers)?;
    Ok(with_lane(exec.read_vector(instruction, 0)?, Size::B8, 0, floats as u64))
}

/// Adapts the operations that move lanes across the middle of a vector. The result is in the low half.
fn on_halves(op: IntegerOp, a: u128, b: u128) -> u128 {
    const SIGN_AND_INDEX: u128 = u128::from_le_bytes([0x87; 16]);
    match op {
        IntegerOp::InterleaveHigh(size) => IntegerOp::InterleaveLow(size).apply(a, b) >> 64,
        IntegerOp::Narrow { .. } | IntegerOp::AddPairs { .. } | IntegerOp::SubPairs { .. } => op.apply(b << 64 | a, 0),
        IntegerOp::Window(_) => op.apply(0, a << 64 | b),
        IntegerOp::LookUpBytes => op.apply(a, b & SIGN_AND_INDEX),
        _ => op.apply(a, b),
    }
}
