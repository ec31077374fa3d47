//! Data processing with an immediate.

use retake_engine::uop::{AluOp, Op, Operand, Reg, Size};

use super::{Lowering, only_if};
use crate::slots::{TEMP2, x, x_or_sp, x_target};

fn ones(count: u32) -> u64 {
    u64::MAX >> (64 - count)
}

/// A logical immediate: a run of ones, rotated within an element that is then repeated.
fn bit_pattern(wide: bool, rotation: u32, length: u32) -> Option<u64> {
    let element = 1 << (u32::from(wide) << 6 | !length & 0x3f).checked_ilog2()?;
    let (count, rotation) = (length % element + 1, rotation % element);
    only_if(count != element)?;
    Some((ones(count) * (u64::MAX / ones(element))).rotate_right(rotation))
}

impl Lowering<'_, '_> {
    pub(super) fn with_immediate(&mut self) -> Option<()> {
        match self.word.bits(25, 23) {
            0 | 1 => self.pc_relative(),
            2 => self.add_immediate(),
            4 => self.logical_immediate(),
            5 => self.move_wide(),
            6 => self.bitfield(),
            7 => self.extract(),
            _ => None,
        }
    }

    fn pc_relative(&mut self) -> Option<()> {
        let (word, dst) = (self.word, x_target(self.word.d()));
        let distance = word.signed(23, 5) << 2 | word.bits(30, 29) as i32;
        let offset = if word.bit(31) { i64::from(distance) << 12 } else { self.relative(distance).into() };
        match self.constant(Size::B8, offset as u64) {
            Operand::Imm(offset) => self.offset_by(Size::B8, dst, Reg::PAGE, offset),
            offset => self.compute(AluOp::Add, Size::B8, dst, Reg::PAGE, offset),
        }
    }

    fn add_immediate(&mut self) -> Option<()> {
        let word = self.word;
        let (value, a) = ((word.bits(21, 10) << (12 * word.bits(22, 22))) as i32, x_or_sp(word.n()));
        if word.bit(29) {
            return self.add_with_flags(word.bit(30), word.sf(), self.flag_setting_target(), a, Operand::Imm(value));
        }
        self.offset_by(word.sf(), x_or_sp(word.d()), a, if word.bit(30) { -value } else { value })
    }

    fn logical_immediate(&mut self) -> Option<()> {
        let (word, size, a) = (self.word, self.word.sf(), x(self.word.n()));
        only_if(word.bit(31) || !word.bit(22))?;
        let pattern = self.constant(size, bit_pattern(word.bit(22), word.bits(21, 16), word.bits(15, 10))?);
        match [AluOp::And, AluOp::Or, AluOp::Xor].get(word.bits(30, 29) as usize) {
            Some(&op) => self.compute(op, size, x_or_sp(word.d()), a, pattern),
            None => self.and_with_flags(size, self.flag_setting_target(), a, pattern),
        }
    }

    fn move_wide(&mut self) -> Option<()> {
        let (word, size, dst) = (self.word, self.word.sf(), x_target(self.word.d()));
        let shift = 16 * word.bits(22, 21);
        only_if(shift < size.bits())?;
        let value = u64::from(word.bits(20, 5)) << shift;
        match word.bits(30, 29) {
            0 => self.emit(Op::Const { dst, value: !value & size.mask() }),
            2 => self.emit(Op::Const { dst, value }),
            3 => [(AluOp::And, !(0xffff << shift)), (AluOp::Or, value)].into_iter().try_for_each(|(op, value)| {
                let operand = self.constant(size, value);
                self.compute(op, size, dst, dst, operand)
            }),
            _ => None,
        }
    }

    fn bitfield(&mut self) -> Option<()> {
        let (word, size) = (self.word, self.word.sf());
        let (rotation, top, bits) = (word.bits(21, 16), word.bits(15, 10), size.bits());
        only_if(word.bit(22) == word.bit(31) && rotation < bits && top < bits && word.bits(30, 29) != 3)?;
        let (dst, mut src, signed) = (x_target(word.d()), x(word.n()), !word.bit(30));
        if word.bit(29) {
            let field = if top >= rotation { ones(top - rotation + 1) } else { ones(top + 1) << (bits - rotation) };
            self.compute(AluOp::RotateRight, size, TEMP2, src, Operand::Imm(rotation as i32));
            self.compute(AluOp::Xor, size, TEMP2, TEMP2, dst);
            let field = self.constant(size, field);
            self.compute(AluOp::And, size, TEMP2, TEMP2, field);
            return self.compute(AluOp::Xor, size, dst, dst, TEMP2);
        }
        if let (0, Some(from)) = (rotation, Size::from_bytes((top as usize + 1) / 8).filter(|_| top % 8 == 7)) {
            return self.emit(Op::Extend { dst, src, from, signed, size });
        }
        // The field's top bit goes to the top, and from there to its place.
        let left = bits - 1 - top;
        let right = (left + rotation) % bits;
        if left != 0 {
            let next = if right == 0 { dst } else { Reg::TEMP };
            self.compute(AluOp::ShiftLeft, size, next, src, Operand::Imm(left as i32));
            src = next;
        }
        if right != 0 {
            let op = if signed { AluOp::ShiftRightSigned } else { AluOp::ShiftRight };
            self.compute(op, size, dst, src, Operand::Imm(right as i32));
        }
        Some(())
    }

    fn extract(&mut self) -> Option<()> {
        let (word, size, lowest) = (self.word, self.word.sf(), self.word.bits(15, 10));
        only_if(word.bit(22) == word.bit(31) && word.bits(30, 29) == 0 && !word.bit(21) && lowest < size.bits())?;
        let (dst, high, low) = (x_target(word.d()), x(word.n()), x(word.m()));
        if high == low || lowest == 0 {
            return self.compute(AluOp::RotateRight, size, dst, low, Operand::Imm(lowest as i32));
        }
        self.compute(AluOp::ShiftLeft, size, Reg::TEMP, high, Operand::Imm((size.bits() - lowest) as i32));
        self.compute(AluOp::ShiftRight, size, dst, low, Operand::Imm(lowest as i32));
        self.compute(AluOp::Or, size, dst, dst, Reg::TEMP)
    }
}
