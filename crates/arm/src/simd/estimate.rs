//! The reciprocal and reciprocal-root estimates, whose every bit the architecture defines.

use retake_softfloat::Rounding;

use super::float::{Fpu, raised};

/// Of a fraction in 512ths from one half up: the reciprocal in 256ths.
pub(super) fn reciprocal(fraction: u64) -> u64 {
    ((1 << 19) / (2 * fraction + 1)).div_ceil(2)
}

/// Of a fraction in 512ths from one quarter up: the reciprocal root in 256ths.
pub(super) fn reciprocal_root(fraction: u64) -> u64 {
    let middle = if fraction < 256 { 2 * fraction + 1 } else { 2 * (fraction | 1) };
    (((1 << 28) - 1) / middle).isqrt().max(512).div_ceil(2)
}

impl Fpu<'_> {
    /// The biased exponent of a finite number other than zero, and its top nine significant bits.
    fn normalise(&self, x: u64) -> (i32, u64) {
        let (magnitude, fraction_bits) = (self.magnitude(x), self.fraction_bits());
        let shift = fraction_bits.saturating_sub(magnitude.ilog2());
        let shifted = magnitude << shift;
        ((shifted >> fraction_bits) as i32 - shift as i32, shifted >> (fraction_bits - 8) & 0xff | 0x100)
    }

    /// The estimates of NaNs and zeros.
    fn special_estimate(&mut self, x: u64) -> Option<u64> {
        self.propagate([x]).or_else(|| {
            (self.magnitude(x) == 0).then(|| {
                *self.status |= raised::DIVIDE_BY_ZERO;
                x | self.infinity()
            })
        })
    }

    pub fn reciprocal_estimate(&mut self, x: u64) -> u64 {
        let (x, fraction_bits) = (self.operand(x), self.fraction_bits());
        if let Some(result) = self.special_estimate(x) {
            return result;
        }
        let ((exponent, top), sign) = (self.normalise(x), x & self.sign());
        let (estimate, exponent) = (reciprocal(top) << (fraction_bits - 8), 2 * self.bias() - 1 - exponent);
        sign | if self.magnitude(x) == self.infinity() {
            0
        } else if exponent > 2 * self.bias() {
            *self.status |= raised::OVERFLOW | raised::INEXACT;
            let to_infinity =
                self.rounding() == Rounding::NearestEven || self.rounding().rounds_up(sign != 0, false, 1);
            self.infinity() - u64::from(!to_infinity)
        } else if exponent > 0 {
            estimate + ((exponent as u64 - 1) << fraction_bits)
        } else if self.flushes() {
            *self.status |= raised::UNDERFLOW;
            0
        } else {
            estimate >> (1 - exponent)
        }
    }

    pub fn root_estimate(&mut self, x: u64) -> u64 {
        let x = self.operand(x);
        match self.special_estimate(x) {
            Some(result) => result,
            None if x & self.sign() != 0 => self.invalid(),
            None if x == self.infinity() => 0,
            None => {
                let (exponent, top) = self.normalise(x);
                let result =
                    ((3 * self.bias() - 1 - exponent) as u64 / 2) << 8 | reciprocal_root(top >> (exponent & 1)) & 0xff;
                result << (self.fraction_bits() - 8)
            }
        }
    }

    /// FRECPX: the power of two with the inverted exponent.
    pub fn reciprocal_exponent(&mut self, x: u64) -> u64 {
        let (x, largest) = (self.operand(x), self.infinity() - (1 << self.fraction_bits()));
        self.propagate([x]).unwrap_or(x & self.sign() | (!x & self.infinity()).min(largest))
    }
}
