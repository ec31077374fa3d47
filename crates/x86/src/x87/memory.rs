//! Conversions between registers and the number formats in memory, whose bits travel in a `u128`.

use retake_softfloat::{Class, Env, F32, F64, F80, Flags, Float, Rounding};

use super::decode::Format;

const BCD_DIGITS: u32 = 18;
const BCD_SIGN: u128 = 1 << 79;

pub(super) fn extended_from_bits(bits: u128) -> F80 {
    F80 { significand: bits as u64, sign_exponent: (bits >> 64) as u16 }
}

pub(super) fn extended_to_bits(value: F80) -> u128 {
    u128::from(value.sign_exponent) << 64 | u128::from(value.significand)
}

/// The exact value of an operand. A signalling NaN stays one.
pub(super) fn widen(format: Format, bits: u128) -> F80 {
    let integer = |value| F80::from_i64(value, &mut Env::default());
    match format {
        Format::Int16 => integer((bits as i16).into()),
        Format::Int32 => integer((bits as i32).into()),
        Format::Int64 => integer(bits as i64),
        Format::Single => F80::widen(F32(bits as u32)),
        Format::Double => F80::widen(F64(bits as u64)),
        Format::Extended => extended_from_bits(bits),
        Format::Bcd => {
            let magnitude = (0..BCD_DIGITS).rev().fold(0, |sum, digit| sum * 10 + (bits >> (4 * digit) & 0xf) as i64);
            integer(magnitude).with_sign(bits & BCD_SIGN != 0)
        }
    }
}

/// Whether an operand is denormal in its own format, which it no longer is once widened.
pub(super) fn is_denormal(format: Format, bits: u128) -> bool {
    match format {
        Format::Single => F32(bits as u32).class() == Class::Denormal,
        Format::Double => F64(bits as u64).class() == Class::Denormal,
        _ => false,
    }
}

/// The value that a load pushes.
pub(super) fn load(format: Format, bits: u128, env: &mut Env) -> F80 {
    match format {
        Format::Single => F32(bits as u32).convert(env),
        Format::Double => F64(bits as u64).convert(env),
        _ => widen(format, bits),
    }
}

/// The bits that a store writes.
pub(super) fn store(format: Format, value: F80, rounding: Rounding, env: &mut Env) -> u128 {
    match format {
        Format::Single => value.convert::<F32>(env).0.into(),
        Format::Double => value.convert::<F64>(env).0.into(),
        Format::Extended => extended_to_bits(value),
        Format::Int16 => value.to_i16(rounding, env) as u128,
        Format::Int32 => value.to_i32(rounding, env) as u128,
        Format::Int64 => value.to_i64(rounding, env) as u128,
        Format::Bcd => to_bcd(value, env),
    }
}

fn to_bcd(value: F80, env: &mut Env) -> u128 {
    let mut magnitude = value.to_i64(env.rounding, env).unsigned_abs();
    if magnitude >= 10_u64.pow(BCD_DIGITS) {
        (env.flags, env.rounded_up) = (Flags::INVALID, false);
        return extended_to_bits(F80::default_nan());
    }
    let mut bits = if value.is_negative() { BCD_SIGN } else { 0 };
    for digit in 0..BCD_DIGITS {
        bits |= u128::from(magnitude % 10) << (4 * digit);
        magnitude /= 10;
    }
    bits
}
