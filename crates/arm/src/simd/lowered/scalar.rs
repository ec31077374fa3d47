//! Scalar floating point.

use retake_engine::uop::{AluOp, Op, Operand, Reg, Size};
use retake_engine::vector::{FloatOp, Format, VectorOp};
use retake_softfloat::Rounding;

use super::{OTHER, RESULT};
use crate::lower::{Lowering, condition};
use crate::simd::float::{Fpu, rounding};
use crate::simd::scalar::Class;
use crate::slots::{TEMP2, ZERO_VECTOR, v, x, x_target};

impl Lowering<'_, '_> {
    pub(in crate::simd) fn scalar_class(&mut self, class: Class) -> Option<()> {
        let (word, size) = (self.word, self.word.float_size());
        let (d, n, m) = (v(word.d()), v(word.n()), v(word.m()));
        match class {
            Class::MoveHighHalf => self.vector(match word.bit(16) {
                true => VectorOp::Insert { size: Size::B8, index: 1, dst: d, src: x(word.n()) },
                false => VectorOp::Extract { size: Size::B8, index: 1, dst: x_target(word.d()), src: n },
            }),
            // FMOV between the register files.
            Class::ConvertInteger if word.bits(20, 17) == 3 && word.sf() == size => self.vector(match word.bit(16) {
                true => VectorOp::FromInteger { size, dst: d, src: x(word.n()) },
                false => VectorOp::Extract { size, index: 0, dst: x_target(word.d()), src: n },
            }),
            Class::ConvertInteger => self.convert_integer(),
            Class::Immediate => {
                self.emit(Op::Const { dst: Reg::TEMP, value: Fpu::expand(size, word.bits(20, 13)) });
                self.vector(VectorOp::FromInteger { size, dst: d, src: Reg::TEMP })
            }
            Class::Select => {
                self.vector(VectorOp::Extract { size, index: 0, dst: Reg::TEMP, src: n });
                if let Some(condition) = condition(word.bits(15, 12)) {
                    self.vector(VectorOp::Extract { size, index: 0, dst: TEMP2, src: m });
                    self.emit(Op::MoveIf { condition: condition.opposite(), size, dst: Reg::TEMP, src: TEMP2 });
                }
                self.vector(VectorOp::FromInteger { size, dst: d, src: Reg::TEMP })
            }
            Class::Compare => {
                let (format, b) = (self.float_format()?, if word.bit(3) { ZERO_VECTOR } else { m });
                self.vector(VectorOp::OrderFloats { format, signalling: word.bit(4), a: n, b })
            }
            Class::OneSource => self.scalar_one_source(),
            Class::TwoSources => {
                const FNMUL: u32 = 8;
                let (format, opcode) = (self.float_format()?, word.bits(15, 12));
                let basic = [FloatOp::Mul, FloatOp::Div, FloatOp::Add, FloatOp::Sub];
                self.arithmetic(*basic.get(if opcode == FNMUL { 0 } else { opcode as usize })?, format, n, m)?;
                if opcode == FNMUL {
                    self.negate(format, RESULT, RESULT);
                    return self.trim(format, d, RESULT);
                }
                self.vector(VectorOp::Move { dst: d, src: RESULT })
            }
            Class::MultiplyAdd => {
                let (format, addend) = (self.float_format()?, v(word.a()));
                let a = if word.bit(21) == word.bit(15) { n } else { self.negate(format, OTHER, n) };
                match word.bit(21) {
                    true => self.negate(format, RESULT, addend),
                    false => self.copy_vector(RESULT, addend),
                };
                self.accumulate(format, a, m)?;
                self.vector(VectorOp::Move { dst: d, src: RESULT })
            }
            // Between singles and doubles.
            Class::ChangeFormat if !word.bit(23) && !word.bit(16) && word.bit(22) != word.bit(15) => {
                let from = self.float_format()?;
                self.float(FloatOp::ToOtherFormat, from, ZERO_VECTOR, n);
                self.check(if word.bit(15) { Format::Double } else { Format::Single }, from == Format::Double)?;
                self.vector(VectorOp::Move { dst: d, src: RESULT })
            }
            Class::ChangeFormat | Class::ConvertFixed | Class::ConditionalCompare => None,
        }
    }

    fn scalar_one_source(&mut self) -> Option<()> {
        let (word, format, source) = (self.word, self.float_format()?, v(self.word.n()));
        let round = |rounding, report_inexact| FloatOp::Round { rounding, report_inexact };
        let mut checked = |op| self.arithmetic(op, format, source, source).map(|()| RESULT);
        let result = match word.bits(20, 15) {
            0 => source,
            1 => self.magnitude(format, RESULT, source),
            2 => self.negate(format, RESULT, source),
            3 => checked(FloatOp::Sqrt)?,
            opcode @ 8..12 => checked(round(Some(rounding(opcode - 8)), false))?,
            opcode @ (14 | 15) => checked(round(None, opcode == 14))?,
            _ => return None,
        };
        self.trim(format, v(word.d()), result)
    }

    fn convert_integer(&mut self) -> Option<()> {
        let (word, format, signed) = (self.word, self.float_format()?, !self.word.bit(16));
        match (word.bits(20, 19), word.bits(18, 17), word.sf()) {
            (mode, 0, size) => self.float_to_integer(format, rounding(mode), size, signed),
            (0, 1, size) if signed => self.integer_to_float(format, size, x(word.n())),
            (0, 1, Size::B4) => {
                self.copy(Size::B4, Reg::TEMP, x(word.n()));
                self.integer_to_float(format, Size::B8, Reg::TEMP)
            }
            (0, 1, size) => {
                self.compute(AluOp::ShiftRight, size, Reg::TEMP, x(word.n()), Operand::Imm(63));
                self.leave_to_routine_if_set()?;
                self.integer_to_float(format, size, x(word.n()))
            }
            _ => None,
        }
    }

    /// Leaves to the routine whatever might not fit, since the engine does not saturate.
    fn float_to_integer(&mut self, format: Format, rounding: Rounding, to: Size, signed: bool) -> Option<()> {
        let (size, mut src) = (format.size(), v(self.word.n()));
        let (fraction_bits, bias) = if format == Format::Double { (52, 1023) } else { (23, 127) };
        // An unsigned conversion keeps the sign above the exponent, so that negative numbers count as too large.
        let (sign_shift, field_bits) = (i32::from(signed), size.bits() as i32 - fraction_bits);
        let too_large = bias + to.bits() as i32 - 1 - i32::from(rounding != Rounding::TowardZero);
        self.vector(VectorOp::Extract { size, index: 0, dst: Reg::TEMP, src });
        for (op, value) in [
            (AluOp::ShiftLeft, sign_shift),
            (AluOp::ShiftRight, sign_shift + fraction_bits),
            (AluOp::Add, (1 << field_bits) - too_large),
            (AluOp::ShiftRight, field_bits),
        ] {
            self.compute(op, size, Reg::TEMP, Reg::TEMP, Operand::Imm(value));
        }
        self.leave_to_routine_if_set()?;
        if rounding != Rounding::TowardZero {
            self.float(FloatOp::Round { rounding: Some(rounding), report_inexact: true }, format, src, src);
            src = RESULT;
        }
        self.vector(VectorOp::FloatToInteger { format, size: to, truncate: true, dst: x_target(self.word.d()), src })
    }
}
