//! Sums, products, quotients, roots and comparisons. Each has a short path for normal operands.

use std::cmp::Ordering;

use crate::Class::{Infinite, SignallingNan, Unsupported, Zero};
use crate::format::{Operand, Parts, is_normal, unpack_normal};
use crate::nan::{invalid, propagate};
use crate::round::{Unrounded, shift_right_sticky};
use crate::{Env, Flags, Float, Rounding};

/// Returns `a + b`, or `a - b` if `subtract`.
#[inline(always)]
pub(crate) fn add<F: Float>(a: F, b: F, subtract: bool, env: &mut Env) -> F {
    if is_normal(a) && is_normal(b) {
        let b = unpack_normal(b);
        return add_finite(unpack_normal(a), Parts { negative: b.negative != subtract, ..b }, env);
    }
    env.aside(|env| add_special(a, b, subtract, env))
}

#[inline(never)]
fn add_special<F: Float>(a: F, b: F, subtract: bool, env: &mut Env) -> F {
    let (a, mut b) = (Operand::new(a, env), Operand::new(b, env));
    if let Some(nan) = propagate(a, b, env) {
        return nan;
    }
    b.parts.negative ^= subtract;
    a.report_denormal(env);
    b.report_denormal(env);
    let same_sign = a.parts.negative == b.parts.negative;
    match (a.class, b.class) {
        (Infinite, Infinite) if !same_sign => invalid(env),
        (Infinite, _) => F::infinity(a.parts.negative),
        (_, Infinite) => F::infinity(b.parts.negative),
        (Zero, Zero) if same_sign => F::zero(a.parts.negative),
        _ => add_finite(a.parts, b.parts, env),
    }
}

#[inline(always)]
fn add_finite<F: Float>(a: Parts, b: Parts, env: &mut Env) -> F {
    let (large, small) = if a.magnitude() >= b.magnitude() { (a, b) } else { (b, a) };
    let distance = (large.exponent - small.exponent) as u32;
    // Bit 127 stays free for the carry.
    let (augend, addend) = (u128::from(large.significand) << 63, u128::from(small.significand) << 63);
    // In the narrow formats all addends more than 63 bits down round alike, so none need lose a bit.
    let addend = if F::IS_EXTENDED { shift_right_sticky(addend, distance) } else { addend >> distance.min(63) };
    let sum = if a.negative == b.negative { augend + addend } else { augend - addend };
    if sum == 0 {
        return F::zero(env.rounding == Rounding::Down);
    }
    Unrounded::normalised(large.negative, large.exponent + 1, sum).round_controlled(env)
}

#[inline(always)]
pub(crate) fn mul<F: Float>(a: F, b: F, env: &mut Env) -> F {
    if is_normal(a) && is_normal(b) {
        return mul_finite(unpack_normal(a), unpack_normal(b), env);
    }
    env.aside(|env| mul_special(a, b, env))
}

#[inline(never)]
fn mul_special<F: Float>(a: F, b: F, env: &mut Env) -> F {
    let (a, b) = (Operand::new(a, env), Operand::new(b, env));
    if let Some(nan) = propagate(a, b, env) {
        return nan;
    }
    a.report_denormal(env);
    b.report_denormal(env);
    let negative = a.parts.negative != b.parts.negative;
    match (a.class, b.class) {
        (Infinite, Zero) | (Zero, Infinite) => invalid(env),
        (Infinite, _) | (_, Infinite) => F::infinity(negative),
        (Zero, _) | (_, Zero) => F::zero(negative),
        _ => mul_finite(a.parts, b.parts, env),
    }
}

#[inline(always)]
fn mul_finite<F: Float>(a: Parts, b: Parts, env: &mut Env) -> F {
    let product = u128::from(a.significand) * u128::from(b.significand);
    let carried = product >> 127 != 0;
    let exponent = a.exponent + b.exponent + i32::from(carried);
    let significand = if carried { product } else { product << 1 };
    Unrounded { negative: a.negative != b.negative, exponent, significand }.round_controlled(env)
}

#[inline(always)]
pub(crate) fn div<F: Float>(a: F, b: F, env: &mut Env) -> F {
    if is_normal(a) && is_normal(b) {
        return div_finite(unpack_normal(a), unpack_normal(b), env);
    }
    env.aside(|env| div_special(a, b, env))
}

#[inline(never)]
fn div_special<F: Float>(a: F, b: F, env: &mut Env) -> F {
    let (a, b) = (Operand::new(a, env), Operand::new(b, env));
    if let Some(nan) = propagate(a, b, env) {
        return nan;
    }
    if b.class != Zero {
        a.report_denormal(env);
        b.report_denormal(env);
    }
    let negative = a.parts.negative != b.parts.negative;
    match (a.class, b.class) {
        (Infinite, Infinite) | (Zero, Zero) => invalid(env),
        (Infinite, _) => F::infinity(negative),
        (_, Zero) => {
            env.flags |= Flags::DIVIDE_BY_ZERO;
            F::infinity(negative)
        }
        (Zero, _) | (_, Infinite) => F::zero(negative),
        _ => div_finite(a.parts, b.parts, env),
    }
}

#[inline(always)]
fn div_finite<F: Float>(a: Parts, b: Parts, env: &mut Env) -> F {
    let below_one = a.significand < b.significand;
    let dividend = u128::from(a.significand) << (63 + u32::from(below_one));
    let quotient = (dividend / u128::from(b.significand)) as u64;
    let remainder = (dividend as u64).wrapping_sub(quotient.wrapping_mul(b.significand));
    let significand = with_remainder(quotient, remainder > b.significand - remainder, remainder != 0);
    let exponent = a.exponent - b.exponent - i32::from(below_one);
    Unrounded { negative: a.negative != b.negative, exponent, significand }.round_controlled(env)
}

/// Extends a quotient or a root, neither of which can lie exactly half a unit above its truncation.
#[inline(always)]
fn with_remainder(truncated: u64, above_half: bool, inexact: bool) -> u128 {
    u128::from(truncated) << 64 | u128::from(above_half) << 63 | u128::from(inexact)
}

pub(crate) fn sqrt<F: Float>(x: F, env: &mut Env) -> F {
    let x = Operand::new(x, env);
    if let Some(nan) = propagate(x, x, env) {
        return nan;
    }
    match x.class {
        Zero => return F::zero(x.parts.negative),
        _ if x.parts.negative => return invalid(env),
        Infinite => return F::infinity(false),
        _ => x.report_denormal(env),
    }
    let radicand = u128::from(x.parts.significand) << (63 + (x.parts.exponent & 1));
    let root = if F::PRECISION < 31 { u128::from(((radicand >> 64) as u64).isqrt()) << 32 } else { radicand.isqrt() };
    let remainder = radicand - root * root;
    let significand = with_remainder(root as u64, remainder > root, remainder != 0);
    Unrounded { negative: false, exponent: x.parts.exponent >> 1, significand }.round_controlled(env)
}

/// A quiet NaN is invalid only in a `signalling` comparison.
#[inline(always)]
pub(crate) fn compare<F: Float>(a: F, b: F, signalling: bool, env: &mut Env) -> Option<Ordering> {
    if is_normal(a) && is_normal(b) {
        return Some(order(unpack_normal(a), unpack_normal(b)));
    }
    env.aside(|env| compare_special(a, b, signalling, env))
}

#[inline(never)]
fn compare_special<F: Float>(a: F, b: F, signalling: bool, env: &mut Env) -> Option<Ordering> {
    let (a, b) = (Operand::new(a, env), Operand::new(b, env));
    if a.class.is_unordered() || b.class.is_unordered() {
        if signalling || [a, b].iter().any(|x| matches!(x.class, SignallingNan | Unsupported)) {
            env.flags |= Flags::INVALID;
        }
        return None;
    }
    a.report_denormal(env);
    b.report_denormal(env);
    Some(if a.class == Zero && b.class == Zero { Ordering::Equal } else { order(a.parts, b.parts) })
}

#[inline(always)]
fn order(a: Parts, b: Parts) -> Ordering {
    match (a.negative, b.negative) {
        (false, false) => a.magnitude().cmp(&b.magnitude()),
        (true, true) => b.magnitude().cmp(&a.magnitude()),
        (false, true) => Ordering::Greater,
        (true, false) => Ordering::Less,
    }
}
