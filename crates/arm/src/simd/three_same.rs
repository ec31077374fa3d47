//! Operations on three registers of the same shape.

use std::cmp::Ordering;

use retake_engine::uop::Size;

use super::float::{Binary, Fpu};
use super::lanes::{build, carryless_mul, lane, mask, number, pairs, shift};
use crate::exec::Exec;
use crate::fault::{Fault, Result, require};
use crate::word::Word;

/// The opcodes that the by-element forms share.
pub(super) const MLA: u32 = 18;
pub(super) const MUL: u32 = 19;
pub(super) const SQDMULH: u32 = 22;

pub(super) fn run(exec: &mut Exec, word: Word) -> Result {
    let (opcode, b) = (word.bits(15, 11), exec.v(word.m()));
    match opcode {
        // Logical operations are lowered.
        3 => Err(Fault::UNDEFINED),
        24.. => float(exec, word, (word.u(), word.bit(23), opcode & 7), b),
        _ => integer(exec, word, opcode, word.u(), b),
    }
}

pub(super) fn integer(exec: &mut Exec, word: Word, opcode: u32, u: bool, b: u128) -> Result {
    let (size, scalar) = (word.size_at(22), word.is_scalar());
    require(match opcode {
        1 | 5 | 9 | 11 => true,
        6..=8 | 10 | 16 | 17 => !scalar || size == Size::B8,
        MUL if u => !scalar && size == Size::B1,
        SQDMULH => matches!(size, Size::B2 | Size::B4),
        23 => !scalar && !u,
        _ => !scalar && size != Size::B8,
    })?;
    let (count, signed) = (word.count(size)?, !u || opcode == SQDMULH);
    let (d, a) = (exec.v(word.d()), exec.v(word.n()));
    let [a, b] = if matches!(opcode, 20 | 21 | 23) { pairs(size, count, a, b) } else { [a, b] };
    let result = build(size, count, |index| {
        let [d, a, b] = [d, a, b].map(|vector| number(vector, size, index, signed));
        let value = match (opcode, u) {
            (0, _) => (a + b) >> 1,
            (2, _) => (a + b + 1) >> 1,
            (4, _) => (a - b) >> 1,
            (1, _) => exec.saturate(a + b, size, signed),
            (5, _) => exec.saturate(a - b, size, signed),
            (6, _) => return mask(a > b),
            (7, _) => return mask(a >= b),
            (8 | 10, _) => shift(a, (b as i8).into(), opcode == 10),
            (9 | 11, _) => exec.saturate(shift(a, (b as i8).into(), opcode == 11), size, signed),
            (12 | 20, _) => a.max(b),
            (13 | 21, _) => a.min(b),
            (14, _) => (a - b).abs(),
            (15, _) => d + (a - b).abs(),
            (16, true) => a - b,
            (17, false) => return mask(a & b != 0),
            (17, true) => return mask(a == b),
            (MLA, false) => d + a * b,
            (MLA, true) => d - a * b,
            (MUL, false) => a * b,
            (MUL, true) => return carryless_mul(a as u64, b as u64) as u64,
            (SQDMULH, rounding) => exec.saturate(shift(2 * a * b, -(size.bits() as i32), rounding), size, true),
            _ => a + b,
        };
        value as u64
    });
    exec.set_v(word.d(), result);
    Ok(())
}

/// U, bit 23, and the opcode's low three bits.
pub(super) type FloatKey = (bool, bool, u32);
pub(super) const FMLA: FloatKey = (false, false, 1);
pub(super) const FMLS: FloatKey = (false, true, 1);
pub(super) const FMUL: FloatKey = (true, false, 3);
pub(super) const FMULX: FloatKey = (false, false, 3);

enum FloatKind {
    Plain(Binary),
    Pairwise(Binary),
    Accumulate,
    Distance,
    Compare,
}

impl Fpu<'_> {
    /// All ones if `a` is above `b`, where that is `greater`, or equal to it, where that is `equal`.
    pub(super) fn compare_to_mask(&mut self, a: u64, b: u64, greater: bool, equal: bool) -> u64 {
        mask(match self.compare(a, b, greater) {
            Some(Ordering::Greater) => greater,
            Some(Ordering::Equal) => equal,
            _ => false,
        })
    }
}

pub(super) fn float(exec: &mut Exec, word: Word, key: FloatKey, b: u128) -> Result {
    use FloatKind::*;
    let (u, second, opcode) = key;
    let either = |first, other| if second { other } else { first };
    let (kind, has_scalar_form) = match key {
        (false, _, 0) => (Plain(either(Binary::MaxNumber, Binary::MinNumber)), false),
        (true, _, 0) => (Pairwise(either(Binary::MaxNumber, Binary::MinNumber)), false),
        (false, _, 6) => (Plain(either(Binary::Max, Binary::Min)), false),
        (true, _, 6) => (Pairwise(either(Binary::Max, Binary::Min)), false),
        (false, _, 2) => (Plain(either(Binary::Add, Binary::Sub)), false),
        (true, false, 2) => (Pairwise(Binary::Add), false),
        (true, true, 2) => (Distance, true),
        FMLA | FMLS => (Accumulate, false),
        FMUL => (Plain(Binary::Mul), false),
        FMULX => (Plain(Binary::MulExtended), true),
        (false, false, 4) | (true, _, 4 | 5) => (Compare, true),
        (false, _, 7) => (Plain(either(Binary::ReciprocalStep, Binary::RootStep)), true),
        (true, false, 7) => (Plain(Binary::Div), false),
        _ => return Err(Fault::UNDEFINED),
    };
    let by_element = word.bit(24);
    require(!word.is_scalar() || has_scalar_form || by_element)?;
    let (size, d, a) = (word.float_size(), exec.v(word.d()), exec.v(word.n()));
    let (count, mut fpu) = (word.count(size)?, exec.fpu(size));
    let [a, b] = if matches!(kind, Pairwise(_)) { pairs(size, count, a, b) } else { [a, b] };
    let result = build(size, count, |index| {
        let [d, a, b] = [d, a, b].map(|vector| lane(vector, size, index));
        match kind {
            Plain(op) | Pairwise(op) => fpu.binary(op, a, b),
            Accumulate => fpu.mul_add(d, if second { a ^ fpu.sign() } else { a }, b),
            Distance => fpu.binary(Binary::Sub, a, b) & !fpu.sign(),
            Compare if opcode == 5 => fpu.compare_to_mask(fpu.magnitude(a), fpu.magnitude(b), true, !second),
            Compare => fpu.compare_to_mask(a, b, u, !second),
        }
    });
    exec.set_v(word.d(), result);
    Ok(())
}
