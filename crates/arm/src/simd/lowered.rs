//! The instructions that are common enough, and simple enough, to become micro-ops.

use retake_engine::uop::{Op, Reg, Size, VectorReg};
use retake_engine::vector::{IntegerOp, VectorOp};

use super::moves::{expand_immediate, named_lane};
use crate::lower::{Lowering, only_if};
use crate::slots::{v, x, x_target};

/// Gives `None`, having emitted nothing, for an instruction that is left to its routine.
pub(super) fn lower(lowering: &mut Lowering) -> Option<()> {
    let word = lowering.word;
    let (dst, src) = (v(word.d()), v(word.n()));
    if word.matches(0x9f20_0400, 0x0e20_0400) {
        lowering.three_same()
    } else if word.matches(0x9ff8_0c00, 0x0f00_0400) {
        let (value, merges) = expand_immediate(word)?;
        only_if(!merges)?;
        lowering.emit(Op::Const { dst: Reg::TEMP, value });
        lowering.fill(Size::B8, Reg::TEMP)
    } else if word.matches(0xbfe0_fc00, 0x0e00_0c00) {
        // DUP from a general register.
        let (size, _) = named_lane(word).filter(|&(size, _)| word.count(size).is_ok())?;
        lowering.fill(size, x(word.n()))
    } else if word.matches(0xbfe0_fc00, 0x0e00_3c00) {
        // UMOV
        let (size, index) = named_lane(word).filter(|&(size, _)| word.is_full() == (size == Size::B8))?;
        lowering.vector(VectorOp::Extract { size, index: index as u8, dst: x_target(word.d()), src })
    } else if word.matches(0x7fbe_fc00, 0x1e26_0000) && word.sf() == word.float_size() {
        // FMOV between the register files.
        lowering.vector(match word.bit(16) {
            true => VectorOp::FromInteger { size: word.sf(), dst, src: x(word.n()) },
            false => VectorOp::Extract { size: word.sf(), index: 0, dst: x_target(word.d()), src },
        })
    } else {
        // FMOV of a double.
        only_if(word.matches(0xffff_fc00, 0x1e60_4000))?;
        lowering.integer(IntegerOp::LowHalf, dst, src, src)
    }
}

impl Lowering<'_, '_> {
    fn vector(&mut self, op: VectorOp) -> Option<()> {
        self.emit(Op::Vector(op))
    }

    fn integer(&mut self, op: IntegerOp, dst: VectorReg, a: VectorReg, b: VectorReg) -> Option<()> {
        self.vector(VectorOp::Integer { op, dst, a, b })
    }

    fn clear_unused_half(&mut self) -> Option<()> {
        let dst = v(self.word.d());
        if self.word.is_full() { Some(()) } else { self.integer(IntegerOp::LowHalf, dst, dst, dst) }
    }

    /// Puts a value into every lane of Vd.
    fn fill(&mut self, size: Size, src: Reg) -> Option<()> {
        let dst = v(self.word.d());
        self.vector(VectorOp::FromInteger { size: size.max(Size::B4), dst, src });
        for &size in &Size::ALL[size as usize..] {
            self.integer(IntegerOp::InterleaveLow(size), dst, dst, dst);
        }
        self.clear_unused_half()
    }

    fn three_same(&mut self) -> Option<()> {
        let word = self.word;
        let (size, signed, mut a, mut b) = (word.size_at(22), !word.u(), v(word.n()), v(word.m()));
        let op = match (word.bits(15, 11), word.u(), size) {
            (3, false, Size::B1) => IntegerOp::And,
            (3, false, Size::B2) => {
                (a, b) = (b, a);
                IntegerOp::AndNot
            }
            (3, false, Size::B4) => IntegerOp::Or,
            (3, true, Size::B1) => IntegerOp::Xor,
            (.., Size::B8) if !word.is_full() => return None,
            (16, false, _) => IntegerOp::Add(size),
            (16, true, _) => IntegerOp::Sub(size),
            (17, true, _) => IntegerOp::Equal(size),
            (6, false, _) => IntegerOp::Greater(size),
            (.., Size::B8) => return None,
            (12, ..) => IntegerOp::Max { size, signed },
            (13, ..) => IntegerOp::Min { size, signed },
            _ => return None,
        };
        self.integer(op, v(word.d()), a, b);
        self.clear_unused_half()
    }
}
