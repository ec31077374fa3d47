//! The six arithmetic flags, kept lazily: an op records its kind and operands, and a reader works the flags out.
//!
//! Ops that change only some flags are overlays on the last op that set them all, so they need not compute the rest.

use crate::uop::Size;

/// A set of flags. The layout is what an x86-64 host's `lahf` and `seto` leave in `ax`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub(crate) u16);

impl Flags {
    pub const NONE: Flags = Flags(0);
    pub const OVERFLOW: Flags = Flags(1);
    /// After a subtraction, the borrow.
    pub const CARRY: Flags = Flags(1 << 8);
    /// The result's low byte has an even number of ones.
    pub const PARITY: Flags = Flags(1 << 10);
    /// The carry out of the low four bits.
    pub const HALF_CARRY: Flags = Flags(1 << 12);
    pub const ZERO: Flags = Flags(1 << 14);
    pub const SIGN: Flags = Flags(1 << 15);
    pub const ALL: Flags = Flags(0xd501);

    #[inline]
    pub const fn bits(self) -> u16 {
        self.0
    }

    #[inline]
    pub const fn from_bits(bits: u16) -> Flags {
        Flags(bits & Flags::ALL.0)
    }

    #[inline]
    pub const fn contains(self, other: Flags) -> bool {
        self.0 & other.0 == other.0
    }

    #[inline]
    #[must_use]
    pub const fn with(self, flags: Flags, on: bool) -> Flags {
        Flags(self.0 & !flags.0 | if on { flags.0 } else { 0 })
    }

    /// Sign, zero and parity of a result.
    #[inline]
    pub const fn of_result(result: u64, size: Size) -> Flags {
        Flags::NONE
            .with(Flags::SIGN, size.is_negative(result))
            .with(Flags::ZERO, result & size.mask() == 0)
            .with(Flags::PARITY, (result as u8).count_ones().is_multiple_of(2))
    }

    /// The flags of an addition, with or without a carry in, that gave `sum`.
    #[inline]
    pub const fn of_sum(a: u64, b: u64, sum: u64, size: Size) -> Flags {
        Flags::of_result(sum, size)
            .with(Flags::CARRY, size.is_negative(a & b | (a | b) & !sum))
            .with(Flags::OVERFLOW, size.is_negative((a ^ sum) & (b ^ sum)))
            .with(Flags::HALF_CARRY, (a ^ b ^ sum) & 0x10 != 0)
    }

    /// The flags of a subtraction, with or without a borrow in, that gave `difference`.
    #[inline]
    pub const fn of_difference(a: u64, b: u64, difference: u64, size: Size) -> Flags {
        Flags::of_result(difference, size)
            .with(Flags::CARRY, size.is_negative(!a & b | (!a | b) & difference))
            .with(Flags::OVERFLOW, size.is_negative((a ^ b) & (a ^ difference)))
            .with(Flags::HALF_CARRY, (a ^ b ^ difference) & 0x10 != 0)
    }
}

impl std::ops::BitOr for Flags {
    type Output = Flags;

    fn bitor(self, other: Flags) -> Flags {
        Flags(self.0 | other.0)
    }
}

/// A test of the flags, numbered as an x86-64 host numbers it. Each odd one is the opposite of the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Condition {
    Overflow,
    NoOverflow,
    Below,
    AboveOrEqual,
    Equal,
    NotEqual,
    BelowOrEqual,
    Above,
    Negative,
    NotNegative,
    ParityEven,
    ParityOdd,
    Less,
    GreaterOrEqual,
    LessOrEqual,
    Greater,
}

impl Condition {
    pub const fn from_number(number: u8) -> Condition {
        use Condition::*;
        #[rustfmt::skip]
        const ALL: [Condition; 16] = [
            Overflow, NoOverflow, Below, AboveOrEqual, Equal, NotEqual, BelowOrEqual, Above,
            Negative, NotNegative, ParityEven, ParityOdd, Less, GreaterOrEqual, LessOrEqual, Greater,
        ];
        ALL[number as usize % 16]
    }

    #[must_use]
    pub const fn opposite(self) -> Condition {
        Condition::from_number(self as u8 ^ 1)
    }

    #[inline]
    pub const fn holds(self, flags: Flags) -> bool {
        let less = flags.contains(Flags::SIGN) != flags.contains(Flags::OVERFLOW);
        let even_one_holds = match self as u8 >> 1 {
            0 => flags.contains(Flags::OVERFLOW),
            1 => flags.contains(Flags::CARRY),
            2 => flags.contains(Flags::ZERO),
            3 => flags.contains(Flags::CARRY) || flags.contains(Flags::ZERO),
            4 => flags.contains(Flags::SIGN),
            5 => flags.contains(Flags::PARITY),
            6 => less,
            _ => less || flags.contains(Flags::ZERO),
        };
        even_one_holds != (self as u8 & 1 != 0)
    }
}

/// The last op that set all flags, and what `a` and `b` then hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Source {
    /// `a` is the flags themselves.
    Bits,
    /// `a - b`.
    Compare,
    /// `a` is the result of a bitwise op.
    Logic,
    /// `a & b`.
    Test,
    /// `a` is the result of adding `b`.
    Sum,
    /// `a` is the result of subtracting `b`.
    Difference,
    /// The low byte of `a` is 1 if a product overflowed, and otherwise 0.
    Product,
    /// `a` was shifted by `b`, which is not zero.
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
    /// `b` became `a`, which overflowed if the sign changed.
    Change,
}

impl Source {
    pub const ALL: [Source; 11] = [
        Source::Bits,
        Source::Compare,
        Source::Logic,
        Source::Test,
        Source::Sum,
        Source::Difference,
        Source::Product,
        Source::ShiftLeft,
        Source::ShiftRight,
        Source::ShiftRightSigned,
        Source::Change,
    ];

    pub const fn code(self, size: Size) -> u8 {
        (self as u8) << 2 | size as u8
    }
}

/// Codes of the overlay that an increment or decrement leaves; its value is the result. Zero means none.
pub(crate) const fn counter_code(decrement: bool, size: Size) -> u8 {
    8 | (decrement as u8) << 2 | size as u8
}

/// Codes of the overlay on carry and overflow. Zero means none.
pub(crate) mod carry_code {
    use crate::uop::Size;

    pub const BIT: u8 = 0x40;

    /// The value is the rotate's result.
    pub const fn rotate(right: bool, size: Size) -> u8 {
        8 | (right as u8) << 2 | size as u8
    }

    /// Carry is this bit of the value.
    pub const fn bit(number: u8) -> u8 {
        BIT | number
    }
}

/// Generated code writes the first four bytes at once, and each overlay's code together with `carry_is_newer`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct LazyFlags {
    pub source: u8,
    pub counter: u8,
    /// Both overlays define overflow; this says whose counts.
    pub carry_is_newer: u8,
    pub carry: u8,
    pub a: u64,
    pub b: u64,
    pub counter_value: u64,
    pub carry_value: u64,
}

impl LazyFlags {
    #[inline]
    pub fn set(&mut self, source: Source, size: Size, a: u64, b: u64) {
        (self.source, self.counter, self.carry_is_newer, self.carry) = (source.code(size), 0, 0, 0);
        (self.a, self.b) = (a, b);
    }

    #[inline]
    pub fn set_bits(&mut self, flags: Flags) {
        self.set(Source::Bits, Size::B1, flags.0.into(), 0);
    }

    #[inline]
    pub fn set_counter(&mut self, code: u8, value: u64) {
        (self.counter, self.carry_is_newer, self.counter_value) = (code, 0, value);
    }

    #[inline]
    pub fn set_carry(&mut self, code: u8, value: u64) {
        (self.carry, self.carry_is_newer, self.carry_value) = (code, 1, value);
    }

    #[inline]
    pub fn holds(&self, condition: Condition) -> bool {
        let size = Size::ALL[usize::from(self.source & 3)];
        let (a, b) = match self.source >> 2 {
            _ if self.counter | self.carry != 0 => return condition.holds(self.get()),
            source if source == Source::Compare as u8 => (self.a, self.b),
            source if source == Source::Logic as u8 => (self.a, 0),
            _ => return condition.holds(self.get()),
        };
        let (a, b) = (size.sign_extend(a), size.sign_extend(b));
        let even_one_holds = match condition as u8 >> 1 {
            1 => (a as u64) < b as u64,
            2 => a == b,
            3 => a as u64 <= b as u64,
            6 => a < b,
            7 => a <= b,
            _ => return condition.holds(self.get()),
        };
        even_one_holds != (condition as u8 & 1 != 0)
    }

    pub fn get(&self) -> Flags {
        let mut flags = self.of_source();
        if self.counter != 0 {
            flags = self.of_counter().with(Flags::CARRY, flags.contains(Flags::CARRY));
        }
        if self.carry != 0 {
            let (carry, overflow) = self.of_carry_overlay();
            flags = flags.with(Flags::CARRY, carry);
            if self.carry_is_newer != 0 {
                flags = flags.with(Flags::OVERFLOW, overflow);
            }
        }
        flags
    }

    fn of_source(&self) -> Flags {
        let size = Size::ALL[usize::from(self.source & 3)];
        let (a, b, count) = (self.a, self.b, self.b as u32 & 63);
        let shifted = |result, carry, overflow| {
            Flags::of_result(result, size).with(Flags::CARRY, carry).with(Flags::OVERFLOW, overflow)
        };
        match Source::ALL[usize::from(self.source >> 2)] {
            Source::Bits => Flags::from_bits(a as u16),
            Source::Compare => Flags::of_difference(a, b, a.wrapping_sub(b), size),
            Source::Logic => Flags::of_result(a, size),
            Source::Test => Flags::of_result(a & b, size),
            Source::Sum => Flags::of_sum(a.wrapping_sub(b), b, a, size),
            Source::Difference => Flags::of_difference(a.wrapping_add(b), b, a, size),
            Source::Change => Flags::of_result(a, size).with(Flags::OVERFLOW, size.is_negative(a ^ b)),
            Source::Product => Flags::NONE.with(Flags::CARRY | Flags::OVERFLOW, a & 1 != 0),
            Source::ShiftLeft => {
                let carry = size.is_negative(a << (count - 1));
                shifted(a << count, carry, carry != size.is_negative(a << count))
            }
            Source::ShiftRight => {
                let a = a & size.mask();
                shifted(a >> count, a >> (count - 1) & 1 != 0, size.is_negative(a))
            }
            Source::ShiftRightSigned => {
                let a = size.sign_extend(a);
                shifted((a >> count) as u64, a >> (count - 1) & 1 != 0, false)
            }
        }
    }

    fn of_counter(&self) -> Flags {
        let (result, size) = (self.counter_value, Size::ALL[usize::from(self.counter & 3)]);
        if self.counter == counter_code(true, size) {
            Flags::of_difference(result.wrapping_add(1), 1, result, size)
        } else {
            Flags::of_sum(result.wrapping_sub(1), 1, result, size)
        }
    }

    fn of_carry_overlay(&self) -> (bool, bool) {
        let (value, size) = (self.carry_value, Size::ALL[usize::from(self.carry & 3)]);
        let top = size.is_negative(value);
        if self.carry & carry_code::BIT != 0 {
            (value >> (self.carry & 63) & 1 != 0, false)
        } else if self.carry == carry_code::rotate(true, size) {
            (top, top != size.is_negative(value << 1))
        } else {
            (value & 1 != 0, top != (value & 1 != 0))
        }
    }
}
