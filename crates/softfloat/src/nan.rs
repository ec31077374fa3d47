//! Results that are not numbers.

use crate::format::{INTEGER_BIT, Operand, QUIET_BIT};
use crate::{Class, Env, Flags, Float, NanRule};

/// The masked response to an invalid operation.
pub(crate) fn invalid<F: Float>(env: &mut Env) -> F {
    env.flags |= Flags::INVALID;
    F::default_nan()
}

/// The result of an operation on `a` and `b` if either is a NaN or unsupported.
#[inline]
pub(crate) fn propagate<F: Float>(a: Operand, b: Operand, env: &mut Env) -> Option<F> {
    (a.class.is_unordered() || b.class.is_unordered()).then(|| choose(a, b, env))
}

#[cold]
fn choose<F: Float>(a: Operand, b: Operand, env: &mut Env) -> F {
    if a.class == Class::Unsupported || b.class == Class::Unsupported {
        return invalid(env);
    }
    if a.class == Class::SignallingNan || b.class == Class::SignallingNan {
        env.flags |= Flags::INVALID;
    }
    // The quiet bit leads the fraction, so on the x87 a quiet NaN beats a signalling one.
    let rank = |x: Operand| (x.parts.significand, !x.parts.negative);
    let first_wins =
        a.class.is_unordered() && (!b.class.is_unordered() || env.nan_rule == NanRule::Sse || rank(a) >= rank(b));
    let nan = if first_wins { a.parts } else { b.parts };
    F::from_fields(nan.negative, F::MAX_EXPONENT, nan.significand | INTEGER_BIT | QUIET_BIT)
}
