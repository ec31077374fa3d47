//! Rounding an exact result into a format, with overflow and underflow.

use crate::format::{INTEGER_BIT, Parts};
use crate::{Env, Flags, Float, Rounding, Tininess};

/// A non-zero number of value `significand * 2^(exponent - 127)`, with bit 127 set. Bits that did not fit are
/// ORed into a low bit.
#[derive(Clone, Copy)]
pub(crate) struct Unrounded {
    pub negative: bool,
    pub exponent: i32,
    pub significand: u128,
}

impl Unrounded {
    /// Takes a non-zero `significand` whose bit 127, set or not, weighs `2^exponent`.
    #[inline(always)]
    pub fn normalised(negative: bool, exponent: i32, significand: u128) -> Self {
        let shift = significand.leading_zeros() & 127;
        Self { negative, exponent: exponent - shift as i32, significand: significand << shift }
    }

    /// Rounds to all the bits of the format.
    #[inline(always)]
    pub fn round<F: Float>(self, env: &mut Env) -> F {
        self.round_to(F::PRECISION, env)
    }

    /// Rounds as the basic operations do: in 80 bits they obey precision control.
    #[inline(always)]
    pub fn round_controlled<F: Float>(self, env: &mut Env) -> F {
        if F::IS_EXTENDED { self.round_to(env.precision as u32, env) } else { self.round(env) }
    }

    #[inline(always)]
    fn round_to<F: Float>(self, precision: u32, env: &mut Env) -> F {
        let rounded = Rounded::new(self, precision, env.rounding);
        let exponent = self.exponent + F::BIAS + i32::from(rounded.carried);
        if !(2..F::MAX_EXPONENT).contains(&exponent) {
            return env.aside(|env| self.round_at_range_limit(precision, env));
        }
        rounded.report(env);
        F::from_fields(self.negative, exponent, rounded.significand)
    }

    #[cold]
    #[inline(never)]
    fn round_at_range_limit<F: Float>(self, precision: u32, env: &mut Env) -> F {
        let rounded = Rounded::new(self, precision, env.rounding);
        let exponent_before = self.exponent + F::BIAS;
        let mut exponent = exponent_before + i32::from(rounded.carried);
        let wrap = (F::MAX_EXPONENT + 1) / 4 * 3;
        let tiny = if env.tininess == Tininess::AfterRounding { exponent < 1 } else { exponent_before < 1 };
        // Of a result that not even wrapping brings into range. When SSE traps it stores none, and so loses no more.
        let inexact = |masked| if masked || F::IS_EXTENDED || rounded.inexact { Flags::INEXACT } else { Flags::NONE };
        if exponent >= F::MAX_EXPONENT {
            env.flags |= Flags::OVERFLOW;
            exponent -= wrap;
            let masked = !env.unmasked.intersects(Flags::OVERFLOW);
            if masked || exponent >= F::MAX_EXPONENT {
                env.flags |= inexact(masked);
                env.rounded_up = !masked || env.rounding.rounds_up(self.negative, true, u64::MAX);
                let largest = F::from_fields(self.negative, F::MAX_EXPONENT - 1, u64::MAX << (64 - precision));
                return if env.rounded_up { F::infinity(self.negative) } else { largest };
            }
        } else if tiny {
            exponent += wrap;
            let masked = !env.unmasked.intersects(Flags::UNDERFLOW);
            if masked && !env.flush_to_zero {
                return self.denormalise(precision, env);
            }
            env.flags |= Flags::UNDERFLOW;
            if masked || exponent < 1 {
                env.flags |= inexact(masked);
                env.rounded_up = false;
                return F::zero(self.negative);
            }
        }
        rounded.report(env);
        F::from_fields(self.negative, exponent, rounded.significand)
    }

    fn denormalise<F: Float>(self, precision: u32, env: &mut Env) -> F {
        let significand = shift_right_sticky(self.significand, (1 - F::BIAS - self.exponent) as u32);
        let rounded = Rounded::new(Self { significand, ..self }, precision, env.rounding);
        rounded.report(env);
        if rounded.inexact {
            env.flags |= Flags::UNDERFLOW;
        }
        F::from_fields(self.negative, (rounded.significand >> 63) as i32, rounded.significand)
    }
}

impl From<Parts> for Unrounded {
    #[inline(always)]
    fn from(parts: Parts) -> Self {
        Self { negative: parts.negative, exponent: parts.exponent, significand: u128::from(parts.significand) << 64 }
    }
}

/// A significand rounded with no regard for the exponent's range.
struct Rounded {
    significand: u64,
    /// It reached the next power of two.
    carried: bool,
    inexact: bool,
    up: bool,
}

impl Rounded {
    #[inline(always)]
    fn new(x: Unrounded, precision: u32, rounding: Rounding) -> Self {
        let (high, low) = ((x.significand >> 64) as u64, x.significand as u64);
        let unit = 1 << (64 - precision);
        let rest = if precision == 64 { low } else { high << precision | u64::from(low != 0) };
        let up = rounding.rounds_up(x.negative, high & unit != 0, rest);
        let (sum, carried) = (high & !(unit - 1)).overflowing_add(if up { unit } else { 0 });
        Self { significand: if carried { INTEGER_BIT } else { sum }, carried, inexact: rest != 0, up }
    }

    #[inline(always)]
    fn report(&self, env: &mut Env) {
        env.flags |= if self.inexact { Flags::INEXACT } else { Flags::NONE };
        env.rounded_up = self.up;
    }
}

impl Rounding {
    /// Whether a magnitude grows by one unit, given the `rest` below it as a fraction of 2^64.
    #[inline(always)]
    pub fn rounds_up(self, negative: bool, odd: bool, rest: u64) -> bool {
        match self {
            Rounding::NearestEven => rest | u64::from(odd) > 1 << 63,
            Rounding::NearestAway => rest >= 1 << 63,
            Rounding::Down => negative && rest != 0,
            Rounding::Up => !negative && rest != 0,
            Rounding::TowardZero => false,
        }
    }
}

/// Shifts right and sets bit 0 if any set bit is lost.
#[inline(always)]
pub(crate) fn shift_right_sticky(value: u128, distance: u32) -> u128 {
    let distance = distance.min(127);
    let kept = value >> distance;
    kept | u128::from(kept << distance != value)
}
