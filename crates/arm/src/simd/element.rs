//! Multiplies by one lane, which are the three-register operations on a vector filled with it.

use retake_engine::uop::Size;

use super::lanes::{lane, splat};
use super::three_different;
use super::three_same::{self, FMLA, FMLS, FMUL, FMULX, MLA, MUL, SQDMULH};
use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::word::Word;

pub(super) fn run(exec: &mut Exec, word: Word) -> Result {
    let (size, opcode, u) = (word.size_at(22), word.bits(15, 12), word.u());
    let is_float = matches!(opcode, 1 | 5 | 9);
    require(if is_float { size >= Size::B4 } else { matches!(size, Size::B2 | Size::B4) })?;
    require(size != Size::B8 || !word.bit(21))?;
    let index = (word.bits(11, 11) << 2 | word.bits(21, 20)) >> (size as u32 - 1);
    let register = if size == Size::B2 { word.bits(19, 16) } else { word.m() };
    let b = splat(size, lane(exec.v(register), size, index as usize));
    match (opcode, u) {
        (1, false) => three_same::float(exec, word, FMLA, b),
        (5, false) => three_same::float(exec, word, FMLS, b),
        (9, _) => three_same::float(exec, word, if u { FMULX } else { FMUL }, b),
        (0 | 4, true) => three_same::integer(exec, word, MLA, opcode == 4, b),
        (8, false) => three_same::integer(exec, word, MUL, false, b),
        (12 | 13, false) => three_same::integer(exec, word, SQDMULH, opcode == 13, b),
        // MLAL, MLSL and MULL, each followed by its saturating, doubling form.
        (2 | 3 | 6 | 7 | 10 | 11, _) => three_different::compute(exec, word, 8 + opcode / 4 * 2 + opcode % 2, b),
        _ => Err(Fault::UNDEFINED),
    }
}
