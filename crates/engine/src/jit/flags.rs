//! Emits the keeping of lazy flags, and their return to the host's flags for a reader.

use super::asm::{Arith, Asm, RAX, RCX, Rm, Unary};
use super::compiler::Compiler;
use super::frame::{CARRY_CODE, CARRY_IS_NEWER, COUNTER_CODE, FLAG_CODES, FLAG_VALUES};
use super::recipe::{A, B, CARRY, COUNTER, Recipe};
use crate::flags::{Condition, Flags, Source, carry_code, counter_code};
use crate::uop::{Operand, Reg, Size};

/// An operand as the host sees it.
#[derive(Clone, Copy)]
pub(super) enum Value {
    Place(Rm),
    Imm(i32),
}

fn flags_read_by(condition: Condition) -> Flags {
    match condition as u8 >> 1 {
        0 => Flags::OVERFLOW,
        1 => Flags::CARRY,
        2 => Flags::ZERO,
        3 => Flags::CARRY | Flags::ZERO,
        4 => Flags::SIGN,
        5 => Flags::PARITY,
        6 => Flags::SIGN | Flags::OVERFLOW,
        _ => Flags::SIGN | Flags::OVERFLOW | Flags::ZERO,
    }
}

/// These use RAX as scratch, and no other register.
impl Asm<'_> {
    pub fn load_value(&mut self, dst: super::asm::Host, value: Value) {
        match value {
            Value::Place(place) => self.load(Size::B8, dst, place),
            Value::Imm(value) => self.constant(dst, value as u64),
        }
    }

    pub fn in_register(&mut self, value: Value) -> super::asm::Host {
        match value {
            Value::Place(Rm::Reg(host)) => host,
            _ => {
                self.load_value(RAX, value);
                RAX
            }
        }
    }

    pub fn store_value(&mut self, size: Size, dst: Rm, value: Value) {
        match value {
            Value::Imm(value) => self.store_immediate(size, dst, value),
            Value::Place(_) => {
                let src = self.in_register(value);
                self.store(size, dst, src);
            }
        }
    }

    pub fn arith_value(&mut self, op: Arith, size: Size, dst: super::asm::Host, value: Value) {
        match value {
            Value::Place(place) => self.arith(op, size, dst, place),
            Value::Imm(value) => self.arith_immediate(op, size, dst, value),
        }
    }

    /// Sets the host's flags, all but half-carry, as `source` set the guest's. Emits nothing if it cannot.
    pub fn replay_flags(&mut self, source: Source, size: Size, a: Value, b: Value) -> bool {
        match (source, a, b) {
            (Source::Bits, ..) => {
                self.load_value(RAX, a);
                self.restore_flags();
            }
            (Source::Compare, Value::Place(a), Value::Imm(b)) => self.arith_immediate(Arith::Cmp, size, a, b),
            (Source::Compare, ..) => {
                let a = self.in_register(a);
                self.arith_value(Arith::Cmp, size, a, b);
            }
            (Source::Logic, Value::Place(Rm::Reg(a)), _) => self.test(size, a, a),
            (Source::Logic, ..) => return self.replay_flags(Source::Compare, size, a, Value::Imm(0)),
            (Source::Test, Value::Place(a), Value::Imm(b)) => self.test_immediate(size, a, b),
            (Source::Test, _, Value::Place(b)) => {
                let a = self.in_register(a);
                self.test(size, a, b);
            }
            (Source::Sum | Source::Difference, ..) => {
                let (undo, redo) =
                    if source == Source::Sum { (Arith::Sub, Arith::Add) } else { (Arith::Add, Arith::Sub) };
                self.load_value(RAX, a);
                self.arith_value(undo, size, RAX, b);
                self.arith_value(redo, size, RAX, b);
            }
            _ => return false,
        }
        true
    }
}

impl Compiler<'_> {
    pub fn value(&self, operand: impl Into<Operand>) -> Value {
        match operand.into() {
            Operand::Reg(reg) => Value::Place(self.pins.place(reg)),
            Operand::Imm(value) => Value::Imm(value),
        }
    }

    fn flag_value(&self, which: usize) -> Value {
        self.recipe.values[which].map_or(Value::Place(FLAG_VALUES[which]), |operand| self.value(operand))
    }

    /// Stores one of the flags' values now, because its register is about to change. Uses RAX.
    pub fn save_flag_value(&mut self, which: usize, operand: impl Into<Operand>) {
        let value = self.value(operand);
        self.asm.store_value(Size::B8, FLAG_VALUES[which], value);
    }

    /// Saves what the recipe needs of a register that is about to change. Uses RAX.
    pub fn release_register(&mut self, reg: Reg) {
        for which in [A, B, COUNTER, CARRY] {
            if self.recipe.values[which].take_if(|operand| *operand == reg.into()).is_some() {
                self.save_flag_value(which, reg);
            }
        }
    }

    /// Brings the flags in memory up to date. Uses RAX, and leaves the host's flags alone.
    pub fn flush_flags(&mut self) {
        let recipe = std::mem::take(&mut self.recipe);
        for (which, operand) in recipe.values.into_iter().enumerate() {
            operand.into_iter().for_each(|operand| self.save_flag_value(which, operand));
        }
        let newer = u8::from(recipe.carry_is_newer);
        if let Some((source, size)) = recipe.source {
            let codes = i32::from_le_bytes([source.code(size), recipe.counter, newer, recipe.carry]);
            return self.asm.store_immediate(Size::B4, FLAG_CODES, codes);
        }
        for (place, code) in [(COUNTER_CODE, recipe.counter), (CARRY_CODE, recipe.carry)] {
            if code != 0 {
                self.asm.store_immediate(Size::B1, place, code.into());
            }
        }
        if recipe.counter | recipe.carry != 0 {
            self.asm.store_immediate(Size::B1, CARRY_IS_NEWER, newer.into());
        }
    }

    /// Notes that the host's flags, in full, are now the guest's. Uses RAX.
    pub fn adopt_host_flags(&mut self) {
        if self.flags_matter {
            self.asm.capture_flags();
            self.asm.store(Size::B8, FLAG_VALUES[A], RAX);
        }
        self.recipe = Recipe::of(Source::Bits, Size::B1, None, None);
        self.host_flags = Flags::ALL;
    }

    /// Makes the host's flags good for a condition. Uses RAX and RCX.
    pub fn prepare_condition(&mut self, condition: Condition) {
        self.prepare_flags(flags_read_by(condition));
    }

    pub fn read_flags(&mut self, dst: Reg) {
        // Only the shared code gets half-carry right after every kind of op.
        self.flush_flags();
        self.asm.call(self.stubs.load_flags);
        self.asm.capture_flags();
        self.asm.arith_immediate(Arith::And, Size::B4, RAX, Flags::ALL.0.into());
        self.commit(dst, RAX, Size::B8);
        self.host_flags = Flags::NONE;
    }

    pub fn replace_flags_if_zero(&mut self, test: Reg, flags: Flags) {
        let kept = Flags::ALL.with(Flags::PARITY | Flags::HALF_CARRY, false);
        self.prepare_flags(kept);
        self.asm.capture_flags();
        self.asm.constant(RCX, flags.0.into());
        self.asm.arith_immediate(Arith::Cmp, Size::B1, self.pins.place(test), 0);
        self.asm.move_if(Condition::Equal, Size::B4, RAX, RCX.into());
        self.asm.arith_immediate(Arith::And, Size::B4, RAX, kept.0.into());
        self.asm.store(Size::B8, FLAG_VALUES[A], RAX);
        (self.recipe, self.host_flags) = (Recipe::of(Source::Bits, Size::B1, None, None), Flags::NONE);
    }

    fn prepare_flags(&mut self, needed: Flags) {
        if !self.host_flags.contains(needed) {
            self.host_flags = self.replay_recipe(needed).unwrap_or_else(|| {
                self.flush_flags();
                let only_carry = needed == Flags::CARRY;
                self.asm.call(if only_carry { self.stubs.load_carry } else { self.stubs.load_flags });
                if only_carry { Flags::CARRY } else { Flags::ALL }
            });
        }
    }

    /// Returns the flags that it has made good, if it can make those that are needed.
    fn replay_recipe(&mut self, needed: Flags) -> Option<Flags> {
        let recipe = self.recipe;
        let not_from = |overlay: u8, flags: Flags| if overlay == 0 { Flags::NONE } else { flags };
        let from_carry = not_from(recipe.carry, Flags::CARRY.with(Flags::OVERFLOW, recipe.carry_is_newer));
        let from_counter = not_from(recipe.counter, Flags::ALL.with(Flags::CARRY | from_carry, false));
        let from_source = Flags::ALL.with(from_carry | from_counter, false);
        if needed == Flags::CARRY
            && recipe.carry & carry_code::BIT != 0
            && let Value::Place(value) = self.flag_value(CARRY)
        {
            self.asm.bit_test(value, recipe.carry & 63);
            Some(Flags::CARRY)
        } else if from_counter.contains(needed) {
            let (size, value) = (Size::ALL[usize::from(recipe.counter & 3)], self.flag_value(COUNTER));
            let was_decrement = recipe.counter == counter_code(true, size);
            self.asm.load_value(RAX, value);
            for decrement in [!was_decrement, was_decrement] {
                self.asm.unary(if decrement { Unary::Dec } else { Unary::Inc }, size, RAX);
            }
            Some(from_counter)
        } else {
            let ((source, size), a, b) = (recipe.source?, self.flag_value(A), self.flag_value(B));
            (from_source.contains(needed) && self.asm.replay_flags(source, size, a, b)).then_some(from_source)
        }
    }
}
