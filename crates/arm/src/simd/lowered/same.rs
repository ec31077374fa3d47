//! Integer operations on three registers of the same shape.

use retake_engine::uop::{Reg, Size, VectorReg};
use retake_engine::vector::IntegerOp::{self, *};
use retake_engine::vector::{Shift, VectorOp};

use super::{OTHER, RESULT, SPARE};
use crate::lower::{Lowering, only_if};
use crate::simd::three_same::{MLA, MUL, SQDMULH};
use crate::slots::{ZERO_VECTOR, v};

impl Lowering<'_, '_> {
    pub(super) fn integer_same(&mut self, opcode: u32, u: bool, b: VectorReg) -> Option<()> {
        let (word, size, signed) = (self.word, self.word.size_at(22), !u);
        let (d, a) = (v(word.d()), v(word.n()));
        if opcode == 3 {
            only_if(!word.is_scalar())?;
            self.vector_logical(d, a, b);
            return self.finish(RESULT);
        }
        word.count(size).ok()?;
        let has_long_form = matches!(opcode, 6 | 7 | 16 | 17 | 23);
        only_if(if size == Size::B8 { has_long_form } else { !word.is_scalar() })?;
        match (opcode, u) {
            (0, _) => {
                self.binary(Xor, RESULT, a, b);
                self.shift_right(size, signed, false, RESULT, 1)?;
                self.binary(And, OTHER, a, b);
                self.binary(Add(size), RESULT, RESULT, OTHER)
            }
            (2, true) if size <= Size::B2 => self.binary(Average(size), RESULT, a, b),
            (1 | 5, _) if size <= Size::B2 => {
                let (saturating, wrapping) = match opcode {
                    1 => (AddSaturating { size, signed }, Add(size)),
                    _ => (SubSaturating { size, signed }, Sub(size)),
                };
                self.binary(saturating, RESULT, a, b);
                self.binary(wrapping, OTHER, a, b);
                self.note_saturation(RESULT, OTHER, if word.is_full() { 16 } else { 8 });
                RESULT
            }
            (6 | 7, _) => self.compare_lanes(size, signed, opcode == 7, a, b)?,
            (12, _) => self.binary(Max { size, signed }, RESULT, a, b),
            (13, _) => self.binary(Min { size, signed }, RESULT, a, b),
            (14, _) => self.distance(size, signed, a, b),
            (15, _) => {
                self.distance(size, signed, a, b);
                self.binary(Add(size), RESULT, RESULT, d)
            }
            (16, _) => self.binary(if u { Sub(size) } else { Add(size) }, RESULT, a, b),
            (17, true) => self.binary(Equal(size), RESULT, a, b),
            (17, false) => {
                self.binary(And, RESULT, a, b);
                self.binary(Equal(size), RESULT, RESULT, ZERO_VECTOR);
                self.invert(RESULT, RESULT)
            }
            (MUL, false) if size != Size::B1 => self.binary(MulLow(size), RESULT, a, b),
            (MLA, _) if size != Size::B1 => {
                self.binary(MulLow(size), OTHER, a, b);
                self.binary(if u { Sub(size) } else { Add(size) }, RESULT, d, OTHER)
            }
            (SQDMULH, rounding) if size == Size::B2 => self.doubled_high_product(rounding, a, b)?,
            (20, _) => self.pairwise(size, Max { size, signed }),
            (21, _) => self.pairwise(size, Min { size, signed }),
            (23, false) if !word.is_scalar() => self.pairwise(size, Add(size)),
            _ => return None,
        };
        self.finish(RESULT)
    }

    fn vector_logical(&mut self, d: VectorReg, a: VectorReg, b: VectorReg) -> VectorReg {
        let (mask, set, clear) = match (self.word.u(), self.word.bits(23, 22)) {
            (false, 0) => return self.binary(And, RESULT, a, b),
            (false, 1) => return self.binary(AndNot, RESULT, b, a),
            (false, 2) => return self.binary(Or, RESULT, a, b),
            (false, _) => {
                self.invert(RESULT, b);
                return self.binary(Or, RESULT, RESULT, a);
            }
            (true, 0) => return self.binary(Xor, RESULT, a, b),
            (true, 1) => (d, a, b),
            (true, 2) => (b, a, d),
            (true, _) => (b, d, a),
        };
        self.select(mask, set, clear)
    }

    /// Takes each bit from `set` or `clear`, by `mask`. Only `set` may be [`RESULT`].
    pub(super) fn select(&mut self, mask: VectorReg, set: VectorReg, clear: VectorReg) -> VectorReg {
        self.binary(Xor, RESULT, set, clear);
        self.binary(And, RESULT, RESULT, mask);
        self.binary(Xor, RESULT, RESULT, clear)
    }

    /// All ones where `a` is above `b`, and with `or_equal` where they are equal.
    pub(super) fn compare_lanes(
        &mut self,
        size: Size,
        signed: bool,
        or_equal: bool,
        a: VectorReg,
        b: VectorReg,
    ) -> Option<VectorReg> {
        // The host has only "greater" for signed lanes, and "at least" for unsigned ones. The rest are their opposites.
        let is_opposite = signed == or_equal;
        let (a, b) = if is_opposite { (b, a) } else { (a, b) };
        if signed {
            self.binary(Greater(size), RESULT, a, b);
        } else {
            only_if(size != Size::B8)?;
            self.binary(Max { size, signed }, RESULT, a, b);
            self.binary(Equal(size), RESULT, RESULT, a);
        }
        Some(if is_opposite { self.invert(RESULT, RESULT) } else { RESULT })
    }

    fn distance(&mut self, size: Size, signed: bool, a: VectorReg, b: VectorReg) -> VectorReg {
        self.binary(Max { size, signed }, RESULT, a, b);
        self.binary(Min { size, signed }, OTHER, a, b);
        self.binary(Sub(size), RESULT, RESULT, OTHER)
    }

    fn pairwise(&mut self, size: Size, op: IntegerOp) -> VectorReg {
        let (a, b) = self.joined_sources();
        self.unzip(size, false, RESULT, a, b);
        self.unzip(size, true, OTHER, a, b);
        self.binary(op, RESULT, RESULT, OTHER)
    }

    /// SQDMULH and SQRDMULH on 16-bit lanes.
    fn doubled_high_product(&mut self, rounding: bool, a: VectorReg, b: VectorReg) -> Option<VectorReg> {
        let size = Size::B2;
        if rounding {
            self.binary(MulFractions16, RESULT, a, b);
        } else {
            self.binary(MulHigh16 { signed: true }, RESULT, a, b);
            self.binary(MulLow(size), OTHER, a, b);
            self.shift(Shift::Left, size, RESULT, RESULT, 1)?;
            self.shift(Shift::Right, size, OTHER, OTHER, 15)?;
            self.binary(Or, RESULT, RESULT, OTHER);
        }
        // Only the square of the lowest number saturates, and only that gives the lowest number here.
        self.fill_with(SPARE, size, 0x8000);
        self.binary(Equal(size), OTHER, RESULT, SPARE);
        self.vector(VectorOp::SignMask { size: Size::B1, dst: Reg::TEMP, src: OTHER });
        self.leave_to_routine_if_set().map(|()| RESULT)
    }
}
