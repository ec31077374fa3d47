//! Multiply-add with a single rounding.

use crate::format::Operand;
use crate::round::{Unrounded, shift_right_sticky};
use crate::{Class, Env, Float, Rounding};

/// `(a * b + addend) * 2^scale`, for finite operands of at most 64 bits.
pub fn fused_mul_add<F: Float>(a: F, b: F, addend: F, scale: i32, env: &mut Env) -> F {
    let [a, b, addend] = [a, b, addend].map(|x| Operand::new(x, env));
    // Both terms leave room for a carry, and have bit 127 weigh two to their exponent.
    let product = Unrounded {
        negative: a.parts.negative != b.parts.negative,
        exponent: a.parts.exponent + b.parts.exponent + 2,
        significand: (u128::from(a.parts.significand) * u128::from(b.parts.significand)) >> 1,
    };
    let (negative, exponent) = (addend.parts.negative, addend.parts.exponent + 1);
    let mut terms =
        [product, Unrounded { negative, exponent, significand: u128::from(addend.parts.significand) << 63 }];
    let is_zero = [a.class == Class::Zero || b.class == Class::Zero, addend.class == Class::Zero];
    let exponents = terms.iter().zip(is_zero).filter(|(_, is_zero)| !is_zero).map(|(term, _)| term.exponent);
    let exponent = exponents.max().unwrap_or(0);
    for term in &mut terms {
        term.significand = shift_right_sticky(term.significand, exponent.abs_diff(term.exponent));
    }
    terms.sort_by_key(|term| term.significand);
    let [smaller, larger] = terms;
    let same_sign = smaller.negative == larger.negative;
    match if same_sign { larger.significand + smaller.significand } else { larger.significand - smaller.significand } {
        0 => F::zero(if same_sign { larger.negative } else { env.rounding == Rounding::Down }),
        sum => Unrounded::normalised(larger.negative, exponent + scale, sum).round(env),
    }
}
