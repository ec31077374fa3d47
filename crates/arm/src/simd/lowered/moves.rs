//! Instructions that only move lanes about, or make constants.

use retake_engine::uop::{Op, Reg, Size};
use retake_engine::vector::IntegerOp::*;
use retake_engine::vector::VectorOp;

use super::{OPERAND, OTHER, RESULT};
use crate::lower::{Lowering, only_if};
use crate::simd::moves::{expand_immediate, named_lane};
use crate::slots::{ZERO_VECTOR, v, x, x_target};

impl Lowering<'_, '_> {
    /// DUP, INS, SMOV and UMOV.
    pub(super) fn copy_lane(&mut self) -> Option<()> {
        let (word, full, (size, lane)) = (self.word, self.word.is_full(), named_lane(self.word)?);
        let (dst, src, index) = (v(word.d()), v(word.n()), lane as u8);
        let register_size = if full { Size::B8 } else { Size::B4 };
        match (word.u(), word.bits(14, 11)) {
            (false, 0) if word.is_scalar() => {
                self.vector(VectorOp::Extract { size, index, dst: Reg::TEMP, src });
                self.vector(VectorOp::FromInteger { size: Size::B8, dst, src: Reg::TEMP })
            }
            _ if word.is_scalar() => None,
            (false, kind @ (0 | 1)) => {
                word.count(size).ok()?;
                match kind {
                    0 => self.fill_from_lane(RESULT, src, size, lane),
                    _ => self.fill(RESULT, size, x(word.n())),
                };
                self.finish(RESULT)
            }
            (false, 3) if full => self.vector(VectorOp::Insert { size, index, dst, src: x(word.n()) }),
            (true, from) if full => {
                self.vector(VectorOp::Extract { size, index: (from >> size as u32) as u8, dst: Reg::TEMP, src });
                self.vector(VectorOp::Insert { size, index, dst, src: Reg::TEMP })
            }
            (false, 5) if size < register_size => {
                self.vector(VectorOp::Extract { size, index, dst: Reg::TEMP, src });
                let dst = x_target(word.d());
                self.emit(Op::Extend { dst, src: Reg::TEMP, from: size, signed: true, size: register_size })
            }
            (false, 7) if full == (size == Size::B8) => {
                self.vector(VectorOp::Extract { size, index, dst: x_target(word.d()), src })
            }
            _ => None,
        }
    }

    pub(super) fn vector_immediate(&mut self) -> Option<()> {
        let ((value, merges), word) = (expand_immediate(self.word)?, self.word);
        let constant = if value == 0 { ZERO_VECTOR } else { self.fill_with(RESULT, Size::B8, value) };
        let op = if word.u() { And } else { Or };
        let result = if merges { self.binary(op, RESULT, constant, v(word.d())) } else { constant };
        self.finish(result)
    }

    /// TBL. Each register of the table gives the bytes that are numbered from its start, and zero for the others.
    pub(super) fn table_look_up(&mut self) -> Option<()> {
        let word = self.word;
        only_if(!word.bit(12))?;
        self.copy_vector(RESULT, ZERO_VECTOR);
        for register in 0..=word.bits(14, 13) {
            self.fill_with(OTHER, Size::B1, (16 * register).into());
            self.binary(Xor, OTHER, OTHER, v(word.m()));
            // Whatever is beyond 15 turns negative.
            self.fill_with(OPERAND, Size::B1, 0x70);
            self.binary(AddSaturating { size: Size::B1, signed: false }, OTHER, OTHER, OPERAND);
            self.binary(LookUpBytes, OPERAND, v(word.n() + register), OTHER);
            self.binary(Or, RESULT, RESULT, OPERAND);
        }
        self.finish(RESULT)
    }

    /// UZP, TRN and ZIP.
    pub(super) fn permute(&mut self) -> Option<()> {
        let (word, size, second) = (self.word, self.word.size_at(22), self.word.bit(14));
        let (a, b) = (v(word.n()), v(word.m()));
        word.count(size).ok()?;
        match word.bits(13, 12) {
            1 => {
                let (a, b) = self.joined_sources();
                self.unzip(size, second, RESULT, a, b)
            }
            2 => {
                self.unzip(size, second, RESULT, a, a);
                self.unzip(size, second, OTHER, b, b);
                self.binary(InterleaveLow(size), RESULT, RESULT, OTHER)
            }
            3 if second && word.is_full() => self.binary(InterleaveHigh(size), RESULT, a, b),
            3 => {
                self.binary(InterleaveLow(size), RESULT, a, b);
                if second { self.unary(ShiftBytesRight(8), RESULT, RESULT) } else { RESULT }
            }
            _ => return None,
        };
        self.finish(RESULT)
    }

    /// EXT.
    pub(super) fn extract_bytes(&mut self) -> Option<()> {
        let first = self.word.bits(14, 11) as u8;
        only_if(self.word.is_full() || first < 8)?;
        let (low, high) = self.joined_sources();
        self.binary(Window(first), RESULT, high, low);
        self.finish(RESULT)
    }
}
