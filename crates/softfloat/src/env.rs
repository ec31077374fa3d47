//! The modes that steer an operation and the flags that it raises.

use std::ops::{BitAnd, BitOr, BitOrAssign, Not};

/// A set of exceptions, laid out as in the low bits of MXCSR and of the x87 status word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const INVALID: Self = Self(0x01);
    pub const DENORMAL: Self = Self(0x02);
    pub const DIVIDE_BY_ZERO: Self = Self(0x04);
    pub const OVERFLOW: Self = Self(0x08);
    pub const UNDERFLOW: Self = Self(0x10);
    pub const INEXACT: Self = Self(0x20);
    /// The exceptions that are found in the operands, before a result is computed.
    pub const PRE_COMPUTATION: Self = Self(0x07);
    pub const ALL: Self = Self(0x3f);

    /// Takes the low six bits.
    #[inline]
    pub const fn from_bits(bits: u8) -> Self {
        Self(bits & Self::ALL.0)
    }

    #[inline]
    pub const fn bits(self) -> u8 {
        self.0
    }

    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Flags {
    type Output = Self;
    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Flags {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Flags {
    type Output = Self;
    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Not for Flags {
    type Output = Self;
    #[inline]
    fn not(self) -> Self {
        Self::from_bits(!self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rounding {
    #[default]
    NearestEven,
    Down,
    Up,
    TowardZero,
    NearestAway,
}

impl Rounding {
    /// Decodes x86's rounding control from the low two bits.
    #[inline]
    pub const fn from_control_bits(control: u32) -> Self {
        match control & 3 {
            0 => Self::NearestEven,
            1 => Self::Down,
            2 => Self::Up,
            _ => Self::TowardZero,
        }
    }
}

/// The x87's precision control: how many significand bits an 80-bit sum, product, quotient or root keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Precision {
    Single = 24,
    Double = 53,
    #[default]
    Extended = 64,
}

/// Which of two NaN operands becomes the result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NanRule {
    /// The first.
    #[default]
    Sse,
    /// The one with the larger significand.
    X87,
}

/// When a result is judged too small for the normal range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tininess {
    #[default]
    AfterRounding,
    BeforeRounding,
}

/// The floating-point environment. The default is that of SSE after a reset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Env {
    pub rounding: Rounding,
    pub precision: Precision,
    /// Tiny results become zero, with underflow and inexact raised, unless underflow is unmasked.
    pub flush_to_zero: bool,
    /// Denormal operands count as zero and raise nothing.
    pub denormals_are_zero: bool,
    pub nan_rule: NanRule,
    pub tininess: Tininess,
    /// The exceptions that trap. With overflow or underflow among them, a result out of range has its exponent
    /// wrapped and is inexact only if its significand is, and a tiny result underflows even if it is exact.
    pub unmasked: Flags,
    /// The exceptions raised so far. Operations only add to them.
    pub flags: Flags,
    /// Whether the latest rounding made a magnitude larger: the x87's C1.
    pub rounded_up: bool,
}

impl Env {
    /// Runs a rare path on a copy, so that the common one can keep the environment in registers.
    #[inline(always)]
    pub fn aside<T>(&mut self, rare: impl FnOnce(&mut Env) -> T) -> T {
        let mut copy = *self;
        let result = rare(&mut copy);
        (self.flags, self.rounded_up) = (copy.flags, copy.rounded_up);
        result
    }
}
