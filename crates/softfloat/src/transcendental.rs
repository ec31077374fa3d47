//! The x87's transcendental functions.
//!
//! Each sums a power series to about 90 bits and rounds once, so it is within one unit in the last place, and
//! almost always the correctly rounded value. Processors differ from that, and from one another, in the last bit.
//! As on them, angles are reduced by a 66-bit π, and every computed result is flagged inexact.

use crate::Class::{Denormal, Infinite, Zero};
use crate::format::{Operand, Parts};
use crate::nan::{invalid, propagate};
use crate::wide::Wide;
use crate::{Env, F80, Flags, Float};

/// A series ends when its terms are this many bits below its sum.
const SERIES_BITS: i32 = 90;
/// The x87's π/2, in units of 2^-65.
const HALF_PI_66_BITS: u128 = 0x3_243f_6a88_85a3_08d3;

impl F80 {
    /// F2XM1: `2^self - 1`. A finite operand outside -1 to 1, where the result is undefined, comes back unchanged.
    pub fn exp2_minus_1(self, env: &mut Env) -> Self {
        let operand = Operand::new(self, env);
        if let Some(nan) = propagate(operand, operand, env) {
            return nan;
        }
        operand.report_denormal(env);
        let x = Wide::from(operand.parts);
        match operand.class {
            Infinite if x.is_negative() => Self::ONE.with_sign(true),
            Infinite | Zero => self,
            _ if Wide::ONE.exceeds(x) => {
                let power = x * Wide::LN_TWO;
                finish(sum_series(power, |term, n| term * power / (n + 1)), env)
            }
            _ if x.is_negative() && !x.exceeds(Wide::ONE) => finish(x.scaled(-1), env),
            _ => finish(x, env),
        }
    }

    /// FYL2X: `y * log2(self)`.
    pub fn log2_times(self, y: Self, env: &mut Env) -> Self {
        let (x, y) = (Operand::new(self, env), Operand::new(y, env));
        propagate(x, y, env).unwrap_or_else(|| Logarithm::of(x.parts.into()).times(x, y, env))
    }

    /// FYL2XP1: `y * log2(self + 1)`, also outside the narrow range for which the manuals define it.
    pub fn log2_plus_1_times(self, y: Self, env: &mut Env) -> Self {
        let (x, y) = (Operand::new(self, env), Operand::new(y, env));
        propagate(x, y, env).unwrap_or_else(|| Logarithm::of_one_plus(x.parts).times(x, y, env))
    }

    /// FPATAN: the angle of the point (`x`, `self`).
    pub fn atan2(self, x: Self, env: &mut Env) -> Self {
        let (x, y) = (Operand::new(x, env), Operand::new(self, env));
        if let Some(nan) = propagate(x, y, env) {
            return nan;
        }
        x.report_denormal(env);
        y.report_denormal(env);
        let (run, rise) = (Wide::from(x.parts).with_sign(false), Wide::from(y.parts).with_sign(false));
        let acute = match (y.class, x.class) {
            (Infinite, Infinite) => Wide::PI.scaled(-2),
            (Zero, _) | (_, Infinite) => Wide::ZERO,
            (Infinite, _) | (_, Zero) => Wide::PI.scaled(-1),
            _ if rise.exceeds(run) => Wide::PI.scaled(-1) - arctangent(run / rise),
            _ => arctangent(rise / run),
        };
        let angle = if x.parts.negative { Wide::PI - acute } else { acute };
        finish(angle.with_sign(y.parts.negative), env)
    }

    /// FSIN. Like the other circular functions, it gives `None` for a finite angle of 2^63 or more.
    pub fn sin(self, env: &mut Env) -> Option<Self> {
        self.circular(self, Angle::sin, env)
    }

    /// FCOS.
    pub fn cos(self, env: &mut Env) -> Option<Self> {
        self.circular(Self::ONE, Angle::cos, env)
    }

    /// FPTAN.
    pub fn tan(self, env: &mut Env) -> Option<Self> {
        self.circular(self, |angle| angle.sin() / angle.cos(), env)
    }

    fn circular(self, at_zero: Self, function: fn(Angle) -> Wide, env: &mut Env) -> Option<Self> {
        let x = Operand::new(self, env);
        x.report_denormal(env);
        propagate(x, x, env).or_else(|| match x.class {
            Zero => Some(at_zero),
            Infinite => Some(invalid(env)),
            _ => Angle::reduce(x.parts).map(|angle| finish(function(angle), env)),
        })
    }
}

/// Rounds a result, which counts as inexact unless it is zero.
fn finish(value: Wide, env: &mut Env) -> F80 {
    let result = value.round(env);
    if !value.is_zero() {
        env.flags |= Flags::INEXACT;
    }
    if result.class() == Denormal {
        env.flags |= Flags::UNDERFLOW;
    }
    result
}

/// Sums `first` and the terms that `next` makes from the previous term and the numbers from 1 up.
fn sum_series(first: Wide, mut next: impl FnMut(Wide, u32) -> Wide) -> Wide {
    let (mut sum, mut term) = (first, first);
    for n in 1.. {
        term = next(term, n);
        if term.is_zero() || term.exponent() < sum.exponent() - SERIES_BITS {
            break;
        }
        sum = sum + term;
    }
    sum
}

/// `x + x r/3 + x r²/5 + ...`: the arctangent if `ratio` is `-x²`, and the hyperbolic one if it is `x²`.
fn odd_power_series(x: Wide, ratio: Wide) -> Wide {
    let mut power = x;
    sum_series(x, |_, n| {
        power = power * ratio;
        power / (2 * n + 1)
    })
}

/// The arctangent of a number from 0 to 1.
fn arctangent(x: Wide) -> Wide {
    let series = |x: Wide| odd_power_series(x, -(x * x));
    if x.exponent() < -1 { series(x) } else { Wide::PI.scaled(-2) + series((x - Wide::ONE) / (x + Wide::ONE)) }
}

enum Logarithm {
    OfNegative,
    OfZero,
    /// If the operand is infinite, only the sign counts.
    Value(Wide),
}

impl Logarithm {
    fn of(x: Wide) -> Self {
        if x.is_zero() {
            return Self::OfZero;
        } else if x.is_negative() {
            return Self::OfNegative;
        }
        // Split off the power of two that leaves a factor between the square roots of 1/2 and 2.
        let power = ((x * x).exponent() + 1) >> 1;
        Self::Value(Wide::from(power) + Self::near_one(x.scaled(-power) - Wide::ONE))
    }

    fn of_one_plus(x: Parts) -> Self {
        let wide = Wide::from(x);
        if x.exponent < -2 {
            Self::Value(Self::near_one(wide).with_sign(x.negative))
        } else {
            Self::of(wide + Wide::ONE)
        }
    }

    /// `log2(1 + offset)`.
    fn near_one(offset: Wide) -> Wide {
        let ratio = offset / (offset + Wide::from(2));
        odd_power_series(ratio, ratio * ratio).scaled(1) * Wide::LOG2_E
    }

    /// Multiplies this logarithm, taken from `x`, by `y`.
    fn times(self, x: Operand, y: Operand, env: &mut Env) -> F80 {
        let logarithm = match self {
            Self::OfNegative => return invalid(env),
            Self::OfZero if y.class == Zero => return invalid(env),
            Self::OfZero => {
                if y.class != Infinite {
                    env.flags |= Flags::DIVIDE_BY_ZERO;
                }
                return F80::infinity(!y.parts.negative);
            }
            Self::Value(logarithm) => logarithm,
        };
        x.report_denormal(env);
        y.report_denormal(env);
        let negative = logarithm.is_negative() != y.parts.negative;
        match (x.class == Infinite || y.class == Infinite, logarithm.is_zero() || y.class == Zero) {
            (true, true) => invalid(env),
            (true, false) => F80::infinity(negative),
            (false, true) => F80::zero(negative),
            (false, false) => finish(logarithm * y.parts.into(), env),
        }
    }
}

/// A whole number of right angles, of which only the low two bits count, plus at most half of one either way.
#[derive(Clone, Copy)]
struct Angle {
    quadrant: u8,
    offset: Wide,
}

impl Angle {
    fn reduce(x: Parts) -> Option<Self> {
        if x.exponent >= 63 {
            return None;
        } else if x.exponent < -1 {
            return Some(Self { quadrant: 0, offset: x.into() });
        }
        let magnitude = u128::from(x.significand) << (x.exponent + 2);
        let rest = magnitude % HALF_PI_66_BITS;
        let past_half = 2 * rest > HALF_PI_66_BITS;
        let quadrant = (magnitude / HALF_PI_66_BITS + u128::from(past_half)) as u8;
        let offset =
            Wide::new(past_half != x.negative, 127 - 65, if past_half { HALF_PI_66_BITS - rest } else { rest });
        Some(Self { quadrant: if x.negative { quadrant.wrapping_neg() } else { quadrant }, offset })
    }

    fn sin(self) -> Wide {
        let ratio = -(self.offset * self.offset);
        let value = match self.quadrant & 1 {
            0 => sum_series(self.offset, |term, n| term * ratio / (2 * n * (2 * n + 1))),
            _ => sum_series(Wide::ONE, |term, n| term * ratio / (2 * n * (2 * n - 1))),
        };
        if self.quadrant & 2 == 0 { value } else { -value }
    }

    /// Never zero: `HALF_PI_66_BITS` is odd, so none of its multiples fits 64 bits.
    fn cos(self) -> Wide {
        Self { quadrant: self.quadrant.wrapping_add(1), ..self }.sin()
    }
}
