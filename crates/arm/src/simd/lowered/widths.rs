//! Shifts by an immediate, and the operations on three registers that widen or narrow.

use retake_engine::uop::{Size, VectorReg};
use retake_engine::vector::IntegerOp::*;
use retake_engine::vector::Shift;

use super::{OPERAND, OTHER, RESULT};
use crate::lower::{Lowering, only_if};
use crate::simd::lanes::doubled;
use crate::slots::v;

impl Lowering<'_, '_> {
    pub(super) fn shift_by_immediate(&mut self) -> Option<()> {
        let (word, opcode, u) = (self.word, self.word.bits(15, 11), self.word.u());
        let size = Size::ALL[word.bits(22, 19).checked_ilog2()? as usize];
        let left = word.bits(22, 16) - size.bits();
        let (right, d, source) = (size.bits() - left, v(word.d()), v(word.n()));
        word.count(size).ok()?;
        only_if(!word.is_scalar() || size == Size::B8)?;
        match (opcode, u) {
            (0 | 4, _) => self.shift_right(size, !u, opcode == 4, source, right)?,
            (2 | 6, _) => {
                self.shift_right(size, !u, opcode == 6, source, right)?;
                self.binary(Add(size), RESULT, RESULT, d)
            }
            (10, false) => self.shift(Shift::Left, size, RESULT, source, left)?,
            // SRI and SLI
            (8 | 10, true) => {
                let (kind, by) = if opcode == 8 { (Shift::Right, right) } else { (Shift::Left, left) };
                let inserted = if opcode == 8 { size.mask().unbounded_shr(by) } else { size.mask() << by };
                self.shift(kind, size, RESULT, source, by)?;
                self.fill_with(OTHER, size, inserted);
                self.select(OTHER, RESULT, d)
            }
            (16..20, _) => {
                let saturation = (u || opcode >= 18).then_some((!u || opcode < 18, !u));
                let signed = saturation.is_some_and(|(from_signed, _)| from_signed);
                self.shift_right(doubled(size).ok()?, signed, opcode & 1 != 0, source, right)?;
                return self.narrow(size, RESULT, saturation);
            }
            (20, _) => return self.shift_long(size, !u, left),
            _ => return None,
        };
        self.finish(RESULT)
    }

    pub(super) fn shift_long(&mut self, size: Size, signed: bool, by: u32) -> Option<()> {
        let d = self.widen(v(self.word.d()), v(self.word.n()), size, signed)?;
        if by != 0 {
            self.shift(Shift::Left, doubled(size).ok()?, d, d, by)?;
        }
        Some(())
    }

    pub(super) fn three_different(&mut self, opcode: u32, b: VectorReg) -> Option<()> {
        let (word, narrow, signed) = (self.word, self.word.size_at(22), !self.word.u());
        let (wide, d, a) = (doubled(narrow).ok()?, v(word.d()), v(word.n()));
        only_if(!word.is_scalar())?;
        // ADDHN and SUBHN, for which U means rounding.
        if opcode == 4 || opcode == 6 {
            self.binary(if opcode == 4 { Add(wide) } else { Sub(wide) }, RESULT, a, b);
            self.shift_right(wide, false, word.u(), RESULT, narrow.bits())?;
            return self.narrow(narrow, RESULT, None);
        }
        let b = self.widen(OPERAND, b, narrow, signed)?;
        let a = if matches!(opcode, 1 | 3) { a } else { self.widen(RESULT, a, narrow, signed)? };
        match opcode {
            0 | 1 => self.binary(Add(wide), RESULT, a, b),
            2 | 3 => self.binary(Sub(wide), RESULT, a, b),
            5 | 7 if wide != Size::B8 => {
                self.binary(Sub(wide), RESULT, a, b);
                self.unary(Abs(wide), RESULT, RESULT)
            }
            8 | 10 | 12 => {
                self.binary(if wide == Size::B8 { MulEven32 { signed } } else { MulLow(wide) }, RESULT, a, b)
            }
            _ => return None,
        };
        match opcode {
            5 | 8 => self.binary(Add(wide), d, d, RESULT),
            10 => self.binary(Sub(wide), d, d, RESULT),
            _ => self.copy_vector(d, RESULT),
        };
        Some(())
    }
}
