//! The encodings, and the unpacked form in which all arithmetic is done.

use crate::{Env, Flags};

/// The bits of an IEEE 754 binary16 number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct F16(pub u16);

/// The bits of an IEEE 754 binary32 number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct F32(pub u32);

/// The bits of an IEEE 754 binary64 number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct F64(pub u64);

/// The bits of an x87 double extended-precision number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct F80 {
    pub significand: u64,
    pub sign_exponent: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Zero,
    /// Includes the x87's pseudo-denormals.
    Denormal,
    Normal,
    Infinite,
    QuietNan,
    SignallingNan,
    /// The x87's unnormals, pseudo-infinities and pseudo-NaNs.
    Unsupported,
}

impl Class {
    /// Whether the encoding stands for no number, so that comparisons with it are unordered.
    #[inline]
    pub fn is_unordered(self) -> bool {
        matches!(self, Self::QuietNan | Self::SignallingNan | Self::Unsupported)
    }
}

pub(crate) const INTEGER_BIT: u64 = 1 << 63;
pub(crate) const QUIET_BIT: u64 = 1 << 62;

/// A sign, an exponent and a significand whose integer bit is bit 63.
#[derive(Clone, Copy)]
pub struct Parts {
    pub negative: bool,
    pub exponent: i32,
    pub significand: u64,
}

/// An encoding. Not exported, which seals [`crate::Float`].
pub trait Format: Copy {
    /// Significand bits, the integer bit included.
    const PRECISION: u32;
    /// The biased exponent of infinities and NaNs.
    const MAX_EXPONENT: i32;
    const BIAS: i32 = Self::MAX_EXPONENT / 2;
    const IS_EXTENDED: bool = Self::PRECISION == 64;

    /// The fields as stored: the exponent is biased and a denormal's significand is not normalised.
    fn fields(self) -> Parts;
    fn from_fields(negative: bool, exponent: i32, significand: u64) -> Self;
}

macro_rules! interchange_format {
    ($name:ident, $bits:ty, $precision:literal) => {
        impl Format for $name {
            const PRECISION: u32 = $precision;
            const MAX_EXPONENT: i32 = (1 << (<$bits>::BITS - $precision)) - 1;

            #[inline(always)]
            fn fields(self) -> Parts {
                let exponent = (self.0 >> ($precision - 1)) as i32 & Self::MAX_EXPONENT;
                let fraction = u64::from(self.0) << (64 - $precision) & !INTEGER_BIT;
                let significand = fraction | u64::from(exponent != 0) << 63;
                Parts { negative: self.0 >> (<$bits>::BITS - 1) != 0, exponent, significand }
            }

            #[inline(always)]
            fn from_fields(negative: bool, exponent: i32, significand: u64) -> Self {
                let fraction = ((significand & !INTEGER_BIT) >> (64 - $precision)) as $bits;
                Self(
                    <$bits>::from(negative) << (<$bits>::BITS - 1) | (exponent as $bits) << ($precision - 1) | fraction,
                )
            }
        }
    };
}

interchange_format!(F16, u16, 11);
interchange_format!(F32, u32, 24);
interchange_format!(F64, u64, 53);

impl Format for F80 {
    const PRECISION: u32 = 64;
    const MAX_EXPONENT: i32 = 0x7fff;

    #[inline(always)]
    fn fields(self) -> Parts {
        let exponent = i32::from(self.sign_exponent) & Self::MAX_EXPONENT;
        Parts { negative: self.sign_exponent >> 15 != 0, exponent, significand: self.significand }
    }

    #[inline(always)]
    fn from_fields(negative: bool, exponent: i32, significand: u64) -> Self {
        Self { significand, sign_exponent: u16::from(negative) << 15 | exponent as u16 }
    }
}

#[inline(always)]
pub(crate) fn is_normal<F: Format>(x: F) -> bool {
    let fields = x.fields();
    (1..F::MAX_EXPONENT).contains(&fields.exponent) && fields.significand & INTEGER_BIT != 0
}

#[inline]
pub(crate) fn classify<F: Format>(x: F) -> Class {
    let Parts { exponent, significand, .. } = x.fields();
    match exponent {
        0 if significand == 0 => Class::Zero,
        0 => Class::Denormal,
        _ if significand & INTEGER_BIT == 0 => Class::Unsupported,
        _ if exponent != F::MAX_EXPONENT => Class::Normal,
        _ if significand == INTEGER_BIT => Class::Infinite,
        _ if significand & QUIET_BIT != 0 => Class::QuietNan,
        _ => Class::SignallingNan,
    }
}

/// Unpacks a normal number: its value is `significand * 2^(exponent - 63)`.
#[inline(always)]
pub(crate) fn unpack_normal<F: Format>(x: F) -> Parts {
    let fields = x.fields();
    Parts { exponent: fields.exponent - F::BIAS, ..fields }
}

/// An operand of any class, after denormals-are-zero.
#[derive(Clone, Copy)]
pub(crate) struct Operand {
    pub class: Class,
    /// Unbiased and, for a denormal, normalised. Ordered by magnitude from zero to infinity.
    pub parts: Parts,
}

impl Operand {
    #[inline]
    pub fn new<F: Format>(x: F, env: &Env) -> Self {
        let mut parts = unpack_normal(x);
        let mut class = classify(x);
        if class == Class::Denormal && !env.denormals_are_zero {
            let shift = parts.significand.leading_zeros();
            parts.significand <<= shift;
            parts.exponent += 1 - shift as i32;
        } else if matches!(class, Class::Denormal | Class::Zero) {
            class = Class::Zero;
            parts.significand = 0;
            parts.exponent = 1 - F::BIAS - 64;
        }
        Self { class, parts }
    }

    /// Raises the denormal-operand exception, which ranks below NaNs, invalid operations and division by zero.
    #[inline]
    pub fn report_denormal(self, env: &mut Env) {
        if self.class == Class::Denormal {
            env.flags |= Flags::DENORMAL;
        }
    }
}

impl Parts {
    /// A key that orders unpacked numbers by magnitude.
    #[inline(always)]
    pub(crate) fn magnitude(self) -> (i32, u64) {
        (self.exponent, self.significand)
    }
}
