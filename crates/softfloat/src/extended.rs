//! The exactly specified operations that only the 80-bit format has. None obeys precision control.

use crate::Class::{Denormal, Infinite, Normal, Zero};
use crate::convert::repack;
use crate::format::{Format, INTEGER_BIT, Operand, Parts};
use crate::nan::{invalid, propagate};
use crate::round::Unrounded;
use crate::wide::Wide;
use crate::{Env, F80, Flags, Float, Rounding};

/// The irrational numbers that the x87 can load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Constant {
    Log2Ten,
    Log2E,
    Pi,
    Log10Two,
    LnTwo,
}

/// The outcome of one step of [`F80::partial_remainder`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remainder {
    pub value: F80,
    /// The low three bits of the quotient's magnitude, or `None` if `value` needs another step.
    pub quotient: Option<u8>,
}

impl F80 {
    pub const ONE: Self = Self { significand: INTEGER_BIT, sign_exponent: Self::BIAS as u16 };

    #[inline]
    pub fn from_le_bytes(bytes: [u8; 10]) -> Self {
        let [significand @ .., low, high] = bytes;
        Self { significand: u64::from_le_bytes(significand), sign_exponent: u16::from_le_bytes([low, high]) }
    }

    #[inline]
    pub fn to_le_bytes(self) -> [u8; 10] {
        let mut bytes = [0; 10];
        bytes[..8].copy_from_slice(&self.significand.to_le_bytes());
        bytes[8..].copy_from_slice(&self.sign_exponent.to_le_bytes());
        bytes
    }

    pub fn constant(constant: Constant, rounding: Rounding) -> Self {
        let value = match constant {
            Constant::Log2Ten => Wide::LOG2_TEN,
            Constant::Log2E => Wide::LOG2_E,
            Constant::Pi => Wide::PI,
            Constant::Log10Two => Wide::LOG10_TWO,
            Constant::LnTwo => Wide::LN_TWO,
        };
        value.round(&mut Env { rounding, ..Env::default() })
    }

    /// Widens a 32 or 64-bit operand. Unlike [`Float::convert`], it raises nothing and a signalling NaN stays one.
    #[inline]
    pub fn widen<F: Float>(value: F) -> Self {
        let Operand { class, parts } = Operand::new(value, &Env::default());
        let exponent = match class {
            Zero => 0,
            Denormal | Normal => parts.exponent + Self::BIAS,
            _ => Self::MAX_EXPONENT,
        };
        Self::from_fields(parts.negative, exponent, parts.significand)
    }

    /// FPREM, or FPREM1 if the quotient is rounded `to_nearest`. One step lowers the exponent by at most 63.
    pub fn partial_remainder(self, divisor: Self, to_nearest: bool, env: &mut Env) -> Remainder {
        let unreduced = |value| Remainder { value, quotient: Some(0) };
        let (a, b) = (Operand::new(self, env), Operand::new(divisor, env));
        if let Some(nan) = propagate(a, b, env) {
            return unreduced(nan);
        }
        if a.class == Infinite || b.class == Zero {
            return unreduced(invalid(env));
        }
        a.report_denormal(env);
        b.report_denormal(env);
        let gap = a.parts.exponent - b.parts.exponent;
        if a.class == Zero || b.class == Infinite || gap < -1 {
            return unreduced(repack(a, env));
        }

        // The manuals allow any step from 32 to 63 bits; processors leave a multiple of 32 to go.
        let complete = gap < 64;
        let step = if complete { gap } else { gap % 32 + 32 };
        let dividend = u128::from(a.parts.significand) << (step + 1);
        let divisor = u128::from(b.parts.significand) << 1;
        let (mut quotient, mut rest) = (dividend / divisor, dividend % divisor);
        let mut negative = a.parts.negative;
        if complete && to_nearest && 2 * rest + (quotient & 1) > divisor {
            (quotient, rest, negative) = (quotient + 1, divisor - rest, !negative);
        }
        let value = match rest {
            0 => Self::zero(negative),
            _ => Unrounded::normalised(negative, a.parts.exponent - step + 63, rest).round(env),
        };
        Remainder { value, quotient: complete.then_some(quotient as u8 & 7) }
    }

    /// FSCALE: multiplies by two to the truncated `power`.
    pub fn scale(self, power: Self, env: &mut Env) -> Self {
        let (x, power) = (Operand::new(self, env), Operand::new(power, env));
        if let Some(nan) = propagate(x, power, env) {
            return nan;
        }
        x.report_denormal(env);
        power.report_denormal(env);
        match (x.class, power.class, power.parts.negative) {
            (Zero, Infinite, false) | (Infinite, Infinite, true) => invalid(env),
            (Zero | Infinite, ..) => self,
            (_, Infinite, false) => Self::infinity(x.parts.negative),
            (_, Infinite, true) => Self::zero(x.parts.negative),
            _ => {
                // From 2^17 on, every power is out of range even for a wrapped exponent.
                let magnitude = power.parts.significand.unbounded_shr(63_i32.abs_diff(power.parts.exponent.min(17)));
                let shift = if power.parts.negative { -(magnitude as i32) } else { magnitude as i32 };
                Unrounded::from(Parts { exponent: x.parts.exponent + shift, ..x.parts }).round(env)
            }
        }
    }

    /// FXTRACT: returns the exponent and the significand.
    pub fn extract(self, env: &mut Env) -> (Self, Self) {
        let x = Operand::new(self, env);
        if let Some(nan) = propagate(x, x, env) {
            return (nan, nan);
        }
        x.report_denormal(env);
        match x.class {
            Zero => {
                env.flags |= Flags::DIVIDE_BY_ZERO;
                (Self::infinity(true), self)
            }
            Infinite => (Self::infinity(false), self),
            _ => {
                let significand = Self::from_fields(x.parts.negative, Self::BIAS, x.parts.significand);
                (Self::from_i64(x.parts.exponent.into(), env), significand)
            }
        }
    }
}
