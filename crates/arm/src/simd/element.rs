//! Multiplies by one lane, which are the three-register operations on a vector filled with it.

use retake_engine::uop::Size;

use super::lanes::{lane, splat};
use super::three_different;
use super::three_same::{self, FMLA, FMLS, FMUL, FMULX, FloatKey, MLA, MUL, SQDMULH};
use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::word::Word;

/// The three-register operation, by the numbers that its own class has for it.
pub(super) enum Operation {
    Float(FloatKey),
    Integer(u32, bool),
    Long(u32),
}

/// Gives the register, size and number of the lane, and the operation.
pub(super) fn decode(word: Word) -> Result<(u32, Size, usize, Operation)> {
    let (size, opcode, u) = (word.size_at(22), word.bits(15, 12), word.u());
    let is_float = matches!(opcode, 1 | 5 | 9);
    require(if is_float { size >= Size::B4 } else { matches!(size, Size::B2 | Size::B4) })?;
    require(size != Size::B8 || !word.bit(21))?;
    let index = (word.bits(11, 11) << 2 | word.bits(21, 20)) >> (size as u32 - 1);
    let register = if size == Size::B2 { word.bits(19, 16) } else { word.m() };
    let operation = match (opcode, u) {
        (1, false) => Operation::Float(FMLA),
        (5, false) => Operation::Float(FMLS),
        (9, _) => Operation::Float(if u { FMULX } else { FMUL }),
        (0 | 4, true) => Operation::Integer(MLA, opcode == 4),
        (8, false) => Operation::Integer(MUL, false),
        (12 | 13, false) => Operation::Integer(SQDMULH, opcode == 13),
        // MLAL, MLSL and MULL, each followed by its saturating, doubling form.
        (2 | 3 | 6 | 7 | 10 | 11, _) => Operation::Long(8 + opcode / 4 * 2 + opcode % 2),
        _ => return Err(Fault::UNDEFINED),
    };
    Ok((register, size, index as usize, operation))
}

pub(super) fn run(exec: &mut Exec, word: Word) -> Result {
    let (register, size, index, operation) = decode(word)?;
    let b = splat(size, lane(exec.v(register), size, index));
    match operation {
        Operation::Float(key) => three_same::float(exec, word, key, b),
        Operation::Integer(opcode, u) => three_same::integer(exec, word, opcode, u, b),
        Operation::Long(opcode) => three_different::compute(exec, word, opcode, b),
    }
}
