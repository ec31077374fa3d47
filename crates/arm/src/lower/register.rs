//! Data processing with registers.

use retake_engine::uop::{Address, AluOp, Op, Operand, Reg, Size, UnaryOp};
use retake_engine::{Condition, crc32};

use super::{Lowering, condition, only_if};
use crate::exec::{Exec, flags_of};
use crate::fault::Result;
use crate::slots::{ONES, TEMP2, TEMP3, x, x_or_sp, x_target};
use crate::word::Word;

const SHIFTS: [AluOp; 4] = [AluOp::ShiftLeft, AluOp::ShiftRight, AluOp::ShiftRightSigned, AluOp::RotateRight];

impl Lowering<'_, '_> {
    pub(super) fn with_registers(&mut self) -> Option<()> {
        let word = self.word;
        match (word.bit(28), word.bits(24, 21)) {
            (false, 0..8) => self.logical(),
            (false, _) if word.bit(21) => self.add_extended(),
            (false, _) => self.add_shifted(),
            (true, 0) => self.add_with_carry(),
            (true, 2) => self.conditional_compare(),
            (true, 4) => self.conditional_select(),
            (true, 6) if word.bits(30, 29) == 0 => self.two_sources(),
            (true, 6) if word.bits(30, 29) == 2 && word.m() == 0 => self.one_source(),
            (true, 8..) if word.bits(30, 29) == 0 => self.multiply(),
            _ => None,
        }
    }

    fn shifted(&mut self) -> Option<Reg> {
        let (word, amount) = (self.word, self.word.bits(15, 10));
        only_if(amount < word.sf().bits())?;
        if amount == 0 {
            return Some(x(word.m()));
        }
        self.compute(
            SHIFTS[word.bits(23, 22) as usize],
            word.sf(),
            Reg::TEMP,
            x(word.m()),
            Operand::Imm(amount as i32),
        );
        Some(Reg::TEMP)
    }

    /// Rm, extended as bits 15 to 13 say.
    pub(super) fn extended(&mut self) -> Reg {
        let (src, from) = (x(self.word.m()), self.word.size_at(13));
        if from == Size::B8 {
            return src;
        }
        self.emit(Op::Extend { dst: Reg::TEMP, src, from, signed: self.word.bit(15), size: Size::B8 });
        Reg::TEMP
    }

    fn inverted(&mut self, src: Reg) -> Reg {
        self.compute(AluOp::Xor, Size::B8, Reg::TEMP, src, Operand::Imm(-1));
        Reg::TEMP
    }

    fn logical(&mut self) -> Option<()> {
        let (word, size, shifted) = (self.word, self.word.sf(), self.shifted()?);
        let (dst, a, b) =
            (x_target(word.d()), x(word.n()), if word.bit(21) { self.inverted(shifted) } else { shifted });
        match [AluOp::And, AluOp::Or, AluOp::Xor].get(word.bits(30, 29) as usize) {
            Some(AluOp::Or) if a == Reg::ZERO => self.copy(size, dst, b),
            Some(&op) if b == dst => self.compute(op, size, dst, b, a),
            Some(&op) => self.compute(op, size, dst, a, b),
            None => self.and_with_flags(size, self.flag_setting_target(), a, b.into()),
        }
    }

    /// ADD or SUB, with or without flags, of `a` and `b` shifted left by at most 4.
    fn add(&mut self, dst: Reg, a: Reg, mut b: Reg, shift: u32) -> Option<()> {
        let (word, size) = (self.word, self.word.sf());
        if word.bits(30, 29) == 0 && shift < 4 {
            return self.emit(Op::LoadAddress { dst, address: Address::indexed(a, b, shift as u8, 0, size), size });
        }
        if shift != 0 {
            self.compute(AluOp::ShiftLeft, size, Reg::TEMP, b, Operand::Imm(shift as i32));
            b = Reg::TEMP;
        }
        if word.bit(29) {
            return self.add_with_flags(word.bit(30), size, self.flag_setting_target(), a, b.into());
        }
        self.compute(if word.bit(30) { AluOp::Sub } else { AluOp::Add }, size, dst, a, b)
    }

    fn add_shifted(&mut self) -> Option<()> {
        let (word, dst, a) = (self.word, x_target(self.word.d()), x(self.word.n()));
        match (word.bits(23, 22), word.bits(15, 10)) {
            (3, _) => None,
            (0, shift @ 0..4) => self.add(dst, a, x(word.m()), shift),
            _ => self.shifted().and_then(|b| self.add(dst, a, b, 0)),
        }
    }

    fn add_extended(&mut self) -> Option<()> {
        let word = self.word;
        only_if(word.bits(23, 22) == 0 && word.bits(12, 10) <= 4)?;
        let b = self.extended();
        self.add(x_or_sp(word.d()), x_or_sp(word.n()), b, word.bits(12, 10))
    }

    /// ADC is a subtraction of the complement, with the same borrow as SBC.
    fn add_with_carry(&mut self) -> Option<()> {
        let (word, size, dst) = (self.word, self.word.sf(), x_target(self.word.d()));
        only_if(word.bits(15, 10) == 0)?;
        let (a, b) = (x(word.n()), if word.bit(30) { x(word.m()) } else { self.inverted(x(word.m())) });
        if word.bit(29) {
            return self.emit(Op::Alu { op: AluOp::SubWithBorrow, size, dst, a, b: b.into(), set_flags: true });
        }
        self.emit(Op::Const { dst: TEMP2, value: 0 });
        self.emit(Op::SetIf { condition: Condition::Below, dst: TEMP2 });
        self.compute(AluOp::Sub, size, dst, a, b);
        self.compute(AluOp::Sub, size, dst, dst, TEMP2)
    }

    fn conditional_compare(&mut self) -> Option<()> {
        let word = self.word;
        only_if(word.bit(29) && !word.bit(10) && !word.bit(4))?;
        let (test, condition) = (Reg::TEMP, condition(word.bits(15, 12)));
        condition.and_then(|condition| self.emit(Op::SetIf { condition, dst: test }));
        let b = if word.bit(11) { Operand::Imm(word.m() as i32) } else { x(word.m()).into() };
        self.add_with_flags(word.bit(30), word.sf(), None, x(word.n()), b);
        condition.and_then(|_| self.emit(Op::ReplaceFlagsIfZero { test, flags: flags_of(word.bits(3, 0)) }));
        Some(())
    }

    fn conditional_select(&mut self) -> Option<()> {
        let (word, size, dst) = (self.word, self.word.sf(), x_target(self.word.d()));
        only_if(!word.bit(29) && !word.bit(11))?;
        let (chosen, mut other) = (x(word.n()), x(word.m()));
        let Some(condition) = condition(word.bits(15, 12)) else { return self.copy(size, dst, chosen) };
        if word.bit(30) {
            other = if other == Reg::ZERO { ONES } else { self.inverted(other) };
        }
        if word.bit(10) {
            self.offset_by(size, Reg::TEMP, other, 1);
            other = Reg::TEMP;
        }
        if dst == other {
            return self.emit(Op::MoveIf { condition, size, dst, src: chosen });
        }
        if dst != chosen {
            self.copy(size, dst, chosen);
        }
        self.emit(Op::MoveIf { condition: condition.opposite(), size, dst, src: other })
    }

    fn two_sources(&mut self) -> Option<()> {
        let (word, size) = (self.word, self.word.sf());
        let (dst, a, b) = (x_target(word.d()), x(word.n()), x(word.m()));
        match word.bits(15, 10) {
            2 | 3 => self.emit(Op::Quotient { signed: word.bit(10), size, dst, a, b }),
            8..12 => self.compute(SHIFTS[word.bits(11, 10) as usize], size, dst, a, b),
            16..24 if (word.size_at(10) == Size::B8) == word.bit(31) => self.call(checksum),
            _ => None,
        }
    }

    fn one_source(&mut self) -> Option<()> {
        let (word, size) = (self.word, self.word.sf());
        let (dst, src) = (x_target(word.d()), x(word.n()));
        match (word.bits(15, 10), size) {
            (0 | 1, _) | (2, Size::B8) => self.call(reverse_within),
            (2, _) | (3, Size::B8) => {
                self.copy(size, dst, src);
                self.emit(Op::Unary { op: UnaryOp::SwapBytes, size, dst })
            }
            (4, _) => self.emit(Op::CountLeadingZeros { size, dst, src }),
            (5, _) => {
                self.compute(AluOp::ShiftRightSigned, size, Reg::TEMP, src, Operand::Imm(size.bits() as i32 - 1));
                self.compute(AluOp::Xor, size, Reg::TEMP, Reg::TEMP, src);
                self.emit(Op::CountLeadingZeros { size, dst, src: Reg::TEMP });
                self.offset_by(size, dst, dst, -1)
            }
            _ => None,
        }
    }

    fn multiply(&mut self) -> Option<()> {
        let (word, size, signed) = (self.word, self.word.sf(), !self.word.bit(23));
        let (dst, addend, mut a, mut b) = (x_target(word.d()), x(word.a()), x(word.n()), x(word.m()));
        match (word.bits(23, 21), size) {
            (0, _) => {}
            (1 | 5, Size::B8) => {
                self.emit(Op::Extend { dst: Reg::TEMP, src: a, from: Size::B4, signed, size });
                self.emit(Op::Extend { dst: TEMP2, src: b, from: Size::B4, signed, size });
                (a, b) = (Reg::TEMP, TEMP2);
            }
            (2 | 6, Size::B8) if !word.bit(15) => {
                self.copy(size, TEMP3, a);
                return self.emit(Op::WideMul { signed, size, low: TEMP3, high: dst, by: b, set_flags: false });
            }
            _ => return None,
        }
        if addend == Reg::ZERO && !word.bit(15) {
            return self.compute(AluOp::Mul, size, dst, a, b);
        }
        self.compute(AluOp::Mul, size, Reg::TEMP, a, b);
        self.compute(if word.bit(15) { AluOp::Sub } else { AluOp::Add }, size, dst, addend, Reg::TEMP)
    }
}

/// RBIT, REV16 and REV32.
fn reverse_within(exec: &mut Exec, word: Word) -> Result {
    const LOW_BYTES: u64 = 0x00ff_00ff_00ff_00ff;
    let value = exec.x(word.n());
    let reversed = match word.bits(11, 10) {
        0 => value.reverse_bits() >> (64 - word.sf().bits()),
        1 => (value & LOW_BYTES) << 8 | (value >> 8) & LOW_BYTES,
        _ => value.swap_bytes().rotate_left(32),
    };
    exec.set_x(word.d(), word.sf(), reversed);
    Ok(())
}

fn checksum(exec: &mut Exec, word: Word) -> Result {
    let (table, data) = (if word.bit(12) { &crc32::CASTAGNOLI } else { &crc32::IEEE }, exec.x(word.m()).to_le_bytes());
    let crc = table.update(exec.x(word.n()) as u32, &data[..word.size_at(10).bytes()]);
    exec.set_x(word.d(), Size::B4, crc.into());
    Ok(())
}
