//! Emits the integer ops.
//!
//! An op works in its destination's host register if it has one, and otherwise in RAX.

use super::asm::{Arith, Host, RAX, RCX, RDX, Rm, Shift, Unary};
use super::compiler::Compiler;
use super::flags::Value;
use super::frame::{CARRY_CODE, CARRY_IS_NEWER, FLAG_CODES, FLAG_VALUES};
use super::recipe::{A, B, CARRY, COUNTER, Recipe};
use crate::alu::count_mask;
use crate::flags::{Condition, Flags, Source, carry_code, counter_code};
use crate::uop::{AluOp, Op, Operand, Reg, Size, UnaryOp};

impl Compiler<'_> {
    /// Writes a result of `size` to `dst`. One of four bytes must be zero-extended already. May use RCX.
    pub fn commit(&mut self, dst: Reg, result: Host, size: Size) {
        match self.pins.place(dst) {
            Rm::Reg(host) if host == result => {}
            Rm::Reg(host) => self.asm.load(size, host, result),
            slot if size >= Size::B4 => self.asm.store(Size::B8, slot, result),
            // A narrow store would stall the next wide load.
            slot => {
                self.asm.load(Size::B8, RCX, slot);
                self.asm.load(size, RCX, result);
                self.asm.store(Size::B8, slot, RCX);
            }
        }
    }

    /// Has `emit` turn a copy of `a` into the new value of `dst`. It may read `other` too.
    fn modify(&mut self, size: Size, dst: Reg, a: Reg, other: Operand, emit: impl FnOnce(&mut Self, Host)) {
        let in_place = dst == a || (size >= Size::B4 && other != dst.into());
        let work = self.pins.host(dst).filter(|_| in_place).unwrap_or(RAX);
        if self.pins.host(a) != Some(work) {
            self.asm.load(Size::B8, work, self.pins.place(a));
        }
        emit(self, work);
        self.commit(dst, work, if dst == a { Size::B8 } else { size });
    }

    pub fn constant(&mut self, dst: Reg, value: u64) {
        match (self.pins.place(dst), i32::try_from(value as i64)) {
            (slot @ Rm::Mem { .. }, Ok(value)) => self.asm.store_immediate(Size::B8, slot, value),
            _ => {
                let work = self.pins.host(dst).unwrap_or(RAX);
                self.asm.constant(work, value);
                self.commit(dst, work, Size::B8);
            }
        }
    }

    pub fn copy(&mut self, dst: Reg, src: Operand, size: Size) {
        match self.value(src) {
            Value::Imm(value) if size >= Size::B4 => self.constant(dst, value as u64 & size.mask()),
            Value::Place(Rm::Reg(host)) if size == Size::B8 => self.commit(dst, host, size),
            Value::Place(place) => self.extend(dst, place, size, false, size),
            Value::Imm(value) => {
                self.modify(size, dst, dst, src, |this, work| this.asm.store_immediate(size, work.into(), value));
            }
        }
    }

    pub fn extend(&mut self, dst: Reg, src: Rm, from: Size, signed: bool, size: Size) {
        match self.pins.host(dst) {
            Some(host) if from == size => self.asm.load(size, host, src),
            host => {
                let work = host.filter(|_| size >= Size::B4).unwrap_or(RAX);
                self.asm.extend(work, src, from, signed, size);
                self.commit(dst, work, size);
            }
        }
    }

    pub fn set_second_byte(&mut self, dst: Reg, src: Reg) {
        self.asm.load(Size::B8, RAX, self.pins.place(dst));
        self.asm.load(Size::B4, RCX, self.pins.place(src));
        self.asm.move_cl_to_ah();
        self.commit(dst, RAX, Size::B8);
    }

    /// An op that replaces an overlay need not save the old one's value.
    pub fn forget_replaced_overlay(&mut self, op: &Op) {
        match *op {
            Op::Unary { op: UnaryOp::Increment | UnaryOp::Decrement, .. } => self.recipe.values[COUNTER] = None,
            Op::Alu {
                op: AluOp::RotateLeft | AluOp::RotateRight,
                b: Operand::Imm(count),
                set_flags: true,
                size,
                ..
            } if count as u8 & count_mask(size) != 0 => {
                self.recipe.values[CARRY] = None;
            }
            _ => {}
        }
    }

    /// Where a flag value that is in `operand` now will be once `dst` is written.
    fn keep_for_flags(&mut self, which: usize, operand: Operand, dst: Reg) -> Option<Operand> {
        if operand != dst.into() {
            return Some(operand);
        }
        if self.flags_matter {
            self.save_flag_value(which, operand);
        }
        None
    }

    pub fn alu(&mut self, op: AluOp, size: Size, dst: Reg, a: Reg, b: Operand, set_flags: bool) {
        let (arith, source) = match op {
            AluOp::Xor | AluOp::Sub if b == a.into() => {
                self.copy(dst, Operand::Imm(0), size);
                if set_flags {
                    self.recipe = Recipe::of(Source::Logic, size, Some(Operand::Imm(0)), None);
                    self.host_flags = Flags::NONE;
                }
                return;
            }
            AluOp::Add => (Arith::Add, Source::Sum),
            AluOp::Sub => (Arith::Sub, Source::Difference),
            AluOp::And => (Arith::And, Source::Logic),
            AluOp::Or => (Arith::Or, Source::Logic),
            AluOp::Xor => (Arith::Xor, Source::Logic),
            AluOp::AddWithCarry => (Arith::Adc, Source::Bits),
            AluOp::SubWithBorrow => (Arith::Sbb, Source::Bits),
            AluOp::Mul => return self.multiply(size, dst, a, b, set_flags),
            _ => return self.shift(op, size, dst, a, b, set_flags),
        };
        if source == Source::Bits {
            self.prepare_condition(Condition::Below);
        } else if set_flags {
            let second = if source == Source::Logic { None } else { self.keep_for_flags(B, b, dst) };
            self.recipe = Recipe::of(source, size, Some(dst.into()), second);
        }
        let value = self.value(b);
        self.modify(size, dst, a, b, |this, work| this.asm.arith_value(arith, size, work, value));
        self.host_flags = if set_flags { Flags::ALL } else { Flags::NONE };
        if source == Source::Bits {
            self.adopt_host_flags();
        }
    }

    fn multiply(&mut self, size: Size, dst: Reg, a: Reg, b: Operand, set_flags: bool) {
        let value = self.value(b);
        self.modify(size, dst, a, b, |this, work| match value {
            Value::Place(place) => this.asm.imul(size, work, place),
            Value::Imm(value) => this.asm.imul_immediate(size, work, work.into(), value),
        });
        self.adopt_product_flags(size, set_flags);
    }

    fn adopt_product_flags(&mut self, size: Size, set_flags: bool) {
        if !set_flags {
            return self.host_flags = Flags::NONE;
        }
        if self.flags_matter {
            self.asm.set_if(Condition::Overflow, FLAG_VALUES[A]);
        }
        self.recipe = Recipe::of(Source::Product, size, None, None);
        self.host_flags = Flags::CARRY | Flags::OVERFLOW;
    }

    fn shift(&mut self, op: AluOp, size: Size, dst: Reg, a: Reg, count: Operand, set_flags: bool) {
        // A rotate leaves an overlay, with this code.
        let (shift, flags) = match op {
            AluOp::ShiftLeft => (Shift::Shl, Ok(Source::ShiftLeft)),
            AluOp::ShiftRight => (Shift::Shr, Ok(Source::ShiftRight)),
            AluOp::ShiftRightSigned => (Shift::Sar, Ok(Source::ShiftRightSigned)),
            AluOp::RotateLeft => (Shift::Rol, Err(carry_code::rotate(false, size))),
            _ => (Shift::Ror, Err(carry_code::rotate(true, size))),
        };
        let count = match count {
            Operand::Imm(count) => count as u8 & count_mask(size),
            Operand::Reg(count) => {
                return self.shift_by_register(shift, set_flags.then_some(flags), size, dst, a, count);
            }
        };
        if count == 0 {
            return self.copy(dst, a.into(), size);
        }
        self.host_flags = Flags::NONE;
        match flags {
            Ok(source) if set_flags => {
                let shifted = self.keep_for_flags(A, a.into(), dst);
                self.recipe = Recipe::of(source, size, shifted, Some(Operand::Imm(count.into())));
                self.host_flags = (Flags::ZERO | Flags::SIGN | Flags::PARITY)
                    .with(Flags::CARRY, u32::from(count) < size.bits())
                    .with(Flags::OVERFLOW, count == 1);
            }
            Err(code) if set_flags => self.recipe.set_carry(code, Some(dst.into())),
            _ => {}
        }
        self.modify(size, dst, a, Operand::Imm(0), |this, work| this.asm.shift(shift, size, work, Some(count)));
    }

    /// Whether the flags change is known only at run time, so they go to memory first.
    fn shift_by_register(
        &mut self,
        shift: Shift,
        flags: Option<Result<Source, u8>>,
        size: Size,
        dst: Reg,
        a: Reg,
        count: Reg,
    ) {
        let flags = flags.filter(|_| self.flags_matter);
        if flags.is_some() {
            self.flush_flags();
        }
        self.host_flags = Flags::NONE;
        self.asm.load(Size::B4, RCX, self.pins.place(count));
        self.modify(size, dst, a, Operand::Imm(0), |this, work| {
            if let Some(Ok(source)) = flags {
                this.asm.test_immediate(Size::B1, RCX, count_mask(size).into());
                this.asm.unless(Condition::Equal, |asm| {
                    asm.arith_immediate(Arith::And, Size::B4, RCX, count_mask(size).into());
                    asm.store(Size::B8, FLAG_VALUES[A], work);
                    asm.store(Size::B8, FLAG_VALUES[B], RCX);
                    asm.store_immediate(Size::B4, FLAG_CODES, source.code(size).into());
                });
            }
            this.asm.shift(shift, size, work, None);
            if let Some(Err(code)) = flags {
                this.asm.test_immediate(Size::B1, RCX, count_mask(size).into());
                this.asm.unless(Condition::Equal, |asm| {
                    asm.store(Size::B8, FLAG_VALUES[CARRY], work);
                    asm.store_immediate(Size::B1, CARRY_CODE, code.into());
                    asm.store_immediate(Size::B1, CARRY_IS_NEWER, 1);
                });
            }
        });
    }

    pub fn double_shift(&mut self, left: bool, size: Size, dst: Reg, fill: Reg, count: u8) {
        if self.flags_matter {
            [B, CARRY].into_iter().for_each(|which| self.save_flag_value(which, dst));
        }
        self.recipe = Recipe::of(Source::Change, size, Some(dst.into()), None);
        self.recipe.carry = carry_code::bit(if left { size.bits() as u8 - count } else { count - 1 });
        let fill = self.pins.host(fill).unwrap_or_else(|| {
            self.asm.load(Size::B8, RCX, self.pins.place(fill));
            RCX
        });
        self.modify(size, dst, dst, Operand::Imm(0), |this, work| this.asm.double_shift(left, size, work, fill, count));
        self.host_flags = Flags::ZERO | Flags::SIGN | Flags::PARITY | Flags::CARRY;
    }

    pub fn unary(&mut self, op: UnaryOp, size: Size, dst: Reg) {
        match op {
            UnaryOp::Negate => {
                let negated = self.keep_for_flags(B, dst.into(), dst);
                self.recipe = Recipe::of(Source::Compare, size, Some(Operand::Imm(0)), negated);
                self.host_flags = Flags::ALL;
            }
            UnaryOp::Increment | UnaryOp::Decrement => {
                self.recipe.set_counter(counter_code(op == UnaryOp::Decrement, size), dst.into());
                self.host_flags = Flags::ALL.with(Flags::CARRY, self.host_flags.contains(Flags::CARRY));
            }
            UnaryOp::Not | UnaryOp::SwapBytes => {}
        }
        self.modify(size, dst, dst, Operand::Imm(0), |this, work| match op {
            UnaryOp::Negate => this.asm.unary(Unary::Neg, size, work),
            UnaryOp::Not => this.asm.unary(Unary::Not, size, work),
            UnaryOp::Increment => this.asm.unary(Unary::Inc, size, work),
            UnaryOp::Decrement => this.asm.unary(Unary::Dec, size, work),
            UnaryOp::SwapBytes => this.asm.bswap(size, work),
        });
    }

    /// Emits nothing: whoever reads the flags makes the comparison, next to its branch.
    pub fn compare(&mut self, is_test: bool, size: Size, a: Reg, b: Operand) {
        self.recipe = match is_test {
            true if b == a.into() => Recipe::of(Source::Logic, size, Some(b), None),
            true => Recipe::of(Source::Test, size, Some(a.into()), Some(b)),
            false => Recipe::of(Source::Compare, size, Some(a.into()), Some(b)),
        };
        self.host_flags = Flags::NONE;
    }

    pub fn test_bit(&mut self, size: Size, a: Reg, bit: Operand) {
        self.host_flags = Flags::NONE;
        match bit {
            Operand::Imm(bit) => self.recipe.set_carry(carry_code::bit(bit as u8 % size.bits() as u8), Some(a.into())),
            Operand::Reg(bit) => {
                self.asm.load(Size::B4, RCX, self.pins.place(bit));
                let value = self.asm.in_register(self.value(a));
                self.asm.bit_test_by(size, value, RCX);
                self.asm.arith(Arith::Sbb, Size::B4, RAX, RAX);
                self.asm.store(Size::B8, FLAG_VALUES[CARRY], RAX);
                self.recipe.set_carry(carry_code::bit(0), None);
                self.host_flags = Flags::CARRY;
            }
        }
    }

    pub fn find_bit(&mut self, highest: bool, size: Size, dst: Reg, src: Reg) {
        self.recipe = Recipe::of(Source::Logic, size, self.keep_for_flags(A, src.into(), dst), None);
        if size < Size::B4 {
            self.asm.load(Size::B8, RCX, self.pins.place(dst));
        }
        self.asm.bit_scan(highest, size, RCX, self.pins.place(src));
        self.modify(Size::B8, dst, dst, Operand::Imm(0), |this, work| {
            this.asm.move_if(Condition::NotEqual, Size::B8, work, RCX.into());
        });
        self.host_flags = Flags::ZERO;
    }

    pub fn wide_mul(&mut self, signed: bool, size: Size, low: Reg, high: Reg, by: Reg, set_flags: bool) {
        self.asm.load(size, RCX, self.pins.place(by));
        self.asm.load(size, RAX, self.pins.place(low));
        self.asm.unary(if signed { Unary::Imul } else { Unary::Mul }, size, RCX);
        self.commit(low, RAX, size);
        self.commit(high, RDX, size);
        self.adopt_product_flags(size, set_flags);
    }

    pub fn count_leading_zeros(&mut self, size: Size, dst: Reg, src: Reg) {
        let top_bit = size.bits() as i32 - 1;
        self.host_flags = Flags::NONE;
        self.asm.constant(RCX, 2 * top_bit as u64 + 1);
        self.asm.bit_scan(true, size, RAX, self.pins.place(src));
        self.asm.move_if(Condition::Equal, Size::B4, RAX, RCX.into());
        self.asm.arith_immediate(Arith::Xor, Size::B4, RAX, top_bit);
        self.commit(dst, RAX, size);
    }

    /// Loads a divisor into RCX, and bails out if it is 0 or -1.
    fn load_harmless_divisor(&mut self, size: Size, by: Reg) {
        self.host_flags = Flags::NONE;
        self.asm.load(size, RCX, self.pins.place(by));
        self.asm.lea(size, RAX, Rm::at(RCX, 1));
        self.asm.arith_immediate(Arith::Cmp, size, RAX, 1);
        self.bail_out_if(Condition::BelowOrEqual);
    }

    pub fn quotient(&mut self, signed: bool, size: Size, dst: Reg, a: Reg, b: Reg) {
        self.load_harmless_divisor(size, b);
        self.asm.load(size, RAX, self.pins.place(a));
        if signed {
            self.asm.load(size, RDX, RAX);
            self.asm.shift(Shift::Sar, size, RDX, Some(size.bits() as u8 - 1));
        } else {
            self.asm.constant(RDX, 0);
        }
        self.asm.unary(if signed { Unary::Idiv } else { Unary::Div }, size, RCX);
        self.commit(dst, RAX, size);
    }

    /// The host divides only where it surely cannot fault.
    pub fn divide(&mut self, signed: bool, size: Size, low: Reg, high: Reg, by: Reg) {
        if signed {
            self.load_harmless_divisor(size, by);
            self.asm.load(size, RAX, self.pins.place(low));
            self.asm.shift(Shift::Sar, size, RAX, Some(size.bits() as u8 - 1));
            self.asm.arith(Arith::Cmp, size, RAX, self.pins.place(high));
            self.bail_out_if(Condition::NotEqual);
        } else {
            self.host_flags = Flags::NONE;
            self.asm.load(size, RCX, self.pins.place(by));
            self.asm.arith(Arith::Cmp, size, RCX, self.pins.place(high));
            self.bail_out_if(Condition::BelowOrEqual);
        }
        self.asm.load(size, RAX, self.pins.place(low));
        self.asm.load(size, RDX, self.pins.place(high));
        self.asm.unary(if signed { Unary::Idiv } else { Unary::Div }, size, RCX);
        self.commit(low, RAX, size);
        self.commit(high, RDX, size);
    }

    /// The host's flags must be good for the condition, as for [`Self::move_if`].
    pub fn set_if(&mut self, condition: Condition, dst: Reg) {
        self.modify(Size::B1, dst, dst, Operand::Imm(0), |this, work| this.asm.set_if(condition, work.into()));
    }

    pub fn move_if(&mut self, condition: Condition, size: Size, dst: Reg, src: Reg) {
        let src = self.pins.place(src);
        self.modify(size, dst, dst, Operand::Imm(0), |this, work| this.asm.move_if(condition, size, work, src));
    }

    pub fn trap_if_below(&mut self, a: Reg, b: Reg) {
        self.host_flags = Flags::NONE;
        let a = self.asm.in_register(self.value(a));
        self.asm.arith(Arith::Cmp, Size::B8, a, self.pins.place(b));
        self.bail_out_if(Condition::Below);
    }
}
