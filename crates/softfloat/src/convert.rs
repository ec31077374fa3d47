//! Conversions between the formats and to and from integers.

use crate::format::{Operand, Parts, is_normal, unpack_normal};
use crate::nan::propagate;
use crate::round::{Unrounded, shift_right_sticky};
use crate::{Class, Env, Flags, Float, Rounding};

#[inline(always)]
pub(crate) fn between_formats<From: Float, To: Float>(x: From, env: &mut Env) -> To {
    if is_normal(x) {
        return Unrounded::from(unpack_normal(x)).round(env);
    }
    env.aside(|env| special_between_formats(x, env))
}

#[inline(never)]
fn special_between_formats<From: Float, To: Float>(x: From, env: &mut Env) -> To {
    let x = Operand::new(x, env);
    // The x87's stores do not report denormal operands.
    if !From::IS_EXTENDED {
        x.report_denormal(env);
    }
    repack(x, env)
}

/// Rounds an operand of any class into a format, and makes a NaN quiet.
#[inline]
pub(crate) fn repack<F: Float>(x: Operand, env: &mut Env) -> F {
    propagate(x, x, env).unwrap_or_else(|| match x.class {
        Class::Zero => F::zero(x.parts.negative),
        Class::Infinite => F::infinity(x.parts.negative),
        _ => Unrounded::from(x.parts).round(env),
    })
}

#[inline]
pub(crate) fn from_integer<F: Float>(negative: bool, magnitude: u64, env: &mut Env) -> F {
    if magnitude == 0 {
        return F::zero(negative);
    }
    Unrounded::normalised(negative, 63, u128::from(magnitude) << 64).round(env)
}

/// The magnitude of a number, rounded to an integer.
struct Integer {
    magnitude: u64,
    inexact: bool,
    up: bool,
}

impl Integer {
    /// The exponent must be at most 63.
    #[inline]
    fn new(x: Parts, rounding: Rounding) -> Self {
        let fixed_point = shift_right_sticky(u128::from(x.significand) << 64, (63 - x.exponent) as u32);
        let (whole, rest) = ((fixed_point >> 64) as u64, fixed_point as u64);
        let up = rounding.rounds_up(x.negative, whole & 1 != 0, rest);
        Self { magnitude: whole + u64::from(up), inexact: rest != 0, up }
    }

    #[inline]
    fn report(&self, env: &mut Env) {
        env.flags |= if self.inexact { Flags::INEXACT } else { Flags::NONE };
        env.rounded_up = self.up;
    }
}

/// Converts to a signed integer of `bits` bits; what does not fit is invalid and gives the most negative one.
#[inline]
pub(crate) fn to_integer<F: Float>(x: F, bits: u32, rounding: Rounding, env: &mut Env) -> i64 {
    let Operand { class, parts } = Operand::new(x, env);
    if class != Class::Unsupported && parts.exponent <= 63 {
        let integer = Integer::new(parts, rounding);
        if integer.magnitude < (1 << (bits - 1)) + u64::from(parts.negative) {
            integer.report(env);
            let magnitude = integer.magnitude as i64;
            return if parts.negative { magnitude.wrapping_neg() } else { magnitude };
        }
    }
    env.flags |= Flags::INVALID;
    i64::MIN >> (64 - bits)
}

pub(crate) fn round_to_integral<F: Float>(value: F, rounding: Rounding, env: &mut Env) -> F {
    let x = Operand::new(value, env);
    if let Some(nan) = propagate(x, x, env) {
        return nan;
    }
    if x.parts.exponent >= 63 {
        return value;
    }
    // FRNDINT reports denormal operands; ROUNDSS does not.
    if F::IS_EXTENDED {
        x.report_denormal(env);
    }
    let integer = Integer::new(x.parts, rounding);
    let result = from_integer(x.parts.negative, integer.magnitude, env);
    integer.report(env);
    result
}
