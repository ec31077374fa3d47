//! Floating-point arithmetic on the engine's own, which follows the IEEE standard as this architecture does.
//!
//! The two differ in which NaN results, and in whether a number that rounds to the least normal one has underflowed.
//! So such results are thrown away and the routine takes over. The flags that the engine has raised by then are among
//! those that the routine raises. Flushing to zero differs too, so nothing is lowered while it is on.

use retake_engine::uop::{Reg, Size, VectorReg};
use retake_engine::vector::{FloatOp, Format, IntegerOp, Predicate, VectorOp};

use super::{OPERAND, OTHER, RESULT};
use crate::lower::{Lowering, mode, only_if};
use crate::simd::three_same::{FMLA, FMLS, FMUL, FloatKey};
use crate::slots::{LEAST_NORMALS, LOW_WORD, MAGNITUDES, SIGNS, ZERO_VECTOR, v};

impl Lowering<'_, '_> {
    /// The instruction's format, if its arithmetic may be lowered.
    pub(super) fn float_format(&self) -> Option<Format> {
        only_if(!self.has(mode::FLUSH_TO_ZERO))?;
        Some(if self.word.float_size() == Size::B8 { Format::Double } else { Format::Single })
    }

    /// Makes `op` of `a` and `b` in [`RESULT`].
    pub(super) fn float(&mut self, op: FloatOp, format: Format, a: VectorReg, b: VectorReg) {
        self.vector(VectorOp::Float { op, format, scalar: self.word.is_scalar(), dst: RESULT, a, b });
    }

    pub(super) fn negate(&mut self, format: Format, dst: VectorReg, src: VectorReg) -> VectorReg {
        self.binary(IntegerOp::Xor, dst, src, SIGNS[format as usize])
    }

    pub(super) fn magnitude(&mut self, format: Format, dst: VectorReg, src: VectorReg) -> VectorReg {
        self.binary(IntegerOp::And, dst, src, MAGNITUDES[format as usize])
    }

    /// Clears the lanes that the instruction does not have.
    pub(super) fn trim(&mut self, format: Format, dst: VectorReg, src: VectorReg) -> Option<()> {
        match (self.word.is_full(), self.word.is_scalar() && format == Format::Single) {
            (true, _) => self.copy_vector(dst, src),
            (_, true) => self.binary(IntegerOp::And, dst, src, LOW_WORD),
            (_, false) => self.unary(IntegerOp::LowHalf, dst, src),
        };
        Some(())
    }

    /// Trims [`RESULT`], and leaves to the routine if it has a NaN or, with `may_underflow`, a least normal number.
    pub(super) fn check(&mut self, format: Format, may_underflow: bool) -> Option<()> {
        self.trim(format, RESULT, RESULT);
        let compare = |predicate, a, b| {
            let op = FloatOp::Compare { predicate, negated: false };
            VectorOp::Float { op, format, scalar: false, dst: OTHER, a, b }
        };
        if may_underflow {
            self.magnitude(format, OTHER, RESULT);
            // A lane of all ones is a NaN.
            self.vector(compare(Predicate::Equal, OTHER, LEAST_NORMALS[format as usize]));
        }
        self.vector(compare(Predicate::Unordered, if may_underflow { OTHER } else { RESULT }, RESULT));
        self.vector(VectorOp::SignMask { size: format.size(), dst: Reg::TEMP, src: OTHER });
        self.leave_to_routine_if_set()
    }

    /// Makes one of the four basic operations in [`RESULT`], checked.
    pub(super) fn arithmetic(&mut self, op: FloatOp, format: Format, a: VectorReg, b: VectorReg) -> Option<()> {
        self.float(op, format, a, b);
        // A tiny sum is exact.
        self.check(format, matches!(op, FloatOp::Mul | FloatOp::Div))
    }

    /// Adds `a * b` to [`RESULT`], checked.
    pub(super) fn accumulate(&mut self, format: Format, a: VectorReg, b: VectorReg) -> Option<()> {
        self.vector(VectorOp::MulAdd { format, scalar: self.word.is_scalar(), a, b });
        self.check(format, true)
    }

    /// An operand whose unused lanes raise no flags of their own.
    fn used_lanes(&mut self, dst: VectorReg, src: VectorReg) -> VectorReg {
        let is_half = !self.word.is_full() && !self.word.is_scalar();
        if is_half { self.unary(IntegerOp::InterleaveLow(Size::B8), dst, src) } else { src }
    }

    /// All ones where `a` is above `b`, where that is `greater`, or equal to it, where that is `equal`.
    fn compare_to_mask(&mut self, format: Format, a: VectorReg, b: VectorReg, greater: bool, equal: bool) {
        let predicate = match (greater, equal) {
            (false, _) => Predicate::Equal,
            (true, false) => Predicate::Less,
            (true, true) => Predicate::LessOrEqual,
        };
        self.float(FloatOp::Compare { predicate, negated: false }, format, b, a);
    }

    pub(super) fn float_same(&mut self, key: FloatKey, b: VectorReg) -> Option<()> {
        let (word, format, (u, second, _)) = (self.word, self.float_format()?, key);
        word.count(format.size()).ok()?;
        let by_element = word.bit(24);
        only_if(!word.is_scalar() || by_element || matches!(key, (true, true, 2) | (.., 4)))?;
        let (a, b) = (self.used_lanes(OTHER, v(word.n())), self.used_lanes(OPERAND, b));
        match key {
            (false, _, 2) => self.arithmetic(if second { FloatOp::Sub } else { FloatOp::Add }, format, a, b)?,
            FMUL => self.arithmetic(FloatOp::Mul, format, a, b)?,
            (true, false, 7) => self.arithmetic(FloatOp::Div, format, a, b)?,
            // FABD
            (true, true, 2) => {
                self.arithmetic(FloatOp::Sub, format, a, b)?;
                self.magnitude(format, RESULT, RESULT);
            }
            FMLA | FMLS => {
                let a = if second { self.negate(format, OTHER, a) } else { a };
                let addend = self.used_lanes(RESULT, v(word.d()));
                self.copy_vector(RESULT, addend);
                self.accumulate(format, a, b)?;
            }
            (false, false, 4) | (true, _, 4) => self.compare_to_mask(format, a, b, u, !second),
            _ => return None,
        }
        self.trim(format, v(word.d()), RESULT)
    }

    pub(super) fn float_one_source(&mut self) -> Option<()> {
        let (word, format, u) = (self.word, self.float_format()?, self.word.u());
        word.count(format.size()).ok()?;
        let source = self.used_lanes(OTHER, v(word.n()));
        match (word.bits(16, 12), word.bit(23), u, word.is_scalar()) {
            (12, true, ..) => self.compare_to_mask(format, source, ZERO_VECTOR, true, u),
            (13, true, ..) => self.compare_to_mask(format, ZERO_VECTOR, source, u, true),
            (14, true, false, _) => self.compare_to_mask(format, ZERO_VECTOR, source, true, false),
            (15, true, false, false) => _ = self.magnitude(format, RESULT, source),
            (15, true, true, false) => _ = self.negate(format, RESULT, source),
            // SCVTF
            (29, false, false, true) => {
                self.vector(VectorOp::Extract { size: format.size(), index: 0, dst: Reg::TEMP, src: source });
                return self.integer_to_float(format, format.size(), Reg::TEMP);
            }
            (29, false, false, false) if format == Format::Single => {
                self.float(FloatOp::FromInt32, format, source, source);
            }
            (31, true, true, false) => self.arithmetic(FloatOp::Sqrt, format, source, source)?,
            _ => return None,
        }
        self.trim(format, v(word.d()), RESULT)
    }

    /// Converts a signed integer into Vd.
    pub(super) fn integer_to_float(&mut self, format: Format, size: Size, src: Reg) -> Option<()> {
        let dst = self.copy_vector(v(self.word.d()), ZERO_VECTOR);
        self.vector(VectorOp::IntegerToFloat { format, size, dst, src })
    }
}
