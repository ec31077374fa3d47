//! Operations on one source register.

use retake_engine::uop::Size;
use retake_engine::vector::IntegerOp::*;
use retake_engine::vector::Shift;

use super::{OPERAND, OTHER, RESULT};
use crate::lower::{Lowering, only_if};
use crate::simd::lanes::doubled;
use crate::slots::{ZERO_VECTOR, v};

impl Lowering<'_, '_> {
    pub(super) fn vector_one_source(&mut self) -> Option<()> {
        let (word, opcode, u, size) = (self.word, self.word.bits(16, 12), self.word.u(), self.word.size_at(22));
        let (d, source) = (v(word.d()), v(word.n()));
        if matches!(opcode, 12..16 | 22..) {
            return self.float_one_source();
        }
        word.count(size).ok()?;
        only_if(!word.is_scalar() || (size == Size::B8 && matches!(opcode, 8..12)))?;
        match (opcode, u) {
            // REV64, REV32 and REV16 swap the halves of ever smaller pieces.
            (0 | 1, _) => {
                let group = Size::from_bytes(8 >> (opcode << 1 | u32::from(u))).filter(|&group| group > size)?;
                self.copy_vector(RESULT, source);
                for &piece in &Size::ALL[size as usize + 1..=group as usize] {
                    self.shift(Shift::Left, piece, OTHER, RESULT, piece.bits() / 2)?;
                    self.shift(Shift::Right, piece, RESULT, RESULT, piece.bits() / 2)?;
                    self.binary(Or, RESULT, RESULT, OTHER);
                }
                RESULT
            }
            // ADDLP and ADALP
            (2 | 6, _) => {
                let (wide, right) = (doubled(size).ok()?, if u { Shift::Right } else { Shift::RightSigned });
                self.shift(Shift::Left, wide, RESULT, source, size.bits())?;
                self.shift(right, wide, RESULT, RESULT, size.bits())?;
                self.shift(right, wide, OTHER, source, size.bits())?;
                self.binary(Add(wide), RESULT, RESULT, OTHER);
                if opcode == 6 { self.binary(Add(wide), RESULT, RESULT, d) } else { RESULT }
            }
            (5, true) if size == Size::B1 => self.invert(RESULT, source),
            // CNT sums neighbouring fields of ever more bits.
            (5, false) if size == Size::B1 => {
                self.copy_vector(RESULT, source);
                for (bits, fields) in [(1, 0x55), (2, 0x33), (4, 0x0f)] {
                    self.fill_with(OPERAND, size, fields);
                    self.shift(Shift::Right, Size::B2, OTHER, RESULT, bits)?;
                    self.binary(And, OTHER, OTHER, OPERAND);
                    self.binary(And, RESULT, RESULT, OPERAND);
                    self.binary(Add(size), RESULT, RESULT, OTHER);
                }
                RESULT
            }
            (8, or_equal) => self.compare_lanes(size, true, or_equal, source, ZERO_VECTOR)?,
            (9, false) => self.binary(Equal(size), RESULT, source, ZERO_VECTOR),
            (9, true) | (10, false) => self.compare_lanes(size, true, u, ZERO_VECTOR, source)?,
            (11, false) if size != Size::B8 => self.unary(Abs(size), RESULT, source),
            (11, true) => self.binary(Sub(size), RESULT, ZERO_VECTOR, source),
            (18, _) => return self.narrow(size, source, u.then_some((true, false))),
            (20, _) => return self.narrow(size, source, Some((!u, !u))),
            (19, true) => return self.shift_long(size, false, size.bits()),
            _ => return None,
        };
        self.finish(RESULT)
    }
}
