//! The instructions that are common enough, and simple enough, to become micro-ops.
//!
//! Each function gives `None` for an instruction that is left to its routine, as every unallocated one is. What it has
//! emitted by then is dropped. Results are made in temporaries, since the destination may be a source too.

mod float;
mod moves;
mod one_source;
mod same;
mod scalar;
mod structures;
mod widths;

use retake_engine::uop::{AluOp, Op, Operand, Reg, Size, VectorReg};
use retake_engine::vector::{IntegerOp, Shift, VectorOp};

use super::lanes::{SATURATED, doubled, splat};
use super::{Class, element};
use crate::lower::{Lowering, only_if};
use crate::slots::{ONES_VECTOR, VECTOR_TEMPS, ZERO_VECTOR, v};
use crate::state::control::FPSR;

/// Where results are made.
const RESULT: VectorReg = VectorReg::TEMP;
const OTHER: VectorReg = VECTOR_TEMPS[1];
/// Holds a second operand that is not simply Vm.
const OPERAND: VectorReg = VECTOR_TEMPS[2];
/// For the helpers in this file.
const SPARE: VectorReg = VECTOR_TEMPS[3];

impl Lowering<'_, '_> {
    pub(super) fn vector_class(&mut self, class: Class) -> Option<()> {
        let (word, m) = (self.word, v(self.word.m()));
        match class {
            Class::ThreeSame if word.bits(15, 11) >= 24 => {
                self.float_same((word.u(), word.bit(23), word.bits(13, 11)), m)
            }
            Class::ThreeSame => self.integer_same(word.bits(15, 11), word.u(), m),
            Class::ThreeDifferent => self.three_different(word.bits(15, 12), m),
            Class::TwoMisc => self.vector_one_source(),
            Class::Copy => self.copy_lane(),
            Class::Element => {
                let (register, size, index, operation) = element::decode(word).ok()?;
                let b = self.fill_from_lane(OPERAND, v(register), size, index);
                match operation {
                    element::Operation::Float(key) => self.float_same(key, b),
                    element::Operation::Integer(opcode, u) => self.integer_same(opcode, u, b),
                    element::Operation::Long(opcode) => self.three_different(opcode, b),
                }
            }
            Class::Immediate => self.vector_immediate(),
            Class::Shift => self.shift_by_immediate(),
            Class::Table => self.table_look_up(),
            Class::Permute => self.permute(),
            Class::Extract => self.extract_bytes(),
            Class::Across | Class::Aes | Class::ShaThree | Class::ShaTwo => None,
        }
    }

    fn vector(&mut self, op: VectorOp) -> Option<()> {
        self.emit(Op::Vector(op))
    }

    fn binary(&mut self, op: IntegerOp, dst: VectorReg, a: VectorReg, b: VectorReg) -> VectorReg {
        self.vector(VectorOp::Integer { op, dst, a, b });
        dst
    }

    fn unary(&mut self, op: IntegerOp, dst: VectorReg, src: VectorReg) -> VectorReg {
        self.binary(op, dst, src, src)
    }

    fn invert(&mut self, dst: VectorReg, src: VectorReg) -> VectorReg {
        self.binary(IntegerOp::Xor, dst, src, ONES_VECTOR)
    }

    fn copy_vector(&mut self, dst: VectorReg, src: VectorReg) -> VectorReg {
        self.vector(VectorOp::Move { dst, src });
        dst
    }

    /// Writes Vd, without the upper half unless the instruction has one.
    fn finish(&mut self, result: VectorReg) -> Option<()> {
        let (dst, is_full) = (v(self.word.d()), self.word.is_full());
        self.vector(match is_full {
            true => VectorOp::Move { dst, src: result },
            false => VectorOp::Integer { op: IntegerOp::LowHalf, dst, a: result, b: result },
        })
    }

    /// Writes narrow lanes: to the upper half of Vd, keeping the lower, or else to the lower.
    fn finish_narrow(&mut self, half: VectorReg) -> Option<()> {
        let result = match self.word.is_full() {
            true => self.binary(IntegerOp::InterleaveLow(Size::B8), RESULT, v(self.word.d()), half),
            false => half,
        };
        self.finish(result)
    }

    /// Puts a general register into every lane.
    fn fill(&mut self, dst: VectorReg, size: Size, src: Reg) -> VectorReg {
        self.vector(VectorOp::FromInteger { size: size.max(Size::B4), dst, src });
        for &size in &Size::ALL[size as usize..] {
            self.unary(IntegerOp::InterleaveLow(size), dst, dst);
        }
        dst
    }

    fn fill_with(&mut self, dst: VectorReg, size: Size, value: u64) -> VectorReg {
        self.emit(Op::Const { dst: Reg::TEMP, value: splat(size, value) as u64 });
        self.fill(dst, Size::B8, Reg::TEMP)
    }

    fn fill_from_lane(&mut self, dst: VectorReg, src: VectorReg, size: Size, index: usize) -> VectorReg {
        match size {
            Size::B8 => self.unary(IntegerOp::Pick64(index as u8 * 0b11), dst, src),
            Size::B4 => self.unary(IntegerOp::Pick32(index as u8 * 0b0101_0101), dst, src),
            _ => {
                let (half, wide) = (8 / size.bytes(), Size::ALL[size as usize + 1]);
                let double = if index < half { IntegerOp::InterleaveLow } else { IntegerOp::InterleaveHigh };
                self.unary(double(size), dst, src);
                self.fill_from_lane(dst, dst, wide, index % half)
            }
        }
    }

    fn shift(&mut self, kind: Shift, size: Size, dst: VectorReg, src: VectorReg, by: u32) -> Option<VectorReg> {
        only_if(kind != Shift::RightSigned || matches!(size, Size::B2 | Size::B4))?;
        self.unary(IntegerOp::ShiftBy(kind, size.max(Size::B2), by as u8), dst, src);
        if size == Size::B1 {
            let kept = self.fill_with(SPARE, size, if kind == Shift::Left { 0xff << by } else { 0xff >> by });
            self.binary(IntegerOp::And, dst, dst, kept);
        }
        Some(dst)
    }

    /// Leaves the result in [`RESULT`]. Uses [`OTHER`].
    fn shift_right(&mut self, size: Size, signed: bool, rounding: bool, src: VectorReg, by: u32) -> Option<VectorReg> {
        let kind = if signed { Shift::RightSigned } else { Shift::Right };
        self.shift(kind, size, RESULT, src, by - u32::from(rounding))?;
        if rounding {
            self.shift(kind, size, OTHER, RESULT, 1)?;
            self.binary(IntegerOp::Sub(size), RESULT, RESULT, OTHER);
        }
        Some(RESULT)
    }

    /// Extends the half of a register that holds the narrow lanes.
    fn widen(&mut self, dst: VectorReg, mut src: VectorReg, from: Size, signed: bool) -> Option<VectorReg> {
        if self.word.is_full() {
            src = self.unary(IntegerOp::ShiftBytesRight(8), dst, src);
        }
        Some(self.unary(IntegerOp::Widen { from, to: doubled(from).ok()?, signed }, dst, src))
    }

    /// The even or the odd lanes of `a`, and then of `b`. `dst` must not be `b`, unless that is `a`.
    fn unzip(&mut self, size: Size, odd: bool, dst: VectorReg, a: VectorReg, b: VectorReg) -> VectorReg {
        match size {
            Size::B8 => self.binary(IntegerOp::Pick64(if odd { 0b11 } else { 0 }), dst, a, b),
            Size::B4 => self.binary(IntegerOp::Pick32(if odd { 0b11_01_11_01 } else { 0b10_00_10_00 }), dst, a, b),
            _ => {
                let by = |kind| IntegerOp::ShiftBy(kind, Size::ALL[size as usize + 1], size.bits() as u8);
                let mut extend = |dst, src| {
                    let high = if odd { src } else { self.unary(by(Shift::Left), dst, src) };
                    self.unary(by(Shift::RightSigned), dst, high)
                };
                let (first, second) = (extend(dst, a), if a == b { dst } else { extend(SPARE, b) });
                self.binary(IntegerOp::Narrow { to: size, signed: true }, dst, first, second)
            }
        }
    }

    /// Vn and Vm as whole vectors, whose lanes follow each other.
    fn joined_sources(&mut self) -> (VectorReg, VectorReg) {
        let (a, b) = (v(self.word.n()), v(self.word.m()));
        if self.word.is_full() {
            return (a, b);
        }
        let both = self.binary(IntegerOp::InterleaveLow(Size::B8), OPERAND, a, b);
        (both, both)
    }

    /// Sets FPSR.QC if a saturated result differs from the plain one, which it destroys, in its first `bytes`.
    fn note_saturation(&mut self, saturated: VectorReg, plain: VectorReg, bytes: u32) {
        self.binary(IntegerOp::Equal(Size::B1), plain, plain, saturated);
        self.vector(VectorOp::SignMask { size: Size::B1, dst: Reg::TEMP, src: plain });
        // Zero if all agree, and otherwise negative.
        let all = (1 << bytes) - 1;
        for (op, value) in [(AluOp::And, all), (AluOp::Sub, all), (AluOp::And, SATURATED as i32)] {
            self.compute(op, Size::B4, Reg::TEMP, Reg::TEMP, Operand::Imm(value));
        }
        self.compute(AluOp::Or, Size::B8, FPSR, FPSR, Reg::TEMP);
    }

    /// Narrows lanes to `to` and writes them. `saturation` tells whether the source and the result are signed.
    fn narrow(&mut self, to: Size, src: VectorReg, saturation: Option<(bool, bool)>) -> Option<()> {
        let from = doubled(to).ok()?;
        let Some((from_signed, signed)) = saturation else {
            self.unzip(to, false, RESULT, src, src);
            return self.finish_narrow(RESULT);
        };
        only_if(to <= Size::B2)?;
        let mut limited = src;
        if !from_signed {
            self.fill_with(OTHER, from, to.mask());
            limited = self.binary(IntegerOp::Min { size: from, signed: false }, OTHER, OTHER, src);
        }
        self.binary(IntegerOp::Narrow { to, signed }, OTHER, limited, ZERO_VECTOR);
        self.unary(IntegerOp::Widen { from: to, to: from, signed }, OPERAND, OTHER);
        self.note_saturation(src, OPERAND, 16);
        self.finish_narrow(OTHER)
    }

    /// Has the instruction's routine take over unless [`Reg::TEMP`] is zero.
    fn leave_to_routine_if_set(&mut self) -> Option<()> {
        self.call_if_set(Reg::TEMP, super::routine(self.word)?)
    }
}
