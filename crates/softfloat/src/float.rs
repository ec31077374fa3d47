//! The operations that all formats share.

use std::cmp::Ordering;

use crate::format::{Format, INTEGER_BIT, QUIET_BIT, classify};
use crate::{Class, Env, F16, F32, F64, F80, Rounding, arithmetic, convert};

/// A floating-point format. `==` on its values compares bits; [`Float::compare_quiet`] compares numbers.
pub trait Float: Format {
    #[inline]
    fn zero(negative: bool) -> Self {
        Self::from_fields(negative, 0, 0)
    }

    #[inline]
    fn infinity(negative: bool) -> Self {
        Self::from_fields(negative, Self::MAX_EXPONENT, INTEGER_BIT)
    }

    /// The result of an invalid operation: x86's "indefinite".
    #[inline]
    fn default_nan() -> Self {
        Self::from_fields(true, Self::MAX_EXPONENT, INTEGER_BIT | QUIET_BIT)
    }

    #[inline]
    fn class(self) -> Class {
        classify(self)
    }

    /// The sign bit, of NaNs and zeros too.
    #[inline]
    fn is_negative(self) -> bool {
        self.fields().negative
    }

    /// Replaces the sign bit and nothing else.
    #[inline]
    fn with_sign(self, negative: bool) -> Self {
        let fields = self.fields();
        Self::from_fields(negative, fields.exponent, fields.significand)
    }

    /// The value as operations see it: under denormals-are-zero, a denormal is a zero of its sign.
    #[inline]
    fn as_operand(self, env: &Env) -> Self {
        if env.denormals_are_zero && self.class() == Class::Denormal { Self::zero(self.is_negative()) } else { self }
    }

    #[inline(always)]
    fn add(self, other: Self, env: &mut Env) -> Self {
        arithmetic::add(self, other, false, env)
    }

    #[inline(always)]
    fn sub(self, other: Self, env: &mut Env) -> Self {
        arithmetic::add(self, other, true, env)
    }

    #[inline(always)]
    fn mul(self, other: Self, env: &mut Env) -> Self {
        arithmetic::mul(self, other, env)
    }

    #[inline(always)]
    fn div(self, other: Self, env: &mut Env) -> Self {
        arithmetic::div(self, other, env)
    }

    #[inline]
    fn sqrt(self, env: &mut Env) -> Self {
        arithmetic::sqrt(self, env)
    }

    /// Compares, with `None` for unordered. A quiet NaN raises nothing.
    #[inline]
    fn compare_quiet(self, other: Self, env: &mut Env) -> Option<Ordering> {
        arithmetic::compare(self, other, false, env)
    }

    /// Compares, with `None` for unordered. Any NaN is invalid.
    #[inline]
    fn compare_signalling(self, other: Self, env: &mut Env) -> Option<Ordering> {
        arithmetic::compare(self, other, true, env)
    }

    /// Converts to another format.
    #[inline(always)]
    fn convert<To: Float>(self, env: &mut Env) -> To {
        convert::between_formats(self, env)
    }

    #[inline]
    fn from_i64(value: i64, env: &mut Env) -> Self {
        convert::from_integer(value < 0, value.unsigned_abs(), env)
    }

    #[inline]
    fn from_u64(value: u64, env: &mut Env) -> Self {
        convert::from_integer(false, value, env)
    }

    /// Like [`Float::to_i64`], in 16 bits.
    #[inline]
    fn to_i16(self, rounding: Rounding, env: &mut Env) -> i16 {
        convert::to_integer(self, i16::BITS, rounding, env) as i16
    }

    /// Like [`Float::to_i64`], in 32 bits.
    #[inline]
    fn to_i32(self, rounding: Rounding, env: &mut Env) -> i32 {
        convert::to_integer(self, i32::BITS, rounding, env) as i32
    }

    /// Rounds to an integer. A NaN or a value out of range is invalid and gives the most negative integer.
    #[inline]
    fn to_i64(self, rounding: Rounding, env: &mut Env) -> i64 {
        convert::to_integer(self, i64::BITS, rounding, env)
    }

    /// Rounds to a whole number in the same format, and raises inexact if that changes the value.
    #[inline]
    fn round_to_integral(self, rounding: Rounding, env: &mut Env) -> Self {
        convert::round_to_integral(self, rounding, env)
    }
}

impl Float for F16 {}
impl Float for F32 {}
impl Float for F64 {}
impl Float for F80 {}
