//! Working numbers for the transcendental functions: 128 significand bits, of which each operation keeps at
//! least 110 correct, and an exponent that cannot overflow.

use std::ops::{Add, Div, Mul, Neg, Sub};

use crate::format::Parts;
use crate::round::Unrounded;
use crate::{Env, F80, Float};

#[derive(Clone, Copy)]
pub(crate) struct Wide(Unrounded);

impl Wide {
    /// Its exponent is far below that of any product of operands.
    pub const ZERO: Self = Self::positive(-(1 << 24), 0);
    pub const ONE: Self = Self::positive(0, 1 << 127);
    pub const PI: Self = Self::positive(1, 0xc90f_daa2_2168_c234_c4c6_628b_80dc_1cd1);
    pub const LN_TWO: Self = Self::positive(-1, 0xb172_17f7_d1cf_79ab_c9e3_b398_03f2_f6af);
    pub const LOG2_E: Self = Self::positive(0, 0xb8aa_3b29_5c17_f0bb_be87_fed0_691d_3e88);
    pub const LOG2_TEN: Self = Self::positive(1, 0xd49a_784b_cd1b_8afe_492b_f6ff_4daf_db4c);
    pub const LOG10_TWO: Self = Self::positive(-2, 0x9a20_9a84_fbcf_f798_8f89_59ac_0b7c_9178);

    const fn positive(exponent: i32, significand: u128) -> Self {
        Self(Unrounded { negative: false, exponent, significand })
    }

    /// The number `significand * 2^(exponent - 127)`.
    pub fn new(negative: bool, exponent: i32, significand: u128) -> Self {
        if significand == 0 { Self::ZERO } else { Self(Unrounded::normalised(negative, exponent, significand)) }
    }

    pub fn is_zero(self) -> bool {
        self.0.significand == 0
    }

    pub fn is_negative(self) -> bool {
        self.0.negative
    }

    /// The power of two at or below the magnitude.
    pub fn exponent(self) -> i32 {
        self.0.exponent
    }

    pub fn with_sign(self, negative: bool) -> Self {
        Self(Unrounded { negative, ..self.0 })
    }

    /// Multiplies by `2^power`.
    pub fn scaled(self, power: i32) -> Self {
        Self::new(self.0.negative, self.0.exponent + power, self.0.significand)
    }

    /// Whether the magnitude is above that of `other`.
    pub fn exceeds(self, other: Self) -> bool {
        (self.0.exponent, self.0.significand) > (other.0.exponent, other.0.significand)
    }

    pub fn round(self, env: &mut Env) -> F80 {
        if self.is_zero() { F80::zero(self.0.negative) } else { self.0.round(env) }
    }
}

impl From<Parts> for Wide {
    fn from(parts: Parts) -> Self {
        Self::new(parts.negative, parts.exponent, u128::from(parts.significand) << 64)
    }
}

impl From<i32> for Wide {
    fn from(value: i32) -> Self {
        Self::new(value < 0, 127, value.unsigned_abs().into())
    }
}

impl Neg for Wide {
    type Output = Self;
    fn neg(self) -> Self {
        self.with_sign(!self.0.negative)
    }
}

impl Add for Wide {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        let (large, small) = if other.exceeds(self) { (other.0, self.0) } else { (self.0, other.0) };
        let augend = large.significand >> 1;
        let addend = small.significand.unbounded_shr(large.exponent.abs_diff(small.exponent) + 1);
        let sum = if large.negative == small.negative { augend + addend } else { augend - addend };
        Self::new(large.negative, large.exponent + 1, sum)
    }
}

impl Sub for Wide {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl Mul for Wide {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        let halves = |x: Self| (x.0.significand >> 64, u128::from(x.0.significand as u64));
        let ((a_high, a_low), (b_high, b_low)) = (halves(self), halves(other));
        let product = a_high * b_high + ((a_high * b_low) >> 64) + ((a_low * b_high) >> 64);
        Self::new(self.0.negative != other.0.negative, self.0.exponent + other.0.exponent + 1, product)
    }
}

/// The divisor must not be zero.
impl Div for Wide {
    type Output = Self;
    fn div(self, divisor: Self) -> Self {
        // Dividing by the upper half gives 64 bits; the same again on what remains gives the rest.
        let estimate = |Self(x): Self| {
            let quotient = x.significand / (divisor.0.significand >> 64);
            Self::new(x.negative != divisor.0.negative, x.exponent - divisor.0.exponent + 63, quotient)
        };
        let first = estimate(self);
        first + estimate(self - first * divisor)
    }
}

/// The divisor must be small and not zero.
impl Div<u32> for Wide {
    type Output = Self;
    fn div(self, divisor: u32) -> Self {
        Self::new(self.0.negative, self.0.exponent, self.0.significand / u128::from(divisor))
    }
}
